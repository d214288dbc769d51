import numpy as np
import pytest

import jaxcr
from jaxcr.parameters.formula import parse_formula
from jaxcr.parameters.matrix import Design, linear_predictor


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("~ x", lambda x, f, t: [1, x]),
        ("0 + f", lambda x, f, t: [f == 0, f == 1, f == 2]),
        ("~ f * x", lambda x, f, t: [1, f == 1, f == 2, x, (f == 1) * x, (f == 2) * x]),
        ("~ x + I((x + 1)^2) + Time:log(x)", lambda x, f, t: [1, x, (x + 1) ** 2, t * np.log(x)]),
        ("~ I(x**.75) + I(x^10)", lambda x, f, t: [1, x**0.75, x**10]),
        ("~ 0 + I(x**-.5)", lambda x, f, t: [x**-0.5]),
        ("~ `x` - 1 + I(-`x` / 2)", lambda x, f, t: [x, -x / 2]),
    ],
)
def test_design_rows(text, wanted):
    x, f, t = np.array([0.5, 2.0, 3.0]), np.array([0, 1, 2]), np.array([4.0, 5.0, 6.0])
    design = Design(parse_formula(text), {"f": ["a", "b", "c"]}, {"x"})
    basis = design.basis({"f": f, "Time": t}, 3)
    found = linear_predictor(basis.transpose(2, 0, 1), design.monomials, {"x": x}, np)
    np.testing.assert_allclose(found, np.broadcast_arrays(*wanted(x, f, t)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x", "right-hand side"),
        ("~", "right-hand side"),
        ("~ x +", "Cannot read"),
        ("~ 0", "no terms"),
        ("~ mass | id", "term of its own"),
        ("~ scale(x)", "standardises"),
        ("~ (a + b + c) ** 99", "too large"),
        ("~ x ^ .75", r"inside I\(\)"),
        (3, "is text"),
    ],
)
def test_bad_formulas(text, message):
    with pytest.raises(jaxcr.ModelError, match=message):
        jaxcr.Closed(text)


@pytest.mark.parametrize(
    "form", ["~ I(open('{}', 'w'))", "~ {{open('{}', 'w')}}", "~ open('{}', 'w')"]
)
def test_a_formula_is_never_run(form, tmp_path):
    with pytest.raises(jaxcr.ModelError, match="Cannot use"):
        jaxcr.Closed(form.format(tmp_path / "made"))
    assert not list(tmp_path.iterdir())
