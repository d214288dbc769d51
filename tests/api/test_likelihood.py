"""`jaxcr.likelihood`: against oracles, against what is sampled, and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import comb, expit, gammaln

import jaxcr
from jaxcr.api.sampling import settle
from tests import open_oracles, spatial_oracles
from tests.saved import densities
from tests.test_families import EXAMPLES

LATENT = "MtAlpha", "BandReadError"
HISTORIES = np.repeat(open_oracles.every_history(3, 1), [3, 1, 2, 4, 1, 2, 2], axis=0)
DATA = jaxcr.read_histories(open_oracles.frame(HISTORIES))


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def assert_same_but_for_a_constant(likelihood, oracle, points, tolerance=1e-9):
    gaps = [likelihood.log_prob(**point) - oracle(**point) for point in points]
    assert np.ptp(gaps) < tolerance


def test_a_closed_population_with_n_and_without():
    def log_captures(p):
        return stats.bernoulli.logpmf(HISTORIES, p).sum()

    def given_seen(p):
        return log_captures(p) - 15 * np.log(1 - np.prod(1 - p))

    def with_total(p, N):
        return log_captures(p) + gammaln(N + 1) - gammaln(N - 14) + (N - 15) * np.log(1 - p).sum()

    likelihood = jaxcr.likelihood(jaxcr.Closed("~ time"), DATA)
    assert likelihood.shapes == {"p": (3,)}
    chances = np.random.default_rng(0).uniform(0.1, 0.9, (3, 3))
    assert_same_but_for_a_constant(likelihood, given_seen, [{"p": p} for p in chances])
    points = [{"p": p, "N": total} for p, total in zip(chances, [15, 20, 90], strict=True)]
    assert_same_but_for_a_constant(likelihood, with_total, points)
    assert likelihood.log_prob(p=0.5, N=14) == -np.inf
    by_coefficients = likelihood.log_prob(p_Intercept=0.2, p_time=np.array([0.5, -1]))
    assert abs(by_coefficients - likelihood.log_prob(p=expit([0.2, 0.7, -0.8]))) < 1e-10


def test_no_prior_is_in_it():
    models = jaxcr.CJS(), jaxcr.CJS(priors={"phi": "Beta(50, 2)", "p_Intercept": "Normal(3, 0.1)"})
    one, other = (jaxcr.likelihood(model, DATA).log_prob(phi=0.6, p=0.4) for model in models)
    assert abs(one - other) < 1e-10


def test_survival_is_per_unit_of_time():
    def oracle(phi, p):
        rates = (lambda t, _: phi ** [30, 45][t]), (lambda t, _: p)
        return sum(np.log(open_oracles.history_chance(row, *rates)) for row in HISTORIES)

    likelihood = jaxcr.likelihood(jaxcr.CJS(intervals=[30, 45]), DATA)
    assert_same_but_for_a_constant(
        likelihood, oracle, [{"phi": x, "p": x / 2} for x in (0.9, 0.99)]
    )


def test_the_animals_own_effects_are_integrated_out():
    def oracle(p_Intercept, p_sd):
        def chance(times):
            def at(z):
                p = expit(p_Intercept + p_sd * z)
                return p**times * (1 - p) ** (3 - times) * stats.norm.pdf(z)

            return integrate.quad(at, -10, 10)[0]

        return sum(np.log(chance(k) / (1 - chance(0))) for k in HISTORIES.sum(axis=1))

    likelihood = jaxcr.likelihood(jaxcr.Closed(heterogeneity=True), DATA)
    points = [{"p_Intercept": -1.0, "p_sd": 0.3}, {"p_Intercept": 0.5, "p_sd": 1.2}]
    assert_same_but_for_a_constant(likelihood, oracle, points, 1e-4)


def test_samples_of_fixed_size():
    def oracle(N):
        return np.log(comb(N, 15) / np.prod(comb(N, HISTORIES.sum(axis=0))))

    likelihood = jaxcr.likelihood(jaxcr.Hypergeometric(), DATA)
    assert_same_but_for_a_constant(likelihood, oracle, [{"N": 15}, {"N": 18}, {"N": 40}])


def test_distances():
    distances = np.array([0.1, 0.4, 0.5, 1.1, 1.9])
    data = jaxcr.read_distances(pd.DataFrame({"distance": distances}))

    def oracle(sigma):
        return stats.truncnorm.logpdf(distances, 0, 2 / sigma, scale=sigma).sum()

    likelihood = jaxcr.likelihood(jaxcr.Distance("HN", truncation=2), data)
    assert_same_but_for_a_constant(likelihood, oracle, [{"sigma": 0.6}, {"sigma": 2.0}])


@pytest.mark.long
def test_a_spatial_study():
    captures, traps, times = spatial_oracles.plain_study()
    data = jaxcr.read_spatial(captures, traps, detector="proximity", unit="km", occasions=4)
    apart = spatial_oracles.distances(spatial_oracles.lattice(spatial_oracles.BOX, 0.05), traps)

    def oracle(baseline, sigma):
        p = spatial_oracles.chance("HHN", np.log(baseline), sigma, None, apart)
        records = np.exp(times @ np.log(p + 1e-300).T + (4 - times) @ np.log1p(-p).T)
        return np.log(records.mean(axis=1) / np.mean(1 - np.prod(1 - p, axis=1) ** 4)).sum()

    likelihood = jaxcr.likelihood(jaxcr.SCR("HHN", habitat=spatial_oracles.BOX), data)
    points = [{"baseline": 0.3, "sigma": 0.5}, {"baseline": 0.5, "sigma": 0.7}]
    assert_same_but_for_a_constant(likelihood, oracle, points, 0.01)


def example(name):
    if name in densities.STUDIES:
        return densities.STUDIES[name]()
    model, truth, design = EXAMPLES[name]
    return model, jaxcr.simulate(model, truth, seed=0, **design)


CASES = [name for name in jaxcr.families.FAMILIES if name not in (*LATENT, "Hypergeometric")]
CASES += [f"open: {name}" for name in ("a random slope", "single cells", "untold states")]
CASES += ["closed: a smooth", "closed: empirical", "closed: three normals", "recruitment"]
CASES += ["open: entries by a rate", "open: a formula for moves", "spatial: surveys"]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "CJS" else pytest.mark.slow) for name in CASES]
)
def test_with_the_prior_it_is_what_a_fit_samples(name):
    """At values under the names of the draws; and with `jit`, `grad` and `vmap` together."""
    model, data = example(name)
    likelihood, target = (
        jaxcr.likelihood(model, data),
        settle(model, data, "auto").bound.offers.marginal,
    )
    positions = jax.jit(target.space.start)() + np.random.default_rng(0).normal(
        0, 0.1, (3, target.space.size)
    )

    def at(position):
        shown, log_prior = target.values(position), target.space.constrain(position)[1]
        return {k: shown[k] for k in likelihood.shapes}, target.evaluate(position)[0] - log_prior

    values, wanted = jax.jit(jax.vmap(at))(positions)
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda own: likelihood.log_prob(**own))))
    found, slopes = both(values)
    assert np.ptp(found - wanted) < (0.05 if target.rule else 1e-8)
    for key, slope in slopes.items():
        assert jnp.isfinite(slope).all(), key
        assert slope.any(), key


@pytest.mark.parametrize("name", LATENT)
def test_latent_histories_have_none(name):
    with pytest.raises(jaxcr.ModelError, match="no likelihood in closed form"):
        jaxcr.likelihood(*example(name))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"phi": 0.5}, "needs a value for p"),
        ({"phi": 0.5, "p": 0.5, "N": 30}, "has no N"),
        ({"phi": 0.5, "p": 0.5, "p_Intercept": 0}, "not both"),
        ({"phi": [0.5, 0.5], "p": 0.5}, r"phi has the shape \(\)"),
    ],
)
def test_wrong_values_are_refused(values, message):
    with pytest.raises(jaxcr.ModelError, match=message):
        jaxcr.likelihood(jaxcr.CJS(), DATA).log_prob(**values)
