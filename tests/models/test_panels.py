"""The likelihood of a large study, made panel by panel, against a list of every possible life."""

import jax
import numpy as np
import pytest

import jaxcr
from jaxcr.hmm import panels
from tests import open_oracles as brute
from tests.models.test_open_likelihood import LENGTHS, chance, study

CASES = {
    "cjs": (jaxcr.CJS("~ x * sex + age", "~ x + time", age_classes=2, intervals=LENGTHS), 1, False),
    "states": (jaxcr.Multistate("~ state + x", "~ rain", "~ time", [(1, 3), (2, 1)]), 3, False),
    "entries": (jaxcr.JollySeber("~ x", "~ time + sex", "~ group"), 1, False),
    "some missing": (jaxcr.CJS("~ x + sex", "~ sex"), 1, True),
}


@pytest.fixture(autouse=True)
def however_few(monkeypatch):
    monkeypatch.setattr(panels, "_FEWEST", 0)
    monkeypatch.setattr(panels, "_MOST_WASTE", np.inf)


@pytest.mark.parametrize(
    "case", [pytest.param(k, marks=[pytest.mark.long] * (k != "cjs")) for k in CASES]
)
def test_the_likelihood_and_its_gradient(case):
    model, states, missing = CASES[case]
    data, animals = study(states, dots=not missing, missing=missing)
    seen_in = {group: data.counts[data.covariates["group"] == group].sum() for group in "ab"}
    with jax.enable_x64(True):
        target = model._bind(data).offers.marginal
        assert any(isinstance(x, panels.Panels) for x in jax.tree.leaves(target, _is_panels))
        values_at = jax.jit(target.values)

        def found(position):
            log_density, log_p = target.evaluate(position)
            log_prior = target.space.constrain(position)[1]
            return (
                log_density
                - log_prior
                + sum(n * x for n, x in zip(seen_in.values(), log_p, strict=False))
            )

        def wanted(position):
            values = jax.device_get(values_at(position))
            return sum(abs(a[2]["freq"]) * np.log(chance(model, values, *a)) for a in animals)

        step, direction = np.random.default_rng(0).normal(0, 0.3, (2, target.space.size))
        position = np.asarray(jax.jit(target.space.start)()) + step
        level, gradient = jax.jit(jax.value_and_grad(found))(position)
        slope = (wanted(position + 1e-4 * direction) - wanted(position - 1e-4 * direction)) / 2e-4
        tolerance = 1e-3 if missing else 1e-6  # The missing are integrated by a rule.
        assert float(level) == pytest.approx(wanted(position), abs=tolerance)
        assert float(gradient @ direction) == pytest.approx(slope, abs=tolerance)


def _is_panels(node):
    return isinstance(node, panels.Panels)


@pytest.mark.long
def test_a_long_and_unlikely_record_does_not_underflow():
    """Seen on all of 200 occasions, at a chance of 1 in 1,000: the record's is under 1e-600."""
    x = np.array([-1.0, 0.5, 2.0])
    data = jaxcr.read_histories(brute.frame(np.ones((3, 200), dtype=int), x=x))
    with jax.enable_x64(True):
        target = jaxcr.CJS("~ x", fixed={"p": 0.001})._bind(data).offers.marginal
        assert any(map(_is_panels, jax.tree.leaves(target, _is_panels)))

        def found(position):
            return target.evaluate(position)[0] - target.space.constrain(position)[1]

        def wanted(position):
            values = target.values(position)
            logits = values["phi_Intercept"] + values["phi_x"] * x
            return 199 * (jax.nn.log_sigmoid(logits) + np.log(0.001)).sum()

        position = np.array([0.3, -0.4])
        pair = [jax.jit(jax.value_and_grad(own))(position) for own in (found, wanted)]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), *pair)
