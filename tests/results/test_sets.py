"""Sets of models: their AICc against likelihoods that are written out, and their averages."""

import pickle
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxcr
from jaxcr.inference.sharing import shared as in_shared_form
from tests import cjs_studies, oracles
from tests.cjs_studies import frame, least_deviance, log_likelihood

long = pytest.mark.long
pytestmark = pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
RNG = np.random.default_rng(0)
HISTORIES = cjs_studies.recaptures(RNG, [0.8, 0.6, 0.8, 0.7, 0.8], 0.6, 60)
MASS, SEX = RNG.normal(size=len(HISTORIES)), RNG.choice(["F", "M"], len(HISTORIES))
DATA = jaxcr.read_histories(frame(HISTORIES, mass=MASS, sex=SEX))


@cache
def ranked():
    models = jaxcr.model_set(jaxcr.CJS, phi=["~ 1", "~ time", "~ sex"])
    return jaxcr.compare(models, DATA, by="aicc", seed=1)


def test_every_combination_and_what_holds_for_all():
    models = jaxcr.model_set(jaxcr.CJS, phi=["~ 1", "~ time"], p=["~ 1", "~ B"], intervals=[1, 2])
    assert list(models)[1] == "phi(~ 1) p(~ B)"
    assert [model.intervals for model in models.values()] == [(1, 2)] * 4
    shared = {"covariates": {"mass": "empirical"}, "mixtures": 3}
    models = jaxcr.model_set(jaxcr.Closed, p=["~ mass", "~ mixture"], **shared)
    assert [(dict(x.covariates), x.mixtures) for x in models.values()] == [
        ({"mass": "empirical"}, None),
        ({}, 3),
    ]


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        (jaxcr.CJS(), {}, "with no"),
        (jaxcr.CJS, {"Phi": ["~ 1"]}, "Did you mean 'phi'"),
        (jaxcr.CJS, {"phi": []}, "empty"),
        (jaxcr.Closed, {"p": ["~ 1"], "covariates": {"mass": "normal"}}, "mass"),
    ],
)
def test_mistakes_in_a_set(family, arguments, message):
    with pytest.raises(jaxcr.ModelError, match=message):
        jaxcr.model_set(family, **arguments)


def test_aicc_is_that_of_the_likelihood_written_out():
    table, is_male = ranked(), 1 * (SEX == "M")[:, None]
    wanted = [
        least_deviance(lambda x: log_likelihood(HISTORIES, x[0], x[1]), 2),
        least_deviance(lambda x: log_likelihood(HISTORIES, x[:5], x[5]), 6),
        least_deviance(lambda x: log_likelihood(HISTORIES, x[is_male], x[2]), 3),
    ]
    counts, releases = np.array([2, 6, 3]), HISTORIES[:, :-1].sum()
    aicc = wanted + 2 * counts * releases / (releases - counts - 1)
    np.testing.assert_allclose(table[["deviance", "aicc"]].T, [wanted, aicc], atol=1e-3)
    np.testing.assert_allclose(table["weight"], special.softmax(-aicc / 2), atol=1e-3)
    assert table["parameters"].tolist() == counts.tolist()


@long
def test_a_ridge_is_not_counted_and_no_model_is_sampled():
    models = jaxcr.model_set(
        jaxcr.CJS, phi=["~ time", "~ time * sex"], p=["~ time", "~ time * sex"]
    )
    table = jaxcr.compare(models, DATA, by="aicc", dispersion=2)
    assert table["parameters"].tolist() == [9, 14, 14, 18]
    wanted = least_deviance(lambda x: log_likelihood(HISTORIES, x[:5], x[5:]), 10)
    releases = HISTORIES[:, :-1].sum()
    assert table["aicc"].iloc[0] == pytest.approx(
        wanted / 2 + 18 * releases / (releases - 10), 1e-6
    )
    assert "QAICc" in repr(table)
    assert not any(map(table.fits.is_made, models))


@long
def test_a_boundary_is_counted():
    """None died in the second and third weeks."""
    rows = {"10101010": 20, "11000000": 3, "10101011": 2}
    fates = pd.DataFrame({"ch": list(rows), "freq": list(rows.values())})
    data = jaxcr.read_histories(fates, layout="live-dead")
    table = jaxcr.compare({"by week": jaxcr.KnownFate("~ time")}, data, by="aicc")
    wanted = -2 * (special.xlogy([3, 22, 2, 20], [3 / 25, 22 / 25, 2 / 22, 20 / 22])).sum()
    assert table.iloc[0][["deviance", "parameters"]].tolist() == pytest.approx(
        [wanted, 4], abs=1e-3
    )
    assert "sample size is 91" in table.notes[0]


@long
def test_a_closed_population_has_n_in_its_likelihood_unless_a_model_has_covariates():
    table = oracles.covariate_study(150, 0.0, 1.0, -0.8, 0.6)
    caught, x = oracles.histories(table), table["x"].to_numpy()
    (seen, occasions), times = caught.shape, caught.sum(axis=1)

    def full(chances):
        p, total = chances[0], seen / chances[1]
        ways = special.gammaln(total + 1) - special.gammaln(total - seen + 1)
        return ways + times.sum() * np.log(p) + (total * occasions - times.sum()) * np.log1p(-p)

    def huggins(p):
        each = times * np.log(p) + (occasions - times) * np.log1p(-p)
        return np.sum(each - np.log1p(-((1 - p) ** occasions)))

    data = jaxcr.read_histories(table)
    found = jaxcr.compare({"M0": jaxcr.Closed()}, data, by="aicc").iloc[0]
    assert [found["deviance"], found["parameters"]] == pytest.approx([least_deviance(full, 2), 2])
    found = jaxcr.compare(jaxcr.model_set(jaxcr.Closed, p=["~ 1", "~ x"]), data, by="aicc")
    wanted = [
        least_deviance(lambda c: huggins(c[0]), 1),
        least_deviance(lambda c: huggins(special.expit(special.logit(c) @ [x**0, x])), 2),
    ]
    np.testing.assert_allclose(found[["deviance", "parameters"]].T, [wanted, [1, 2]], atol=1e-3)


def test_the_dippers(shared):
    data = jaxcr.read_histories(shared / "open" / "dipper.inp", groups=2)
    models = {"..": jaxcr.CJS(), "t.": jaxcr.CJS("~ time"), "tt": jaxcr.CJS("~ time", "~ time")}
    table = jaxcr.compare(models, data, by="aicc")
    np.testing.assert_allclose(table["deviance"], [666.838, 659.730, 656.950], atol=1e-3)
    assert table["parameters"].tolist() == [2, 7, 11]


def test_a_model_that_fails_keeps_its_row_and_its_reason():
    models = jaxcr.model_set(jaxcr.CJS, phi=["~ height", "~ 1", "~ (1 | time)"])
    with pytest.warns(jaxcr.FitWarning, match="is left out"):
        table = jaxcr.compare(models, DATA, by="aicc")
    assert table["weight"].isna().tolist() == [True, False, True]
    assert "height" in table["error"].iloc[0]
    assert "random effects" in table["error"].iloc[2]
    assert list(table.fits) == ["phi(~ 1)"]
    assert "nan" not in repr(table)
    with pytest.raises(jaxcr.ModelError, match="height"):
        jaxcr.compare({"only": models["phi(~ height)"]}, DATA, by="aicc")


@long
def test_averages_cell_by_cell_and_of_predictions():
    table = ranked()
    constant, by_time, by_sex = (table.fits[name].summary() for name in table.index)
    cells = pd.DataFrame([constant.loc["phi"], by_time.loc["phi[2]"], by_sex.loc["phi[M]"]])
    mean = table["weight"].to_numpy() @ cells["mean"]
    sd = np.sqrt(table["weight"].to_numpy() @ (cells["sd"] ** 2 + (cells["mean"] - mean) ** 2))
    (name,) = table.average.index.intersection(["phi[M, 2]", "phi[2, M]"])
    predicted = table.predict({"time": [2], "sex": ["M"]}, "phi").iloc[0]
    for found in table.average.loc[name], predicted:
        assert [found["mean"], found["sd"]] == pytest.approx([mean, sd], abs=0.03 * sd)
    assert len(table.average) == 5 * 2 + 1
    assert len(table.derived()) == 3 * 2
    assert table.fits["phi(~ time)"].extend(100).draws.sizes["interval"] == 5
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(table)).average, table.average)


@long
def test_plots_and_the_report(tmp_path):
    assert [len(ranked().plot(kind).axes) for kind in (None, "average", "effects")] == [1, 2, 2]
    jaxcr.compare({"<b>": jaxcr.CJS("~ sex")}, DATA, by="aicc").report(tmp_path / "set.html")
    page = (tmp_path / "set.html").read_text()
    assert (page.count("<img"), page.count("<b>"), "c-hat" in page) == (4, 0, True)


@long
def test_a_model_of_a_set_has_the_posterior_that_it_has_alone():
    """On a grid, under the uniform priors of the default."""
    table = jaxcr.compare({"constant": jaxcr.CJS()}, DATA, seed=1)
    grid = (np.arange(60) + 0.5) / 120 + np.array([[0.5], [0.35]])
    logs = np.array([[log_likelihood(HISTORIES, phi, p) for p in grid[1]] for phi in grid[0]])
    weights, draws = oracles.normalise(logs), table.fits["constant"].draws
    exact = {
        k: oracles.moments(grid[j], weights.sum(axis=1 - j)) for j, k in enumerate(["phi", "p"])
    }
    oracles.assert_matches({name: draws[name].values for name in exact}, exact)
    evidence = special.logsumexp(logs) - 2 * np.log(120)
    assert table["log_evidence"].item() == pytest.approx(evidence, abs=0.02)


STATES = jaxcr.read_histories(frame(cjs_studies.moves(np.random.default_rng(1), 0.7, 0.7, 40)))


@long
@pytest.mark.parametrize(
    ("model", "data"),
    [
        (jaxcr.CJS("~ sex * time", "~ B", intervals=[1, 2, 2, 3, 2]), DATA),
        (jaxcr.CJS("~ mass + age", priors={"p": "Beta(2, 2)"}), DATA),
        (jaxcr.CJS("~ (1 | time)", "~ sex", priors={"p_sex": "Normal(1, 2)"}), DATA),
        (jaxcr.JollySeber("~ Time", "~ time"), DATA),
        (jaxcr.Multistate(p="~ time + state"), STATES),
    ],
)
def test_the_shared_form_has_the_same_density(model, data):
    with jax.enable_x64(True):
        own = model._bind(data).offers.marginal
        form = in_shared_form(own)
        points = np.random.default_rng(0).normal(0, 0.5, (3, own.space.size))
        ours = jax.jit(jax.vmap(form.target.evaluate))(form.lifted(points))
        theirs = jax.jit(jax.vmap(own.evaluate))(points)
    assert form.target is not own
    idle = (form.target.space.size - own.space.size) * np.log(2 * np.pi) / 2
    np.testing.assert_allclose(np.asarray(ours[0]) + idle, theirs[0], rtol=1e-10)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-10)


def test_models_that_differ_only_in_their_formulas_share_a_program():
    models = jaxcr.model_set(jaxcr.CJS, phi=["~ time", "~ Time + sex", "~ sex + time"], p="~ sex")
    with jax.enable_x64(True):
        forms = [in_shared_form(x._bind(DATA).offers.marginal).target for x in models.values()]
    kinds = {(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in forms}
    assert len(kinds) == 1


def with_memory(remembers):
    """A state is where an animal is, and whether it has just stayed or moved."""
    after = {"stayed": "phi * stay", "moved": f"phi * {'again' if remembers else 'stay'}"}
    rows = []
    for site in 0, 1:
        for stays in after.values():
            row = [0, 0, 0, 0, "*"]
            row[2 * site], row[3 - 2 * site] = stays, f"phi - {stays}"
            rows.append(row)
    return jaxcr.HiddenMarkov(
        states=["1 stayed", "1 moved", "2 stayed", "2 moved", "dead"],
        events=[0, 1, 2],
        parameters=dict.fromkeys(["phi", "p", "stay", *["again"] * remembers], "~ 1"),
        initial=[0.05, 0.05, 0.45, 0.45, 0],
        transition=[*rows, [0, 0, 0, 0, 1]],
        emission=[["*", "p", 0]] * 2 + [["*", 0, "p"]] * 2 + [[1, 0, 0]],
    )


@long
def test_a_hidden_markov_model_is_compared_with_multistate_given_the_marking():
    """Its shares at marking are far from the data's, which must not count against it."""
    data = jaxcr.read_histories(frame(cjs_studies.moves(np.random.default_rng(2), 0.9, 0.3)))
    models = {"plain": jaxcr.Multistate("~ 1", "~ 1"), "forgetful": with_memory(False)}
    models["memory"] = with_memory(True)
    by_aicc, by_default = (jaxcr.compare(models, data, by=by, seed=1) for by in ("aicc", None))
    assert 0 <= by_aicc["deviance"].diff()["forgetful"] < 10.8  # Chi-square, on one parameter
    assert abs(by_default["elpd"].diff()["forgetful"]) < 6
    for chances in by_aicc["weight"], by_default["weight"], by_default["probability"]:
        assert chances["memory"] > 0.999
