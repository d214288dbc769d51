"""Named parameters with their priors, and the flat vector of free numbers that samplers move."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from jaxcr.errors import ModelError, suggest
from jaxcr.parameters.arrays import Array, Values, hosted, pytree, static
from jaxcr.parameters.couplings import Coupling, Ordering
from jaxcr.parameters.priors import (
    Fixed,
    Priors,
    as_distribution,
    bounds_of,
    constraint,
    write_prior,
)

_LOGIT_SD = 1.8  # Of a uniform share.


class Declaration(NamedTuple):
    """What a model says about one of its parameters, before the user has a say."""

    name: str
    guess: np.ndarray  # A plausible value. Its shape is the parameter's.
    default: Callable[..., dist.Distribution]  # Its prior, which is slow to make if unwanted.
    low: float = -np.inf
    high: float = np.inf
    simplex: bool = False
    # For an sd that may be near zero. It is then sampled as it is above this value, and in logs
    # only below: in logs throughout, it would have a long, thin tail that proposals miss.
    knee: float = 0.0
    remark: str = ""  # Follows the default prior in a report.
    scaled: bool = False  # Whether the default prior depends on the data.
    ends: bool = False  # Whether a fixed or true value may be `low` or `high` itself.
    usually: Any = None  # Its true value in a simulation, unless the user gives one.
    coupling: Coupling | None = None  # It holds only if the user's priors and values let it.
    # The square map to some cells' logits, from it and the parameters that follow it.
    to_cells: np.ndarray | None = None


class _Sticks(transforms.StickBreakingTransform):
    """NumPyro's Jacobian stops falling where a share underflows, and a climb can end there."""

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        left = np.arange(x.shape[-1], 0, -1)
        logits = x - np.log(left)
        return jnp.sum(jax.nn.log_sigmoid(logits) + left * jax.nn.log_sigmoid(-logits), axis=-1)


@pytree
class FreeParameter:
    prior: dist.Distribution
    transform: transforms.Transform  # From free numbers to the value.
    guess: Array
    name: str = static()
    declared: Declaration = hosted()

    @property
    def free_shape(self) -> tuple[int, ...]:
        return self.transform.inverse_shape(np.shape(self.guess))

    @property
    def is_simplex(self) -> bool:
        return isinstance(self.transform, transforms.StickBreakingTransform)

    @property
    def is_proper(self) -> bool:
        return not re.search("Improper|Masked", write_prior(self.prior))

    def prior_extent(self) -> tuple[np.ndarray | float | None, np.ndarray | float | None]:
        """A rough centre and sd of its free numbers under the prior; None where not plain."""
        prior, declared = self.prior, self.declared
        own_low, own_high = bounds_of(prior.support)
        ends = np.maximum(own_low, declared.low), np.minimum(own_high, declared.high)
        bounds = sum(np.isfinite(end).all() for end in ends)
        if declared.simplex or bounds == 2:
            return 0.0, _LOGIT_SD
        if bounds == 1:  # Its free numbers are logs, unless it has a knee.
            return None, None if declared.knee else 1.0
        while isinstance(prior, dist.ExpandedDistribution | dist.Independent):
            prior = prior.base_dist
        if prior.event_dim or not {"loc", "scale"} <= set(prior.arg_constraints):
            return None, None
        return prior.loc, prior.scale

    def log_mass(self) -> float:
        """Of the prior within the parameter's range, to which it is cut. On the host."""
        (own_low, own_high), declared = bounds_of(self.prior.support), self.declared
        below, above = np.less(own_low, declared.low), np.greater(own_high, declared.high)
        if declared.simplex or not self.is_proper or not (below.any() or above.any()):
            return 0.0
        try:
            high = np.where(above, self.prior.cdf(declared.high), 1) if above.any() else 1
            low = np.where(below, self.prior.cdf(declared.low), 0) if below.any() else 0
        except NotImplementedError:
            raise ModelError(
                f"The prior for {self.name} is cut to its range, and how much of it is left is "
                f"unknown. Give one that lies within {declared.low:g} to {declared.high:g}."
            ) from None
        return float(np.log(high - low + np.zeros(np.shape(self.guess))).sum())


@pytree
class Space:
    """The map from a position, which is unconstrained and flat, to named values."""

    free: tuple[FreeParameter, ...]
    fixed: Values
    couplings: tuple[Coupling, ...] = ()

    @property
    def size(self) -> int:
        """A position's length. If all is fixed it holds one idle normal, so it is never empty."""
        return max(self._ends[-1], 1)

    def start(self) -> Array:
        """The position of the guesses."""
        free = {p.name: p.transform.inv(jnp.asarray(p.guess)) for p in self.free}
        for coupling in self.couplings:
            free = coupling.at_first(free)
        return _joined(free)

    def prior_extent(
        self, centres: np.ndarray, widths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A rough centre and sd of each number in a position under the priors, on the host.

        Where a prior does not show them, they are those given.
        """
        centres, widths, ends = centres.copy(), widths.copy(), self._ends
        for parameter, start, end in zip(self.free, ends, ends[1:], strict=False):
            centre, width = parameter.prior_extent()
            for whole, part in (centres, centre), (widths, width):
                if part is not None:
                    whole[start:end] = np.broadcast_to(part, parameter.free_shape).ravel()
        return centres, widths

    def to_cells(self) -> np.ndarray:
        """The linear map from a position to the cells' logits, where it holds their contrasts."""
        matrix = np.eye(self.size)
        for parameter, start in zip(self.free, self._ends, strict=False):
            if (block := parameter.declared.to_cells) is not None:
                matrix[start : start + len(block), start : start + len(block)] = block
        return matrix

    def constrain(self, position: Array) -> tuple[Values, Array]:
        """Every parameter's value, and the position's log prior density with its Jacobian."""
        values, ends = dict(self.fixed), self._ends
        log_prior = -0.5 * jnp.sum(position[ends[-1] :] ** 2 + math.log(2 * math.pi))
        spans = zip(self.free, pairwise(ends), strict=True)
        free = {
            parameter.name: position[slice(*span)].reshape(parameter.free_shape)
            for parameter, span in spans
        }
        maps = {parameter.name: parameter.transform for parameter in self.free}

        def value_of(name: str) -> Array:
            return self.fixed[name] if name in self.fixed else maps[name](free[name])

        for coupling in self.couplings:
            free, log_jacobian = coupling.applied(free, value_of)
            log_prior += log_jacobian
        for parameter in self.free:
            value = values[parameter.name] = value_of(parameter.name)
            log_prior += jnp.sum(parameter.prior.log_prob(value))
            log_prior += jnp.sum(
                parameter.transform.log_abs_det_jacobian(free[parameter.name], value)
            )
        return values, log_prior

    def position(self, values: Values) -> Array:
        """The inverse of `constrain`. A value at an end of its range is moved just inside."""
        free = self._uncoupled(values)
        for coupling in reversed(self.couplings):
            free = coupling.undone(free, (self.fixed | values).__getitem__)
        return _joined(free)

    def is_ordered(self, values: Values) -> Array:
        """Whether these values have the classes of any mixture in order. No others are sampled."""
        free = self._uncoupled(values)
        orders = [coupling for coupling in self.couplings if isinstance(coupling, Ordering)]
        return jnp.all(jnp.array([jnp.all(order.between(free) > 0) for order in orders]))

    def _uncoupled(self, values: Values) -> Values:
        free = {
            p.name: p.transform.inv(values[p.name].clip(1e-14 if p.is_simplex else None))
            for p in self.free
        }
        return {name: jnp.nan_to_num(x, posinf=35, neginf=-35) for name, x in free.items()}

    def positions(self, values: Values) -> np.ndarray:
        """The same for values along one leading axis, on the host."""
        count = len(next(iter(values.values())))
        free = {parameter.name: values[parameter.name] for parameter in self.free}
        return np.array(_positions(self, free, count))

    def only(self, names: Collection[str]) -> "Space":
        fixed = {name: value for name, value in self.fixed.items() if name in names}
        couplings = tuple(
            coupling for coupling in self.couplings if set(coupling.names) <= set(names)
        )
        return Space(tuple(p for p in self.free if p.name in names), fixed, couplings)

    def renamed(self, new: Callable[[str], str]) -> "Space":
        free = tuple(replace(parameter, name=new(parameter.name)) for parameter in self.free)
        couplings = tuple(coupling.renamed(new) for coupling in self.couplings)
        return Space(free, {new(name): x for name, x in self.fixed.items()}, couplings)

    def indices_of(self, names: Collection[str]) -> list[int]:
        """Of these parameters' numbers in a position."""
        spans = zip(self.free, pairwise(self._ends), strict=True)
        return [
            place for parameter, span in spans if parameter.name in names for place in range(*span)
        ]

    def blocks(self, groups: Sequence[Sequence[str]]) -> tuple[tuple[int, ...], ...]:
        """Places in a position: one block for each group of names, and one for each other name."""
        blocks: dict[object, tuple[int, ...]] = {}
        ends = self._ends
        for parameter, start, end in zip(self.free, ends, ends[1:], strict=False):
            key = next((tuple(g) for g in groups if parameter.name in g), parameter.name)
            blocks[key] = (*blocks.get(key, ()), *range(start, end))
        return tuple(blocks.values()) or ((0,),)

    @cached_property
    def _ends(self) -> list[int]:
        return [0, *accumulate(math.prod(p.free_shape) for p in self.free)]


@partial(jax.jit, static_argnums=2)
def _positions(space: Space, values: Values, count: int) -> Array:
    return jax.vmap(space.position, axis_size=count)(values)


def _joined(free: Values) -> Array:
    return jnp.concatenate([x.ravel() for x in free.values()]) if free else jnp.zeros(1)


def build_space(
    declarations: Sequence[Declaration], priors: Priors, fixed: Fixed
) -> tuple[Space, dict[str, str]]:
    """Apply the user's priors and fixed values. Also gives the words for each parameter's prior."""
    free, values, words = [], {}, {}
    for declared in declarations:
        name = declared.name
        if name in words:
            raise ModelError(f"Two parameters would be called {name}. Rename a column.")
        if name in fixed:
            values[name] = checked_value(declared, fixed[name], "The fixed value")
            words[name] = f"fixed at {write_prior(values[name])}"
            continue
        prior = priors[name] if name in priors else declared.default(validate_args=False)
        prior = as_distribution(name, prior)
        parameter, cut = _parameter(declared, prior)
        free.append(parameter)
        text = write_prior(prior)
        # A default such as the log of a length has endless digits.
        short = re.sub(r"(\d\.\d{4})\d{8,}", r"\1", text) + declared.remark
        words[name] = text + cut if name in priors else short
    couplings = [
        declaration.coupling
        for declaration in declarations
        if declaration.coupling and _holds(declaration.coupling, free)
    ]
    couplings.sort(key=lambda coupling: not isinstance(coupling, Ordering))
    words = {name: text for name, text in words.items() if not name.startswith("_")}
    return Space(tuple(free), values, tuple(couplings)), words


def _holds(coupling: Coupling, free: Sequence[FreeParameter]) -> bool:
    """An order gives way to a value, a bound or a prior by which the user tells classes apart."""
    named = {parameter.name: parameter for parameter in free}
    if not set(coupling.names) <= named.keys():
        return False
    if not isinstance(coupling, Ordering):
        return True
    centres = []
    for parameter in (named[name] for name in coupling.names):
        (low, high), centre = bounds_of(parameter.prior.support), parameter.prior_extent()[0]
        is_cut = np.any(
            np.greater(low, parameter.declared.low) | np.less(high, parameter.declared.high)
        )
        if is_cut or (parameter.declared.low == 0 and parameter.prior.shape()):
            return False
        centres.append(
            np.broadcast_to(0.0 if centre is None else centre, parameter.free_shape).ravel()
        )
    return bool(np.all(coupling.gaps @ np.concatenate(centres) > -1e-9))


def check_names(argument: str, given: Mapping[str, object], known: Sequence[str]) -> None:
    """Refuse a name that is no parameter of the model."""
    for name in given:
        if name not in known:
            raise ModelError(
                f"{argument} names {name!r}, which this model does not have. {suggest(name, known)}"
            )


def checked_value(declared: Declaration, value: Any, role: str) -> np.ndarray:
    """A value that the user gave for a parameter, in the parameter's shape."""
    shape = declared.guess.shape
    try:
        array = np.broadcast_to(np.asarray(value, dtype=float), shape).copy()
    except (TypeError, ValueError):
        wanted = f"one number, or numbers in the shape {shape}" if shape else "one number"
        raise ModelError(f"{role} of {declared.name} must be {wanted}, not {value!r}.") from None
    below = np.less_equal if declared.ends else np.less
    if not (below(declared.low, array) & below(array, declared.high)).all():
        limits = (
            "strictly " if not declared.ends else ""
        ) + f"between {declared.low:g} and {declared.high:g}"
        raise ModelError(f"{role} of {declared.name} must lie {limits}, not {value!r}.")
    if declared.simplex and not np.allclose(array.sum(axis=-1), 1):
        raise ModelError(f"{role} of {declared.name} must sum to 1, not {value!r}.")
    return array


def _parameter(declared: Declaration, prior: dist.Distribution) -> tuple[FreeParameter, str]:
    """The parameter on the overlap of its own range and its prior's, and words for any cut."""
    name, shape = declared.name, declared.guess.shape
    complaint = f"The prior for {name}, {write_prior(prior)},"
    if prior.support.is_discrete:
        raise ModelError(f"{complaint} is discrete, but {name} is continuous.")
    if (
        not _fits(prior.shape(), shape)
        or prior.event_shape != shape[len(shape) - prior.event_dim :]
    ):
        raise ModelError(f"{complaint} has the shape {prior.shape()}, but {name} has {shape}.")
    if declared.simplex != isinstance(prior.support, type(constraints.simplex)):
        raise ModelError(f"{complaint} must {'' if declared.simplex else 'not '}be a Dirichlet.")
    if declared.simplex:
        return FreeParameter(prior, _Sticks(), declared.guess, name, declared), ""
    own_low, own_high = bounds_of(prior.support)
    low, high = np.maximum(own_low, declared.low), np.minimum(own_high, declared.high)
    if not (low < high).all():
        raise ModelError(f"{complaint} lies outside {declared.low:g} to {declared.high:g}.")
    cut = (low > own_low).any() or (high < own_high).any()
    words = f", restricted to {declared.low:g} to {declared.high:g}" if cut else ""
    transform = transforms.biject_to(constraint(low, high))
    if declared.knee and np.isinf(high).all():
        parts = [transforms.SoftplusTransform(), transforms.AffineTransform(low, declared.knee)]
        transform = transforms.ComposeTransform(parts)
    return FreeParameter(
        prior, transform, _inside(declared.guess, low, high), name, declared
    ), words


def _fits(shape: tuple[int, ...], into: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], into[::-1], strict=False)
    return len(shape) <= len(into) and all(a in (1, b) for a, b in pairs)


def _inside(guess: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    margin = np.where(np.isfinite(high - low), 0.1 * (high - low), np.abs(guess) + 1)
    with np.errstate(invalid="ignore"):
        return np.where(guess <= low, low + margin, np.where(guess >= high, high - margin, guess))


def rounded(number: float, scale: float) -> float:
    """A hyperparameter to the third figure of `scale`, so that a report can give it exactly."""
    return round(float(number), 2 - math.floor(math.log10(scale)))
