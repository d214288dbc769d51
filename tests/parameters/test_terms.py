"""Random effects, smooths, comparisons and baselines, as formulas and as changes of coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxcr
from jaxcr.parameters.design_data import DesignData
from jaxcr.parameters.formula import parse_formula
from jaxcr.parameters.links import LOGIT
from jaxcr.parameters.parameter import CAPTURE
from jaxcr.parameters.predictor import Predictor


@pytest.mark.parametrize(
    ("text", "fixed", "others"),
    [
        ("~ (1|time)", ["Intercept"], ["time"]),
        ("~ (1 | a) + 0 + x + (1 | b.c)", ["x"], ["a", "b.c"]),
        ("~ x + (1 | `plot no`) - 1", ["x"], ["plot no"]),
        ("~ (1 | site / plot)", ["Intercept"], ["site", "site:plot"]),
        ("~ x + (x || site)", ["Intercept", "x"], ["site", "site_x"]),
        ("~ x + (0 + x | site:time)", ["Intercept", "x"], ["site:time_x"]),
        (
            "~ s(log(x), k = 5) + s(u,v)",
            ["Intercept", "log(x)", "u", "v"],
            ["s(log(x))", "s(u, v)"],
        ),
        ("~ poly(x, 3, raw=TRUE)", ["Intercept", "x", "I(x ** 2)", "I(x ** 3)"], []),
        ("~ 0 + a:poly(x, degree=2)", ["a:x", "a:I(x ** 2)"], []),
        ("~ relevel(sex, ref='in') + (1 | animal)", ["Intercept", "sex"], []),
        ("~ I((x > 1) | (x < 0)) + bs", ["Intercept", "I((x > 1) | (x < 0))", "bs"], []),
    ],
)
def test_what_is_written(text, fixed, others):
    formula = parse_formula(text)
    assert [term.name for term in formula.terms] == fixed
    assert [term.name for term in (*formula.random, *formula.smooths)] == others


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("~ x | site", "term of its own"),
        ("~ sex:s(x)", "term of its own"),
        ("~ x * (1 | site)", "term of its own"),
        ("~ (1 | a + b)", "Write it like"),
        ("~ x + (x | animal)", "only effect of each animal"),
        ("~ s(x, by=sex)", "Write it like"),
        ("~ poly(x)", "degree"),
        ("~ I(x + 'a')", "Cannot use"),
        ("~ I(x > 1 & x < 3)", "Cannot use"),
        ("~ (0 + x | sex)", "needs x as a fixed term"),
        ("~ sex + (1 | sex)", "both fixed and random"),
        ("~ s(sex)", "has labels"),
        ("~ I(sex == 'W')", "no level 'W'"),
        ("~ I(sex > 1)", "cannot be compared"),
        ("~ I(x == 'F')", "It is a number"),
        ("~ C(sex, base='W')", "no level 'W'"),
    ],
)
def test_what_is_refused(text, message):
    design_data = DesignData({"sex": ["F", "M"]}, {"x": 1.0})
    with pytest.raises(jaxcr.ModelError, match=message):
        Predictor(CAPTURE, parse_formula(text), LOGIT, design_data).basis  # noqa: B018


def test_a_smooth_is_a_natural_spline_whose_prior_is_its_roughness():
    knots = np.array([0, 1, 3, 4, 8, 9.0])
    smooth = Predictor(
        CAPTURE,
        parse_formula("s(x)"),
        LOGIT,
        DesignData({}, individual=["x"], observed={"x": knots}),
    )
    at_knots, x = smooth.rows({"x": knots}, 6)[:, 2:-1], np.linspace(0, 9, 9001)
    spline = CubicSpline(knots, at_knots, bc_type="natural")
    np.testing.assert_allclose(smooth.rows({"x": x}, len(x))[:, 2:-1], spline(x), atol=1e-9)
    roughness = spline(x, 2).T @ spline(x, 2)
    np.testing.assert_allclose(roughness / roughness[0, 0], np.eye(4), atol=1e-3)
    np.testing.assert_allclose(np.vander(knots, 2).T @ at_knots, 0, atol=1e-9)
    assert np.sum(at_knots**2) / 6 == pytest.approx(1)
    beyond = smooth.rows({"x": np.array([9, 19.0])}, 2)[:, 2:-1]
    np.testing.assert_allclose(np.diff(beyond, axis=0)[0] / 10, spline(9, 1), atol=1e-9)


@pytest.mark.parametrize("formula", ["~ (1 | time) + s(Time)", "~ mixture + Time + (1 | time)"])
def test_coupled_coordinates_keep_the_priors(formula):
    data = jaxcr.simulate(jaxcr.Closed(), {"N": 60, "p": 0.3}, occasions=5, seed=0)
    model = jaxcr.Closed(formula, mixtures=3 if "mixture" in formula else None)
    with jax.enable_x64(True):
        space = model._bind(data).offers.marginal.space
        apart = type(space)(space.free, space.fixed)
        position = np.random.default_rng(0).normal(size=space.size)

        @jax.jit
        def errors(position):
            def uncoupled(position):
                return apart.position(space.constrain(position)[0])

            values, log_prior = space.constrain(position)
            log_jacobian = jnp.linalg.slogdet(jax.jacfwd(uncoupled)(position))[1]
            wanted = apart.constrain(uncoupled(position))[1] + log_jacobian
            return jnp.append(space.position(values) - position, log_prior - wanted)

        assert len(space.couplings) == 2
        np.testing.assert_allclose(errors(position), 0, atol=1e-8)
