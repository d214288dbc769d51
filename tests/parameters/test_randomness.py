import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcr.parameters.randomness import TracedRandom, uniforms

LEVEL = 1e-4


def test_uniforms_are_even_and_independent_within_a_key_and_between_neighbouring_keys():
    with jax.enable_x64(True):
        keys = jax.vmap(jax.random.key)(jnp.arange(500))
        drawn = np.asarray(jax.vmap(lambda key: uniforms(key, (400,))[0])(keys))
    assert len(np.unique(drawn)) == drawn.size
    assert stats.kstest(drawn.ravel(), "uniform").pvalue > LEVEL
    for first, second in (drawn[::2], drawn[1::2]), (drawn[:, ::2], drawn[:, 1::2]):
        counts = np.histogram2d(first.ravel(), second.ravel(), 20, [(0, 1)] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > LEVEL


@pytest.mark.parametrize("x64", [True, False])
def test_gammas(x64):
    shapes = np.array([0.2, 0.99, 1, 1.5, 20, 3e6])
    with jax.enable_x64(x64):
        draw = jax.jit(lambda shapes: TracedRandom(jax.random.key(0)).gamma(shapes))
        drawn = np.asarray(draw(np.tile(shapes, (200_000, 1))), float)
    for shape, own in zip(shapes, drawn.T, strict=True):
        assert stats.kstest(own, stats.gamma(shape).cdf).pvalue > LEVEL, shape
