"""A penalised smooth of one number or two: a thin-plate spline on a few knots.

It is a straight line, which is among the fixed effects, plus a wiggle whose coefficients are normal
(Wood 2003; Crainiceanu, Ruppert and Wand 2005). Their sd is that of the wiggle itself, on the
link's scale. Beyond the outer knots the curve goes on straight, as it must for animals never seen.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space

from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.couplings import Centring
from jaxcr.parameters.expressions import Expression
from jaxcr.parameters.formula import SmoothTerm
from jaxcr.parameters.matrix import Monomial
from jaxcr.parameters.random_effects import Penalised
from jaxcr.parameters.terms import Scaling

_KNOTS = {1: 10, 2: 20}  # By default, for one number and for two.


@dataclass(frozen=True)
class Smooth(Penalised):
    """Attributes:
    observed: The values of each variable, over which the knots are spread.
    individual: The numbers that animals carry.
    """

    term: SmoothTerm
    observed: Mapping[str, np.ndarray]
    individual: Collection[str]

    def __post_init__(self) -> None:
        names = [name for factor in self.term.factors for name in factor.variables]
        if not set(names) <= set(self.observed):
            raise ModelError(f"{self.term.name} needs numbers whose values are known.")
        if len({(name in self.individual, np.size(self.observed[name])) for name in names}) > 1:
            raise ModelError(f"In {self.term.name}, both numbers must be of the same things.")
        if len(self._knots) < len(self.term.factors) + 3:
            raise ModelError(f"{self.term.name} has too few distinct values for a smooth.")

    @cached_property
    def levels(self) -> list[str]:
        """The smoothest part of the wiggle comes first."""
        return [str(k + 1) for k in range(self._weights.shape[1])]

    @property
    def monomials(self) -> tuple[Monomial, ...]:
        return tuple((radial,) for radial in self._radial) if self._is_individual else ()

    @property
    def remark(self) -> str:
        return f", for its departure from a straight line, on {len(self._knots)} knots"

    def columns(
        self, cells: Values, fixed_basis: np.ndarray, monomials: tuple[Monomial, ...]
    ) -> np.ndarray:
        basis = np.zeros((len(fixed_basis), len(monomials), len(self.levels)))
        basis[:, 0] = self._weights[0]
        for part, weights in zip(
            (*self.term.factors, *self._radial), self._weights[1:], strict=True
        ):
            if self._is_individual:
                basis[:, monomials.index((part,))] += weights
            else:
                basis[:, 0] += np.reshape(part.evaluate(cells, np), (-1, 1)) * weights
        return basis

    def centring(self, scaling: Scaling) -> Centring:
        squares = np.sum(scaling.sample[:, self.start : self.end - 1] ** 2, axis=0)
        return Centring(scaling.information * squares, {}, f"_{self.effect}", self.sd, False)

    @property
    def _is_individual(self) -> bool:
        return self.term.factors[0].variables[0] in self.individual

    @cached_property
    def _knots(self) -> Float[np.ndarray, "knots numbers"]:
        """Evenly among the distinct values; for two numbers, each the farthest from the rest."""
        with np.errstate(all="ignore"):
            values = [np.ravel(factor.evaluate(self.observed, np)) for factor in self.term.factors]
        points = np.transpose(values)[np.isfinite(values).all(axis=0)]
        points = np.unique(points, axis=0)
        count = min(self.term.knots or _KNOTS[len(values)], len(points))
        if len(values) == 1:
            return points[np.linspace(0, len(points) - 1, count).round().astype(int)]
        scaled, chosen = points / (points.std(axis=0) + 1e-300), [0]
        nearest = np.full(len(points), np.inf)
        while len(chosen) < count:
            nearest = np.minimum(nearest, np.linalg.norm(scaled - scaled[chosen[-1]], axis=1))
            chosen.append(int(np.argmax(nearest)))
        return points[chosen]

    @cached_property
    def _radial(self) -> list[Expression]:
        """For each knot, r^3 in one dimension and r^2 log r^2 in two, with r in the knots' sd."""

        def radial(knot: np.ndarray) -> Expression:
            each = zip(self.term.factors, knot, self._knots.std(axis=0), strict=True)
            offsets = [_of("Div", _of("Sub", values, at), sd) for values, at, sd in each]
            if len(offsets) == 1:
                return _of("Pow", _of("abs", offsets[0]), 3)
            squared = reduce(lambda x, y: _of("Add", x, _of("Pow", y, 2)), offsets, _number(1e-12))
            return _of("Mult", squared, _of("log", squared))

        return list(map(radial, self._knots))

    @cached_property
    def _weights(self) -> Float[np.ndarray, "parts effects"]:
        """Of 1, each number and each radial function, in each of the wiggle's columns."""
        knots, sds = self._knots, self._knots.std(axis=0)
        squared = np.sum(((knots[:, None] - knots) / sds) ** 2, axis=-1) + 1e-12
        radial = squared**1.5 if knots.shape[1] == 1 else squared * np.log(squared)
        lines = np.column_stack([np.ones(len(knots)), (knots - knots.mean(axis=0)) / sds])
        free = null_space(lines.T)
        roughness, axes = np.linalg.eigh(free.T @ radial @ free)
        weights = (free @ axes / np.sqrt(np.maximum(roughness, 1e-9)))[:, ::-1]
        weights *= np.where(weights[0] < 0, -1, 1)  # The same on every machine.
        trends = np.linalg.lstsq(lines, radial @ weights)[0]
        wiggles = radial @ weights - lines @ trends
        slopes = trends[1:] / sds[:, None]
        parts = np.vstack([knots.mean(axis=0) @ slopes - trends[0], -slopes, weights])
        return parts / np.sqrt(np.sum(wiggles**2) / len(knots))


def _of(kind: str, *arguments: Expression | float) -> Expression:
    return Expression(
        kind, tuple(x if isinstance(x, Expression) else _number(x) for x in arguments)
    )


def _number(value: float) -> Expression:
    return Expression("number", (value if isinstance(value, int) else float(value),))
