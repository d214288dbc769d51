"""c-hat, U-CARE's tests and `dispersion=`, where animals come in pairs that share a fate."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxcr
from jaxcr.hmm import contingency
from tests import cjs_studies, oracles
from tests.cjs_studies import frame

long = pytest.mark.long
pytestmark = pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")


def in_pairs(data):
    return replace(data, counts=2 * data.counts)


def test_pairs_under_a_dispersion_of_two_are_as_single_animals(tmp_path):
    histories = cjs_studies.recaptures(np.random.default_rng(0), 0.7, 0.5, 30)
    fit = jaxcr.fit(
        jaxcr.CJS(),
        in_pairs(jaxcr.read_histories(frame(histories))),
        dispersion=2,
        seed=1,
        draws=2000,
    )
    grid = (np.arange(50) + 0.5) / 50
    weights = oracles.normalise(
        np.array([[cjs_studies.log_likelihood(histories, phi, p) for p in grid] for phi in grid])
    )
    exact = {k: oracles.moments(grid, weights.sum(axis=1 - j)) for j, k in enumerate(["phi", "p"])}
    fit.save(tmp_path / "fit.nc")
    longer = jaxcr.load(tmp_path / "fit.nc").extend(4000)
    oracles.assert_matches({name: longer.draws[name].values for name in exact}, exact)
    assert "overdispersion of 2" in repr(longer)
    assert "divided the log likelihood by 2" in longer.methods()


@long
@pytest.mark.parametrize(("model", "name"), [(jaxcr.Closed(), "N"), (jaxcr.JollySeber(), "N_t[3]")])
def test_a_number_of_animals_is_widened_too(model, name):
    """So many are seen that most of its variance is that given the parameters."""
    truth = {"N": 1500, "p": 0.5} | (
        {"phi": 0.8, "entry": [0.4, 0.2, 0.2, 0.2]} if name != "N" else {}
    )
    data = jaxcr.simulate(model, truth, occasions=4, seed=0)
    single, paired = (
        jaxcr.fit(model, own, dispersion=c, seed=1, draws=3000).summary().loc[name]
        for own, c in ((data, 1), (in_pairs(data), 2))
    )
    assert paired["mean"] == pytest.approx(2 * single["mean"], abs=0.2 * single["sd"])
    assert paired["sd"] == pytest.approx(2 * single["sd"], rel=0.05)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (jaxcr.Closed(), {"dispersion": 0}, "positive"),
        (jaxcr.Closed(), {"dispersion": np.nan}, "positive"),
        (jaxcr.Closed(), {"dispersion": 2, "method": "gibbs"}, "for the methods"),
        (jaxcr.Closed(priors={"N": "Poisson(80)"}), {"dispersion": 2}, "weaken the prior"),
        (jaxcr.Hypergeometric(), {"dispersion": 2}, "closed form"),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(jaxcr.ModelError, match=message):
        jaxcr.fit(model, jaxcr.read_histories(oracles.plain_study(80, 0.3, 0.4, 0.5)), **settings)


_DESIGN = {"occasions": 8, "releases": 150}
_RATES = {"phi": 0.75, "p": 0.5}


@long
@pytest.mark.parametrize(
    ("model", "truth", "design"),
    [
        (jaxcr.CJS(), _RATES, _DESIGN),
        (jaxcr.CJS("~ transient"), _RATES | {"phi": [0.85, 0.4]}, _DESIGN),
        (jaxcr.DeadRecovery(r="~ time"), {"S": 0.7, "r": 0.3}, _DESIGN),
        (jaxcr.KnownFate(), {"S": 0.9}, _DESIGN),
    ],
    ids=["plain", "with transients", "recoveries", "known fates"],
)
def test_c_hat_is_one_for_single_animals_and_two_for_pairs(model, truth, design):
    studies = jaxcr.simulate(model, truth, replicates=12, seed=0, **design)
    for size, own in (1, studies), (2, list(map(in_pairs, studies))):
        found = [jaxcr.fit(model, data, seed=1, draws=300).check(100).c_hat for data in own]
        print(size, np.mean(found), stats.sem(found))
        assert abs(np.mean(found) - size) < 3.5 * stats.sem(found) < 0.6 * size


@pytest.mark.parametrize("table", [[[20, 9, 7], [11, 25, 30]], [[1, 9], [3, 2]], [[0, 14], [2, 1]]])
def test_independence_is_by_pearson_or_if_sparse_by_fisher(table):
    found = contingency.independence(np.array([table]))
    test = stats.fisher_exact if len(table[0]) == 2 else stats.chi2_contingency
    assert stats.chi2(found.freedom).sf(found.figures[0]) == pytest.approx(test(table).pvalue)


def test_sparse_columns_are_pooled():
    found = contingency.independence(np.array([[[20, 1, 9, 30], [11, 0, 25, 30]]]))
    wanted = stats.chi2_contingency([[21, 9, 30], [11, 25, 30]])
    assert (found.figures[0], found.freedom) == pytest.approx((wanted.statistic, 2))


def test_a_mixture_is_at_the_maximum_of_its_likelihood():
    table = np.array([[30, 9, 22, 14], [8, 30, 20, 31], [70, 12, 30, 9], [10, 60, 11, 35]])

    def shares(x):
        bases, weights = special.softmax(x[2:].reshape(2, 4), axis=1), special.expit(x[:2, None])
        return np.vstack([weights * bases[0] + (1 - weights) * bases[1], bases])

    best = optimize.minimize(lambda x: -np.sum(table * np.log(shares(x))), np.arange(10) % 3 / 3)
    expected = table.sum(axis=1, keepdims=True) * shares(best.x)
    found = contingency.mixture(table[None])
    wanted = np.sum((table - expected) ** 2 / expected)
    assert (found.figures[0], found.freedom) == pytest.approx((wanted, 4), rel=1e-4)


@long
def test_memory_is_named_where_it_is_the_cause():
    model, rng = jaxcr.Multistate("~ 1", "~ 1"), np.random.default_rng(0)
    remembering, forgetting = (
        jaxcr.fit(
            model, jaxcr.read_histories(frame(cjs_studies.moves(rng, *stays))), seed=1
        ).check()
        for stays in ((0.9, 0.3), (0.7, 0.7))
    )
    assert next(iter(remembering.advice.values())).startswith("Animals have memory")
    assert "memory (WBWA)" not in forgetting.advice
    assert forgetting.tests.loc["WBWA", "df"] == 2 * 4


@long
def test_the_geese(shared):
    """R2ucare's M.ITEC is 0.05 more. It finds the mixtures from random starts, and varies."""
    data = jaxcr.read_histories(shared / "open" / "geese.inp")
    check = jaxcr.fit(jaxcr.Multistate(), data, seed=1, draws=500).check()
    found = check.tests.loc[["WBWA", "3G.SR", "all"]]
    np.testing.assert_allclose(found["chi_square"], [472.855, 117.753, 982.592], rtol=1e-4)
    assert found["df"].tolist() == [20, 12, 197]
    assert check.c_hat == pytest.approx(982.592 / 197, rel=0.1)


@long
def test_a_spatial_check_sees_what_differs_between_surveys():
    x, y = np.indices((6, 6)).reshape(2, -1).repeat(2, axis=1)
    detectors = {"survey": np.tile(["a", "b"], 36), "detector": range(72), "x": x, "y": y}
    truth = {"D": 1.0, "baseline": 0.3, "sigma": [0.4, 0.8]}
    design = {"detectors": detectors, "detector": "proximity", "unit": "km", "occasions": 5}
    data = jaxcr.simulate(jaxcr.SCR(sigma="~ survey", buffer=3), truth, seed=0, **design)
    alike, apart = (
        jaxcr.fit(jaxcr.SCR(sigma=sigma, buffer=3), data, seed=1).check()
        for sigma in ("~ 1", "~ survey")
    )
    assert "formula for sigma" in alike.advice["moves by survey"]
    assert not apart.flagged
