import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcr
from jaxcr.parameters.priors import read_prior, write_prior
from jaxcr.parameters.randomness import TracedRandom
from jaxcr.parameters.space import Declaration, build_space


@pytest.mark.parametrize(
    "prior",
    [
        dist.Normal(-1.5, 1e-3),
        dist.Beta(np.array([1.0, 2.0]), 3.0),
        dist.Uniform(0, 2),
        dist.FoldedDistribution(dist.StudentT(3)),
        dist.TruncatedNormal(0, 2, low=0.1),
        dist.TruncatedNormal(0, 2, low=0.1, high=3.0),
        dist.LogNormal(0, 1),
        dist.Gamma(2, 3),
        dist.ImproperUniform(dist.constraints.positive, (), ()),
        dist.TransformedDistribution(dist.Normal(0, 1), dist.transforms.SigmoidTransform()),
        dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.zeros(2), 1)),
        dist.DiscreteUniform(1, 9),
        dist.NegativeBinomial2(40, 8),
        dist.Binomial(50, 0.4),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_text_gives_the_prior_back(prior):
    back, value = read_prior(write_prior(prior)), 3 if prior.support.is_discrete else 0.4
    assert write_prior(back) == write_prior(prior)
    log_prob = jax.jit(lambda a, b: (a.log_prob(value), b.log_prob(value)))
    np.testing.assert_allclose(*log_prob(prior, back), rtol=1e-6)


@pytest.mark.parametrize(
    "text",
    ["__import__('os').getcwd()", "open('x')", "Normal(0, 1).loc", "Normal(0, -1)", "3", "("],
)
def test_text_is_never_run(text):
    with pytest.raises(jaxcr.ModelError):
        read_prior(text)


def test_a_misspelt_distribution():
    with pytest.raises(jaxcr.ModelError, match="Did you mean 'Normal'"):
        read_prior("Normall(0, 1)")


def test_traced_poisson_draws_are_right_at_every_rate():
    rates = np.array([0, 0.5, 19.9, 20, 30, 9_000, 11_000, 1e9])
    with jax.enable_x64(True):
        draw = jax.jit(lambda key, rates: TracedRandom(key).poisson(rates))
        found = np.asarray(draw(jax.random.key(0), np.tile(rates, (50_000, 1))))
    assert not found[:, 0].any()
    jitter = np.random.default_rng(0).random(found.shape)
    ranks = stats.poisson.cdf(found - 1, rates) + jitter * stats.poisson.pmf(found, rates)
    assert stats.ks_1samp(ranks, stats.uniform.cdf).pvalue.min() > 1e-5


def test_the_prior_of_shares_has_its_jacobian_and_falls_for_ever():
    def space(count):
        shares = Declaration("shares", np.full(count, 1 / count), None, simplex=True)
        return build_space([shares], {"shares": dist.Dirichlet(np.ones(count))}, {})[0]

    with jax.enable_x64(True):
        position = np.array([0.3, -1.2, 2.0])
        slopes = jax.jacobian(lambda x: space(4).constrain(x)[0]["shares"][:-1])(position)
        assert space(4).constrain(position)[1] == pytest.approx(np.log(6 * np.linalg.det(slopes)))
        for far in np.array([[-2000.0], [2000.0]]):
            assert space(2).constrain(far)[1] == pytest.approx(-2000)
