"""Priors as users give them: distributions, text such as "Normal(0, 10)", or an expert's bounds.

Text is parsed and never run: only NumPyro's own distributions and transforms can be named.
"""

import ast
import inspect
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms
from scipy import special

from jaxcr.errors import ModelError, suggest

Prior = Any
"""A NumPyro distribution, or text that `read_prior` turns into one."""

Priors = Mapping[str, Prior]
"""The argument `priors=`, by parameter."""

Fixed = Mapping[str, Any]
"""The argument `fixed=`: for each parameter, a number or nested lists of them."""

_ATTRIBUTES = {"base_distribution": "base_dist"}
_BUILDERS = ("Binomial", "Categorical", "Geometric", "NegativeBinomial", "Truncated", "Mixture")


def write_prior(prior: Prior) -> str:
    """Text that `read_prior` turns back into the distribution, if it is one of NumPyro's."""
    if isinstance(prior, str):
        return prior
    if isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        return write_prior(prior.base_dist)
    if isinstance(prior, constraints.Constraint):
        return repr(bounds_of(prior))
    if isinstance(prior, list | tuple):
        return f"[{', '.join(map(write_prior, prior))}]"
    if isinstance(prior, dist.Distribution | transforms.Transform):
        return f"{type(prior).__name__}({', '.join(_arguments(prior))})"
    if isinstance(prior, np.ndarray | jax.Array) and np.ndim(prior):
        return write_prior(np.asarray(prior).tolist())
    if isinstance(prior, int | float | np.number | np.ndarray | jax.Array):
        return repr(float(prior)).removesuffix(".0")
    return repr(prior)


def read_prior(text: str) -> dist.Distribution:
    """A distribution from text such as "Beta(2, 2)" or "HalfNormal(scale=1)"."""
    try:
        prior = _build(ast.parse(text.strip(), mode="eval").body)
        if isinstance(prior, dist.Distribution):
            prior.validate_args()  # Not every NumPyro does so unasked.
    except ModelError:
        raise
    except Exception as error:  # NumPyro's constructors reject arguments in many ways.
        raise ModelError(f"Cannot read the prior {text!r}: {error}") from None
    if not isinstance(prior, dist.Distribution):
        raise ModelError(f"The prior {text!r} is not a distribution, such as Normal(0, 10).")
    return prior


def as_distribution(name: str, prior: Prior) -> dist.Distribution:
    """The prior that a user gave, checked, and with float64 NumPy arrays as its leaves."""
    if isinstance(prior, str):
        prior = _read_once(prior)
    if not isinstance(prior, dist.Distribution):
        raise ModelError(
            f"The prior for {name} must be a NumPyro distribution, such as "
            f"numpyro.distributions.Normal(0, 10), not {prior!r}. A known value goes in fixed=."
        )
    return jax.tree.map(lambda leaf: np.array(leaf, dtype=float), prior)


@lru_cache(maxsize=256)
def _read_once(text: str) -> dist.Distribution:
    with jax.enable_x64(True):
        return read_prior(text)


@jax.jit
def log_prob(prior: dist.Distribution, values: np.ndarray) -> jax.Array:
    """For the host, as one program in place of one for each operation."""
    return prior.log_prob(values)


def bounds_of(support: constraints.Constraint) -> tuple[Any, Any]:
    """The least and greatest value of a support, infinite where there is none."""
    support = getattr(support, "base_constraint", support)
    ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    low, high = (np.asarray(end, dtype=float).tolist() for end in ends)
    return low, high


def _arguments(prior: Any) -> list[str]:
    texts, by_place = [], True
    for name, argument in inspect.signature(type(prior)).parameters.items():
        value = getattr(prior, _ATTRIBUTES.get(name, name), None)
        if name == "validate_args" or value is None or (name == "domain" and _is_real(value)):
            by_place = False
            continue
        named = not by_place or argument.kind is argument.KEYWORD_ONLY
        texts.append((f"{name}=" if named else "") + write_prior(value))
    return texts


def _is_real(support: constraints.Constraint) -> bool:
    return bounds_of(support) == (-np.inf, np.inf)


def _build(node: ast.expr) -> Any:
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("dist"), name), arguments, keywords):
            named = {str(keyword.arg): _build(keyword.value) for keyword in keywords}
            return _constructor(name)(*map(_build, arguments), **named)
        case ast.List(items):
            values = [_build(item) for item in items]
            nested = any(isinstance(item, ast.Call) for item in items)
            return values if nested else np.array(values) if values else ()
        case ast.Tuple([low, high]):
            return constraint(_build(low), _build(high))
        case ast.UnaryOp(ast.USub(), operand):
            return -_build(operand)
        case ast.Name("inf"):
            return np.inf
        case ast.Constant(int() | float() as number):
            return number
    raise ValueError(f"{ast.unparse(node)!r} is neither a number nor a distribution")


def constraint(low: Any, high: Any) -> constraints.Constraint:
    """The support between two ends, either of which may be infinite."""
    below, above = np.isfinite(low).all(), np.isfinite(high).all()
    if below and above:
        return constraints.interval(low, high)
    if below or above:
        return constraints.greater_than(low) if below else constraints.less_than(high)
    return constraints.real


def _constructor(name: str) -> Any:
    known = {
        key: value
        for module, base in ((dist, dist.Distribution), (transforms, transforms.Transform))
        for key, value in vars(module).items()
        if (isinstance(value, type) and issubclass(value, base)) or key.startswith(_BUILDERS)
    }
    if name not in known:
        hint = suggest(name, known).partition("Choose")[0]
        raise ModelError(f"NumPyro has no distribution called {name!r}. {hint}".strip())
    return known[name]


def beta_prior(mean: float, interval: tuple[float, float]) -> dist.Beta:
    """The Beta distribution with this mean that gives `interval` a probability of 95%.

    A Beta has only two parameters, so the two tails are in general unequal.

    Args:
        mean: Your best guess at a chance.
        interval: The least and the greatest values that you find plausible.

    Returns:
        A NumPyro distribution, for `priors=`.

    Example:
        >>> jaxcr.Closed(priors={"p": jaxcr.beta_prior(0.3, (0.1, 0.5))})
    """
    try:
        low, high = map(float, interval)
        ordered = 0 <= low < float(mean) < high <= 1 and high - low < 1
    except (TypeError, ValueError):
        ordered = False
    if not ordered:
        raise ModelError(
            "beta_prior needs a mean inside an interval that is inside 0 to 1, as in "
            f"beta_prior(0.3, (0.1, 0.5)); not {mean!r} and {interval!r}."
        )

    def surplus(log_size: np.ndarray) -> np.ndarray:
        a, b = np.exp(log_size) * mean, np.exp(log_size) * (1 - mean)
        return special.betainc(a, b, high) - special.betainc(a, b, low) - 0.95

    # A U-shaped Beta can meet the condition too, so take the last crossing.
    grid = np.linspace(-5, 30, 351)
    short = np.flatnonzero(surplus(grid) < 0)
    if not len(short) or short[-1] + 1 == len(grid):
        raise ModelError(f"No Beta with the mean {mean} gives {interval} a probability of 95%.")
    from scipy.optimize import brentq  # Slow to import, and seldom needed.

    size = np.exp(brentq(surplus, *grid[short[-1] :][:2]))
    return dist.Beta(float(f"{size * mean:.5g}"), float(f"{size * (1 - mean):.5g}"))
