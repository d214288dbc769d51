import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcr import integration
from jaxcr.integration import Integrals, fixed_nodes
from tests.oracles import Z

RULES = {
    "iid": integration.Independent,
    "antithetic": integration.Antithetic,
    "stratified": integration.stratified,
    "sobol": integration.Sobol.build,
    "importance": lambda integrals, size: integration.Importance(
        integration.Sobol.build(integrals, size // 2), np.full((*integrals, 1), 0.4)
    ),
}


def integrate(nodes):
    """Estimates of E exp(a'Z - 1/2) = 1, with a of unit length, for each row."""
    values = jnp.exp(nodes.variates.sum(axis=1) / np.sqrt(nodes.variates.shape[1]) - 0.5)
    return jnp.sum(nodes.weights * values, axis=-1)


def estimates(name, dimensions):
    rule = RULES[name](Integrals(2, dimensions), 32)
    uniform = np.random.default_rng(0).random((20_000, *rule.needs))
    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(lambda u: integrate(rule.nodes(u))))(uniform))


@pytest.mark.parametrize("dimensions", [1, 3])
@pytest.mark.parametrize("name", RULES)
def test_random_rules_are_unbiased_with_independent_rows_and_beat_iid(name, dimensions):
    found = estimates(name, dimensions)
    assert abs(found.mean() - 1) < Z * found.std() / np.sqrt(found.size)
    assert abs(np.corrcoef(found.T)[0, 1]) < Z / np.sqrt(len(found))
    iid_sd = np.sqrt((np.e - 1) / 32)
    assert (
        found.std() == pytest.approx(iid_sd, rel=0.03)
        if name == "iid"
        else found.std() < 0.85 * iid_sd
    )


@pytest.mark.parametrize(("dimensions", "error"), [(1, 1e-12), (2, 1e-10), (3, 1e-8), (8, 2e-3)])
def test_fixed_rules(dimensions, error):
    with jax.enable_x64(True):
        found = integrate(fixed_nodes(Integrals(1, dimensions), 3, shared=True))
        assert abs(float(found[0]) - 1) < error
