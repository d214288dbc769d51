"""`compare` and the log likelihood, against closed forms, grids and brute force."""

import json
from functools import cache

import arviz
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import jaxcr
from tests import misidentified_oracles as ghosts
from tests import open_oracles, oracles, spatial_oracles
from tests.models import test_distance, test_misidentified, test_open, test_spatial

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
TABLE = oracles.plain_study(80, 0.3, 0.4, 0.5)
DATA, CAUGHT = jaxcr.read_histories(TABLE), oracles.histories(TABLE)
TOTALS = np.arange(len(TABLE), 4000)
WAYS = special.gammaln(TOTALS + 1) - special.gammaln(TOTALS - len(TABLE) + 1)
MASSES = oracles.covariate_study(90, 0.0, 1.0, -0.5, 0.4)
UNIFORM = {"p": "Beta(1, 1)"}


def fit(model, data=DATA, **settings):
    return jaxcr.fit(model, data, **{"seed": 1, "draws": 1000} | settings)


def assert_evidence(own, exact, **settings):
    row = jaxcr.compare({"only": own}, by="evidence", **settings).loc["only"]
    assert row["log_evidence_error"] < 0.03
    assert abs(row["log_evidence"] - exact) < oracles.Z * row["log_evidence_error"] + 1e-6


def cells_evidence(log_prior, by_time=False):
    hits, trials = (CAUGHT.sum(axis=0), TOTALS) if by_time else ([CAUGHT.sum()], 3 * TOTALS)
    cells = special.betaln(np.add(hits, 1), trials[:, None] - hits + 1).sum(axis=1)
    return special.logsumexp(log_prior + WAYS + cells)


@pytest.mark.parametrize(
    ("given", "log_prior"),
    [
        ({}, -np.log(TOTALS)),
        ({"priors": {"N": "flat"}}, 0),
        ({"priors": {"N": "Poisson(70)"}}, stats.poisson(70).logpmf(TOTALS)),
        ({"priors": {"N": "GammaPoisson(8, 0.1)"}}, stats.nbinom(8, 1 / 11).logpmf(TOTALS)),
        ({"priors": {"N": "DiscreteUniform(10, 300)"}}, stats.randint(10, 301).logpmf(TOTALS)),
        pytest.param({"fixed": {"N": 80}}, np.where(TOTALS == 80, 0, -np.inf), marks=slow),
    ],
    ids=["1/N", "flat", "Poisson", "negative binomial", "bounded", "fixed"],
)
def test_the_evidence_under_each_prior_on_n(given, log_prior):
    assert_evidence(fit(jaxcr.Closed(**given)), cells_evidence(log_prior))


@cache
def m0_and_mt():
    return {"M0": fit(jaxcr.Closed()), "Mt": fit(jaxcr.Closed("~ time", priors=UNIFORM))}


@pytest.mark.parametrize("estimator", ["importance", "bridge"])
def test_probabilities_and_the_average(estimator):
    table = jaxcr.compare(m0_and_mt(), prior={"M0": 1, "Mt": 3}, estimator=estimator)
    exact = np.array([cells_evidence(-np.log(TOTALS), by_time) for by_time in (False, True)])
    assert (abs(table["log_evidence"] - exact) < oracles.Z * table["log_evidence_error"]).all()
    assert table["estimator"].tolist() == [estimator] * 2
    chances = special.softmax(exact + np.log([1, 3]))
    assert chances.min() > 0.05
    np.testing.assert_allclose(table["probability"], chances, atol=0.005)
    np.testing.assert_allclose(table["log_bayes_factor"], exact - exact.max(), atol=0.02)
    each = [oracles.cells_posterior(TABLE, TOTALS, -np.log(TOTALS), k) for k in (False, True)]
    found = table.average.loc["N", ["mean", "sd"]]
    np.testing.assert_allclose(found, oracles.moments(TOTALS, chances @ each), rtol=1e-3)
    assert "Model-averaged N = " in repr(table)
    assert type(table.sort_values("probability")) is pd.DataFrame


@pytest.mark.parametrize("estimator", ["importance", "bridge"])
@pytest.mark.parametrize("name", ["hare", pytest.param("cottontail", marks=slow)])
def test_the_reference_bayes_factors(shared, name, estimator):
    entry = json.loads((shared.parent / "reference.json").read_text())[f"{name}-Mt-over-M0"]
    data = jaxcr.read_histories(shared / entry["data"])
    fits = {p: fit(jaxcr.Closed(p, priors=UNIFORM), data) for p in ("~ 1", "~ time")}
    table = jaxcr.compare(fits, estimator=estimator)
    print(table)
    assert table["log_evidence"].diff().iloc[1] == pytest.approx(
        entry["log_bayes_factor"], abs=0.05
    )


def test_the_evidence_of_a_model_with_n_and_many_parameters():
    """From 15 parameters on, the mode is found by gradients."""
    table = oracles.plain_study(60, *np.linspace(0.1, 0.3, 16))
    caught = oracles.histories(table)
    hits, totals = caught.sum(axis=0), np.arange(len(table), 500)
    ways = special.gammaln(totals) - special.gammaln(totals - len(table) + 1)
    cells = special.betaln(hits + 1, totals[:, None] - hits + 1).sum(axis=1)
    own = fit(jaxcr.Closed("~ time", priors=UNIFORM), jaxcr.read_histories(table))
    assert_evidence(own, special.logsumexp(ways + cells))


@slow
@pytest.mark.parametrize("estimator", ["importance", "bridge"])
def test_the_stated_error_is_the_real_one(estimator):
    fits, exact = {"Mt": m0_and_mt()["Mt"]}, cells_evidence(-np.log(TOTALS), True)
    rows = pd.concat(jaxcr.compare(fits, estimator=estimator, seed=seed) for seed in range(60))
    scores = (rows["log_evidence"] - exact) / rows["log_evidence_error"]
    assert 1e-5 < stats.chi2(60).cdf(np.sum(scores**2)) < 1 - 1e-5


def test_a_prior_that_is_cut_is_scaled_up():
    p, prior = open_oracles.midpoints(2000), stats.truncnorm(-0.2, 1.8, 0.1, 0.5)
    logs = stats.binom.logpmf(CAUGHT[..., None], 1, p).sum(axis=(0, 1)) + prior.logpdf(p)
    logs += special.gammaln(len(TABLE)) - len(TABLE) * np.log(1 - (1 - p) ** 3)
    exact = special.logsumexp(logs) - np.log(len(p))
    assert_evidence(fit(jaxcr.Closed(priors={"p": "Normal(0.1, 0.5)"})), exact)


def test_samples_of_fixed_sizes():
    model = jaxcr.Hypergeometric(priors={"N": "Poisson(70)"})
    ways = WAYS - np.log(special.comb(TOTALS[:, None], CAUGHT.sum(axis=0))).sum(axis=1)
    assert_evidence(fit(model), special.logsumexp(ways + stats.poisson(70).logpmf(TOTALS)))


@slow
def test_families_that_nest_agree():
    exact = cells_evidence(-np.log(TOTALS), by_time=True)
    assert_evidence(fit(jaxcr.MtAlpha(fixed={"alpha": 1}, priors=UNIFORM)), exact)
    assert_evidence(
        fit(jaxcr.JollySeber(p="~ time", entry=None, fixed={"phi": 1}, priors=UNIFORM)), exact
    )


def test_the_evidence_of_ghosts():
    """The brute force counts each history's animals without their order."""
    records, totals = test_misidentified.GHOSTS, np.arange(1, 80)
    caught, terms = test_misidentified.digits(records).sum(axis=0), []
    cells = special.betaln(caught + 1, np.maximum(totals[:, None] - caught, 0) + 1).sum(axis=1)
    for own in ghosts.ghost_fibre(records):
        errors = "".join(own).count("2")
        alpha = special.betaln(3 + caught.sum() - errors, 2 + errors) - special.betaln(3, 2)
        terms += [ghosts.log_ghost_ways(own, totals) + alpha + stats.poisson(9).logpmf(totals)]
    orders = special.gammaln(pd.Series(records).value_counts() + 1).sum()
    model = jaxcr.MtAlpha(priors=test_misidentified.VAGUE | {"N": "Poisson(9)"})
    own = fit(model, test_misidentified.read(*records))
    assert_evidence(own, special.logsumexp(np.array(terms) + cells) + orders)
    with pytest.raises(jaxcr.ModelError, match="not independent"):
        own.log_likelihood()


def first_draw(own):
    """Its values, and its log likelihood by row."""
    values = {name: x.values[0, 0] for name, x in own.draws.items()}
    return values, own.log_likelihood(5).values[0, 0]


def test_survival():
    own = fit(jaxcr.CJS(), jaxcr.read_histories(test_open.SMALL))

    def chances(phi, p):
        rates = lambda *_: phi, lambda *_: p
        return np.array(
            [open_oracles.history_chance(h, *rates) + 0 * p for h in test_open.HISTORIES]
        )

    grid = chances(*np.meshgrid(open_oracles.midpoints(300), open_oracles.midpoints(300)))
    exact = special.logsumexp(np.tensordot(test_open.COUNTS, np.log(grid), 1)) - 2 * np.log(300)
    assert_evidence(own, exact)
    values, found = first_draw(own)
    np.testing.assert_allclose(found, np.log(chances(values["phi"], values["p"])), atol=1e-8)
    table = jaxcr.compare({"a": own}, by="loo")  # Three rows hold no information.
    assert table.loc["a", "parameters"] == pytest.approx(2, abs=0.7)


@slow
def test_states_with_a_forbidden_move_and_by_gibbs():
    model = jaxcr.Multistate(forbidden=[(1, 3)])
    data = jaxcr.simulate(model, test_open.MOVING, occasions=4, releases=15, seed=0)
    values, found = first_draw(fit(model, data, method="gibbs", draws=20_000))
    rates = (lambda t, s: values["phi"][s], lambda t, s: values["p"][s], lambda t: values["psi"])
    exact = [open_oracles.history_chance(h, *rates, states=3) for h in data.histories]
    np.testing.assert_allclose(found, np.log(exact), atol=1e-7)


@slow
def test_entries():
    data = jaxcr.read_histories(test_open.SMALL)
    values, found = first_draw(fit(jaxcr.JollySeber(), data, draws=None))
    rates = lambda *_: values["phi"], lambda *_: values["p"]
    exact = [open_oracles.history_chance(h, *rates, entry=values["entry"]) for h in data.histories]
    np.testing.assert_allclose(found, np.log(exact / np.sum(exact)), atol=1e-7)


@pytest.mark.long
def test_spatial_records():
    own, (_, traps, y) = test_spatial.fitted(), spatial_oracles.plain_study()
    values, found = first_draw(own)
    squares = (
        spatial_oracles.distances(spatial_oracles.lattice(spatial_oracles.BOX, 0.1), traps) ** 2
    )

    def records(baseline, sigma):
        hazards = baseline * np.exp(-squares / (2 * sigma**2)) + 1e-300
        each = np.exp(y @ np.log(-np.expm1(-hazards)).T - (4 - y) @ hazards.T).mean(axis=1)
        return np.log(each / -np.expm1(-4 * hazards.sum(axis=1)).mean())

    order = own.data.animals["animal"].astype(int)
    np.testing.assert_allclose(
        found, records(values["baseline"], values["sigma"])[order], atol=0.02
    )
    axes = np.linspace(0.08, 1.3, 25), np.linspace(0.35, 1.05, 25)
    grid = [records(baseline, sigma).sum() for baseline in axes[0] for sigma in axes[1]]
    cell = np.diff(axes)[:, 0].prod() / 5**2
    assert_evidence(own, special.logsumexp(grid) + np.log(cell) + special.gammaln(len(y)))


def test_distances():
    table, width = test_distance.sightings(), test_distance.WIDTH
    model = jaxcr.Distance(truncation=width, priors={"sigma": "Uniform(0, 40)"})
    own, near = fit(model, jaxcr.read_distances(table)), table["distance"].to_numpy()

    def records(sigma):
        p = (stats.norm.cdf(width / sigma) - 0.5) * np.sqrt(2 * np.pi) * sigma / width
        return -0.5 * (near[near <= width] / sigma) ** 2 - np.log(p)

    values, found = first_draw(own)
    np.testing.assert_allclose(found, records(values["sigma"]), atol=1e-8)
    assert own.log_likelihood(1)["row"].values.tolist() == np.flatnonzero(near <= width).tolist()
    grid = records(40 * open_oracles.midpoints(2000)[:, None]).sum(axis=1)
    assert_evidence(own, special.logsumexp(grid) - np.log(2000) + special.gammaln(len(found)))


@pytest.mark.long
def test_records_with_a_lognormal_covariate_and_a_random_effect():
    table = MASSES.assign(x=np.exp(MASSES["x"] / 3))
    model = jaxcr.Closed("~ x", heterogeneity=True, covariates={"x": "lognormal"})
    own, found = first_draw(fit(model, jaxcr.read_histories(table)))
    z, weights = special.roots_hermitenorm(60)
    weights, caught = weights / weights.sum(), oracles.histories(table).sum(axis=1)[:, None]

    def p(x):
        return special.expit(own["p_Intercept"] + own["p_x"] * x[:, None] + own["p_sd"] * z)

    seen = 1 - weights @ (1 - p(np.exp(own["x_mean"] + own["x_sd"] * z))) ** 5 @ weights
    x = table["x"].to_numpy()
    exact = (p(x) ** caught * (1 - p(x)) ** (5 - caught)) @ weights / seen
    exact *= stats.lognorm.pdf(x, own["x_sd"], scale=np.exp(own["x_mean"]))
    np.testing.assert_allclose(found, np.log(exact), atol=2e-3)


def test_loo_and_waic_against_leaving_each_animal_out():
    p, times = open_oracles.midpoints(2000), CAUGHT.sum(axis=1)[:, None]
    each = np.log(p**times * (1 - p) ** (3 - times) / (1 - (1 - p) ** 3))
    exact = special.logsumexp(each.sum(axis=0)) - special.logsumexp(each.sum(0) - each, axis=1)
    for by in "loo", "waic":
        table = jaxcr.compare(m0_and_mt(), by=by)
        assert table.loc["M0", "elpd"] == pytest.approx(exact.sum(), abs=0.1)
        assert table.loc["M0", "elpd_se"] == pytest.approx(
            exact.std() * len(exact) ** 0.5, rel=0.02
        )
        np.testing.assert_allclose(table["difference"], table["elpd"] - table["elpd"].max())
        assert table["parameters"].tolist() == pytest.approx([1, 3], abs=0.4)


@pytest.mark.skipif(not hasattr(arviz, "waic"), reason="ArviZ 1 has no WAIC")
def test_arviz_agrees_where_rows_hold_several_animals():
    own = fit(jaxcr.Closed(), jaxcr.read_histories(test_open.SMALL))
    exported = own.to_arviz(log_likelihood=True)
    assert exported.log_likelihood.sizes["animal"] == test_open.COUNTS.sum()
    for by in "loo", "waic":
        found, wanted = jaxcr.compare({"a": own}, by=by).loc["a"], getattr(arviz, by)(exported)
        wanted = [wanted[f"elpd_{by}"], wanted["se"], wanted[f"p_{by}"]]
        assert found[["elpd", "elpd_se", "parameters"]].tolist() == pytest.approx(wanted, abs=0.01)


def _borrowing_cases():
    rng, rows = np.random.default_rng(0), len(MASSES)
    gaps = np.where(rng.random(rows) < 0.1, np.nan, 1)
    yield pytest.param(MASSES, {}, id="normal")
    positive = MASSES.assign(x=np.exp(MASSES["x"] / 3) * gaps)
    yield pytest.param(positive, {"x": "lognormal"}, id="lognormal, missing", marks=slow)
    labels = MASSES.assign(x=np.sign(MASSES["x"]) * gaps)
    yield pytest.param(labels, {"x": "categorical"}, id="labels", marks=slow)
    paths = MASSES[["x"]].to_numpy() + rng.normal(0, 0.3, (rows, 5)).cumsum(axis=1)
    walks = pd.DataFrame(np.where(oracles.histories(MASSES), paths, np.nan), columns=range(1, 6))
    yield pytest.param(
        MASSES.drop(columns="x").join(walks.add_prefix("x")), {}, id="walk", marks=slow
    )


@pytest.mark.parametrize(("table", "kinds"), list(_borrowing_cases()))
@pytest.mark.long
def test_leaving_a_covariate_out_is_fixing_its_effect_at_zero(table, kinds):
    data = jaxcr.read_histories(table)
    idle = jaxcr.Closed("~ x", covariates=kinds, fixed={"p_x": 0})
    fits = {"plain": fit(jaxcr.Closed(), data), "idle": fit(idle, data, draws=2000)}
    found = jaxcr.compare(fits)
    assert abs(found["log_bayes_factor"].min()) < oracles.Z * np.hypot(*found["log_evidence_error"])
    assert "distribution of x is no part of any model's score" in " ".join(repr(found).split())
    assert jaxcr.compare(fits, by="loo")["difference"].min() > -0.4


@pytest.mark.long
def test_a_second_covariate_is_judged_by_its_effect_and_not_by_its_correlation():
    noise = np.random.default_rng(0).normal(0, 0.2, len(MASSES))
    data = jaxcr.read_histories(MASSES.assign(w=MASSES["x"] + noise))
    priors = {"p_x": "Normal(0, 2)"}  # The default one would depend on w.
    idle = jaxcr.Closed("~ x + w", fixed={"p_w": 0}, priors=priors)
    found = jaxcr.compare({"x": jaxcr.Closed("~ x", priors=priors), "idle": idle}, data, seed=1)
    assert found["difference"].min() > -0.5
    assert found["log_bayes_factor"].min() > -0.2


def _other(model, table=TABLE):
    return lambda: {"a": m0_and_mt()["M0"], "b": fit(model, jaxcr.read_histories(table))}


def _pair(first, second, table, other=None):
    sources = table, table if other is None else other
    return lambda: {
        name: fit(model, jaxcr.read_histories(source))
        for name, model, source in zip("ab", (first, second), sources, strict=True)
    }


_FLAT = {"p_Intercept": dist.ImproperUniform(dist.constraints.real, (), ())}
_X = jaxcr.Closed("~ x")


@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
@pytest.mark.parametrize(
    ("fits", "message"),
    [
        (lambda: [m0_and_mt()["M0"]], "fits by name"),
        (lambda: {"a": jaxcr.Closed()}, "fits by name"),
        (_other(jaxcr.Closed(), TABLE[1:]), "different data"),
        (_other(jaxcr.Hypergeometric()), "given the size of each sample"),
        (_other(jaxcr.CJS()), "given the first captures"),
        (_other(jaxcr.Closed(priors={"N": "flat"})), "do not cancel: 'a' has 1/N on N.*flat"),
        (_other(jaxcr.Closed(priors={"N": "Poisson(70)"})), "do not cancel.*'b' has none"),
        (_other(jaxcr.Closed(priors=_FLAT)), "do not cancel.*on p_Intercept"),
        (_pair(_X, _X, MASSES, MASSES.eval("x = 1000 * x")), "different data: x differs"),
        pytest.param(
            _pair(jaxcr.CJS(), jaxcr.BandReadError(validation=(8, 9)), TABLE),
            "cannot be computed",
            marks=slow,
        ),
    ],
)
def test_refusals(fits, message):
    fits = fits()
    with pytest.raises(jaxcr.ModelError, match=message):
        jaxcr.compare(fits, by="evidence")


def test_by_default_what_has_no_evidence_is_still_ranked():
    table = jaxcr.compare(_other(jaxcr.Closed(priors={"N": "Poisson(70)"}))())
    assert "elpd" in table
    assert "do not cancel" in table.notes[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"by": "LOO"}, "Did you mean 'loo'"),
        ({"estimator": "path"}, "bridge"),
        ({"prior": {"M0": 1}}, "for each of: M0, Mt"),
        ({"prior": {"M0": 1, "Mt": -1}}, "positive"),
        ({"by": "loo", "prior": {"M0": 1, "Mt": 1}}, "for by='evidence'"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(jaxcr.ModelError, match=message):
        jaxcr.compare(m0_and_mt(), **settings)


@slow
def test_buffers_differ_so_n_is_not_averaged():
    models = {size: jaxcr.SCR(buffer=size, priors=test_spatial.PRIORS) for size in (3, 5)}
    table = jaxcr.compare({size: fit(own, test_spatial.read()) for size, own in models.items()})
    assert table["probability"].tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    assert list(table.average.index) == ["D_expected", "D", "baseline", "sigma"]
