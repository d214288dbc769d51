"""The public building blocks and `Custom`, against closed forms and grids."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxcr
from jaxcr import blocks
from tests import oracles, studies

SHAPES, RATES = np.array([2.0, 5.0, 40.0]), np.array([100.0, 1.0, 0.1])


def gammas(values):
    """NaN below 0."""
    return (SHAPES - 1) * jnp.log(values["x"]) - RATES * values["x"]


needs_slice = pytest.mark.skipif(
    not hasattr(blackjax, "coordinate_slice"), reason="it came with BlackJAX 1.6"
)


@pytest.mark.parametrize(
    "update",
    [blocks.random_walk(gammas), pytest.param(blocks.slice_step(gammas), marks=needs_slice)],
    ids=["walk", "slice"],
)
@pytest.mark.long
def test_elements_of_very_different_scales(update):
    found = blocks.run(blocks.gibbs(x=update), {"x": [1, 1, 300]}, draws=4000, warmup=3000, seed=1)
    draws = dict(enumerate(np.moveaxis(found.draws["x"].values, -1, 0)))
    oracles.assert_matches(
        draws, dict(enumerate(zip(SHAPES / RATES, SHAPES**0.5 / RATES, strict=True)))
    )
    assert list(found.summary().index) == ["x[0]", "x[1]", "x[2]"]
    np.testing.assert_allclose(found.acceptance().mean(), 0.44, atol=0.04)


def test_a_sweep_uses_the_latest_values():
    """A bivariate normal: with stale values the correlation would be 0."""
    sweep = blocks.gibbs(
        x=lambda key, values: 0.8 * values["y"] + 0.6 * jax.random.normal(key),
        y=blocks.random_walk(lambda values: -((values["y"] - 0.8 * values["x"]) ** 2) / 0.72),
    )
    starts = [{"x": 0, "y": -5}, {"x": 0, "y": 5}]
    found = blocks.run(sweep, starts, draws=10_000, seed=1)
    draws = found.draws.assign(sum=found.draws["x"] + found.draws["y"])
    oracles.assert_matches(draws, {"x": (0, 1), "y": (0, 1), "sum": (0, 3.6**0.5)})
    assert blocks.run(sweep, starts, draws=10_000, seed=1).draws.equals(found.draws)
    assert [len(found.plot(kind).axes) for kind in ("posterior", "trace")] == [2, 2]
    with pytest.warns(jaxcr.FitWarning):
        assert "too few" in repr(blocks.run(sweep, starts, draws=20, seed=1))


def many(draw, count=20_000):
    return np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(1), count)))


@pytest.mark.long
def test_rejection():
    def beta(bound):
        return lambda key: blocks.rejection(
            key, lambda p: 2 * jnp.log(p) + 4 * jnp.log1p(-p), dist.Uniform(), bound
        )

    peak = 2 * np.log(1 / 3) + 4 * np.log(2 / 3)
    assert stats.kstest(many(beta(peak)), stats.beta(3, 5).cdf).pvalue > 1e-5
    assert np.isnan(many(beta(peak - 0.1))).any()
    with pytest.raises(jaxcr.ModelError, match=r"not finite.*envelope"):
        blocks.run(blocks.gibbs(p=lambda key, _: beta(peak - 0.1)(key)), {"p": 0.5}, seed=1)


@pytest.mark.long
def test_adaptive_rejection():
    def drawn(log_density, points):
        return many(lambda key: blocks.adaptive_rejection(key, log_density, points))

    def log_gamma(x):
        return 3 * x - jnp.exp(x)

    assert stats.kstest(drawn(log_gamma, [-1, 3]), stats.loggamma(3).cdf).pvalue > 1e-5
    assert np.isnan(drawn(log_gamma, [2, 3])).all()
    assert np.isnan(drawn(lambda x: -jnp.log1p(x**2), [-1, 0.3, 1])).any()


@pytest.mark.long
def test_importance():
    def log_density(x):
        return 2 * jnp.log(x) - x

    found = blocks.importance(log_density, dist.StudentT(4, 3, 2), 50_000, seed=1)
    assert abs(found.log_integral - np.log(2)) < oracles.Z * found.log_integral_error < 0.02
    assert found.mean() == pytest.approx(3, abs=oracles.Z * np.sqrt(3 / found.ess))
    assert found.mean(lambda x: x > 3) == pytest.approx(stats.gamma(3).sf(3), abs=0.012)
    with pytest.warns(jaxcr.FitWarning, match="does not cover"):
        blocks.importance(log_density, dist.Normal(1, 0.3), seed=1)


@pytest.mark.parametrize(
    ("sweep", "start", "message"),
    [
        (gammas, {"x": 1}, "is a sweep"),
        (blocks.gibbs(x=blocks.random_walk(gammas)), {"y": 1}, "a value for each of x"),
        (blocks.gibbs(x=blocks.random_walk(gammas)), {"x": [1, 1, -1]}, "not finite at the start"),
        (blocks.gibbs(x=blocks.random_walk(gammas)), {"x": 1}, r"has the shape \(3,\)"),
        (blocks.gibbs(x=lambda key, values: jnp.ones(2)), {"x": 1}, r"is drawn with \(2,\)"),
        (blocks.gibbs(x=lambda key, values: 1), [{"x": 1}, {"x": [1]}], "same shapes"),
    ],
)
def test_refusals(sweep, start, message):
    with pytest.raises(jaxcr.ModelError, match=message):
        blocks.run(sweep, start)


def _log_record(values, animal, z):
    p = jax.nn.sigmoid(animal["x"])
    captures = dist.Bernoulli(p).log_prob(animal["history"]).sum()
    return captures + dist.Normal(values["x_mean"], values["x_sd"]).log_prob(animal["x"])


def _log_missed(values, z):
    return 5 * jax.nn.log_sigmoid(-values["x_mean"] - values["x_sd"] * z[0])


OWN = jaxcr.Custom(
    _log_record, _log_missed, latent=1, priors={"x_mean": "Normal(0, 10)"}, fixed={"x_sd": 1}
)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(k, marks=[pytest.mark.slow] * (k != "marginal"))
        for k in studies.POPULATION_METHODS
    ],
)
def test_a_custom_model_under_every_method(name):
    data, exact = studies.mean_only_study()
    fit = jaxcr.fit(OWN, data, method=studies.POPULATION_METHODS[name], draws=4000, seed=1)
    oracles.assert_matches(fit.draws, exact, studies.allowance(name))


def test_a_custom_model_without_n_or_a_latent_part(tmp_path):
    def log_record(values, animal, z):
        return jnp.log(values["shares"][animal["history"].sum() - 1])

    table = oracles.plain_study(80, 0.3, 0.4, 0.5)
    model = jaxcr.Custom(log_record, priors={"shares": dist.Dirichlet(np.ones(3))})
    fit = jaxcr.fit(model, jaxcr.read_histories(table), seed=1)
    exact = stats.dirichlet(counts := np.bincount(table.sum(axis=1))[1:] + 1)
    moments = dict(enumerate(zip(exact.mean(), exact.var() ** 0.5, strict=True)))
    oracles.assert_matches(dict(enumerate(np.moveaxis(fit.draws["shares"].values, -1, 0))), moments)
    evidence = special.gammaln(counts).sum() - special.gammaln(counts.sum()) + np.log(2)
    assert jaxcr.compare({"a": fit})["log_evidence"].item() == pytest.approx(evidence, abs=0.01)
    assert jaxcr.compare({"a": fit}, by="loo")["parameters"].item() == pytest.approx(2, abs=0.5)
    assert "Custom(log_record=log_record)" in str(fit)
    with pytest.raises(jaxcr.ModelError, match="holds no code"):
        fit.save(tmp_path / "fit.nc")
    wrong = jaxcr.Custom(lambda values, animal, z: animal["history"], priors=model.priors)
    with pytest.raises(jaxcr.ModelError, match="must give one number"):
        jaxcr.fit(wrong, fit.data)


@pytest.mark.long
def test_a_custom_model_follows_what_its_functions_read():
    effort, scale = np.ones(3), {"by": 1.0}

    def log_record(values, animal, z):
        rates = values["rate"] * effort * scale["by"] * values["more"] * values["nights"]
        return dist.Poisson(rates).log_prob(animal["history"]).sum()

    def fitted():
        fit = jaxcr.fit(model, data, seed=1)
        exposure = 1 + len(table) * np.sum(effort * scale["by"] * [1, 1, 2] * [2, 1, 1])
        exact = stats.gamma(1 + table.to_numpy().sum(), scale=1 / exposure)
        oracles.assert_matches(fit.draws, {"rate": (exact.mean(), exact.std())})
        return fit

    table, more = oracles.plain_study(80, 0.3, 0.4, 0.5), np.array([1, 1, 2])
    data = jaxcr.read_histories(table, occasion_covariates={"nights": [2, 1, 1]})
    model = jaxcr.Custom(log_record, priors={"rate": "Exponential(1)"}, data={"more": more})
    more[:] = 9
    first = fitted()
    effort[1] = 5
    fitted()
    for use in lambda: first.extend(10), first.log_likelihood, lambda: jaxcr.compare({"a": first}):
        with pytest.raises(jaxcr.ModelError, match="has changed since this fit"):
            use()
    scale["by"] = 0.5
    assert fitted().extend(10).draws.sizes["draw"] > first.draws.sizes["draw"]
    with pytest.raises(jaxcr.ModelError, match="more must be a number"):
        jaxcr.Custom(log_record, data={"more": ["a"]})
