"""A polynomial stands for a costly density only where that changes no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcr.contracts.population import discrepancy
from jaxcr.inference.interpolant import Interpolant, surface_for
from jaxcr.inference.modes.partition import Basins
from jaxcr.parameters.arrays import pytree, static


@pytree
class Costly:
    """The logs of independent gammas, perhaps with a coarse rule's tilt, or with what is rough."""

    shape: float
    step: float
    ripple: float
    tilt: float
    size: int = static()
    work: int = static()

    tolerance = 0.0
    space = property(lambda self: self)

    def evaluate(self, x):
        log_density = jnp.sum(self.shape * (x - jnp.exp(x))) + self.step * (x[0] > 0.1)
        log_density += self.tilt * jnp.sum(jnp.sin(x))
        return log_density, jax.nn.log_sigmoid(x[:1]) + self.ripple * jnp.sin(200 * x[:1])

    def discrepancy(self, errors, summary, finer_summary):
        return discrepancy(np.array([100]), errors, summary, finer_summary)


def surface(size, shape=20.0, step=0.0, ripple=0.0):
    basins = Basins(None, np.ones(1), np.zeros((1, size)), np.eye(size)[None] / shape)
    fine, coarse = (
        Costly(shape, step, ripple, 0.0, size, 10**6),
        Costly(shape, 0.0, 0.0, 0.1, size, 10**5),
    )
    return surface_for(fine, basins, coarse)


@pytest.mark.parametrize(("size", "shape"), [(1, 3.0), (2, 10.0), (4, 30.0), (12, 30.0)])
def test_it_is_near_in_the_bulk_and_exact_in_the_tails(size, shape):
    points = np.log(stats.gamma(shape, scale=1 / shape).rvs((4000, size), random_state=0))
    with jax.enable_x64(True):
        found = surface(size, shape)
        assert isinstance(found, Interpolant)
        (log_densities, summaries), far = found(points), found(points - 9)[0]
    assert np.std(log_densities - np.sum(shape * (points - np.exp(points)), axis=1)) < 0.01
    np.testing.assert_allclose(summaries, -np.logaddexp(0, -points[:, :1]), atol=1e-3)
    np.testing.assert_allclose(far, np.sum(shape * (points - 9 - np.exp(points - 9)), axis=1))


@pytest.mark.parametrize("fault", [{"step": 0.3}, {"step": -np.inf}, {"ripple": 0.02}])
def test_what_it_cannot_follow_is_left_as_it_is(fault):
    with jax.enable_x64(True):
        assert not isinstance(surface(2, **fault), Interpolant)
