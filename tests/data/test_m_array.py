"""An m-array as input, in the forms in which they are published."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcr

FORMS = {
    "bare": "4,1,0,3\n0,5,2,6\n0,0,9,1\n",
    "from R": '"","V1","V2","V3","V4"\n"1",4,1,0,3\n"2",0,5,2,6\n"3",0,0,9,1\n',
    "released first": "8,4,1,0\n13,0,5,2\n10,0,0,9\n",
    "both": "8,4,1,0,3\n13,0,5,2,6\n10,0,0,9,1\n",
    "a paper's": "Year;R;1982;1983;1984;Total\n1981;8;4;1;0;5\n1982;13;;5;2;7\n1983;10;-;-;9;9\n",
    "named": "occasion,t2,t3,t4,Never recaptured\n1,4,1,0,3\n2,NA,5,2,6\n3,NA,NA,9,1\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, write):
    data = jaxcr.read_histories(write(FORMS[form]), layout="m-array")
    wanted = [[8, 4, 1, 0, 3], [13, 0, 5, 2, 6], [10, 0, 0, 9, 1]]
    assert data.m_array().to_numpy().tolist() == wanted
    assert data.occasions[::3] == ((1981, 1984) if form == "a paper's" else (1, 4))
    assert "31 releases, 4 occasions, 21 recaptures" in str(data)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("4,1,0\n0,5,2\n0,0,9\n", "never seen again"),
        ("a,b,c,d\n0,4,1,0\n0,0,5,2\n0,0,0,9\n", "first occasion"),
        (
            "a,b,c,never\n4,1,0,3\n1,5,2,6\n0,0,9,1\n",
            "line 3, column 'a'.*no later than its release",
        ),
        ("released,a,b,c\n4,4,1,0\n13,0,5,2\n10,0,0,9\n", "not the sum"),
        ("a,b,c,never\n4,1.5,0,3\n0,5,2,6\n0,0,9,1\n", "not a number of animals"),
    ],
)
def test_faults(text, message, write):
    with pytest.raises(jaxcr.DataError, match=message):
        jaxcr.read_histories(write(text), layout="m-array")


def test_a_pair_of_them_has_the_likelihood_of_two_ages(write):
    """The young join the adults' once they are caught again."""
    rng, first = np.random.default_rng(0), np.repeat(np.arange(4), 30)
    caught = (rng.random((120, 5)) < 0.4) & (np.arange(5) > first[:, None])
    caught[np.arange(120), first] = True
    is_young, arrays = np.arange(120) % 3 > 0, np.zeros((2, 4, 5), int)
    for history, young in zip(caught, is_young, strict=True):
        times = [*np.flatnonzero(history), 5]
        for k, (release, following) in enumerate(itertools.pairwise(times)):
            if release < 4:
                arrays[int(young and k == 0), release, following - 1] += 1
    files = [
        write("a,b,c,d,never\n" + "\n".join(",".join(map(str, x)) for x in own), f"{name}.csv")
        for name, own in zip(("adult", "young"), arrays, strict=True)
    ]
    table = (
        pd.DataFrame(caught * 1).add_prefix("y").assign(group=np.where(is_young, "young", "adult"))
    )
    model = jaxcr.CJS("~ age", "~ age", age_classes=2, initial_age="group")
    with jax.enable_x64(True):
        found = []
        for data in jaxcr.read_histories(table), jaxcr.read_histories(files, layout="m-array"):
            target = model._bind(data).offers.marginal
            position = np.linspace(-1, 1, target.space.size)
            found.append(jax.jit(type(target).evaluate)(target, position)[0].item())
    assert found[0] == pytest.approx(found[1])


def test_it_has_the_likelihood_of_the_whole_histories_and_allows_no_more():
    whole = jaxcr.simulate(
        jaxcr.CJS(), {"phi": 0.8, "p": 0.5}, occasions=5, releases=20, groups=2, seed=0
    )
    cut = jaxcr.read_histories(whole.m_array(), layout="m-array")
    with jax.enable_x64(True):
        targets = [
            jaxcr.CJS("~ time * group", "~ B")._bind(x).offers.marginal for x in (whole, cut)
        ]
        position = np.linspace(-1, 1, targets[0].space.size)
        found = [jax.jit(type(target).evaluate)(target, position)[0].item() for target in targets]
        assert found[0] == pytest.approx(found[1])
        for model in (
            jaxcr.Closed(),
            jaxcr.JollySeber(),
            jaxcr.CJS("~ age"),
            jaxcr.CJS("~ transient"),
            jaxcr.CJS(heterogeneity=True),
            jaxcr.CJS(p="~ mixture"),
            jaxcr.Hypergeometric(),
            jaxcr.BandReadError(validation=(8, 9)),
        ):
            with pytest.raises(jaxcr.DataError, match="is an m-array"):
                model._bind(cut)
