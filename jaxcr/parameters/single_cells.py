"""Single cells of a parameter that the user has fixed or given a prior, such as p[3].

Such a cell leaves its formula and has a coefficient of its own, as a fixed real parameter does in
MARK. The formula then describes the other cells.
"""

import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxcr.errors import ModelError, suggest
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.links import Link, from_link, to_link
from jaxcr.parameters.space import Declaration
from jaxcr.parameters.terms import Scaling, TermMap


def named_cells(
    name: str, axes: Mapping[str, Sequence], given: Collection[str]
) -> dict[str, Bool[np.ndarray, "*grid"]]:
    """The cells that each of these names means, if it is of this parameter. * is any label."""
    keys = [key for key in given if re.fullmatch(rf"{re.escape(name)} *\[.*\]", str(key))]
    if not keys:
        return {}
    cells = [", ".join(map(str, cell)) for cell in itertools.product(*axes.values())]
    found, taken = {}, np.zeros(len(cells), dtype=bool)
    for key in sorted(keys):
        labels = [label.strip() for label in key.partition("[")[2][:-1].split(",")]
        pattern = " *, *".join("[^,]*" if x in ("*", ":") else re.escape(x) for x in labels)
        is_meant = np.array([bool(axes and re.fullmatch(pattern, cell)) for cell in cells])
        if not is_meant.any():
            hint = suggest(key, [f"{name}[{cell}]" for cell in cells]) if axes else ""
            raise ModelError(
                f"There is no {key}: {name} varies by {', '.join(axes) or 'nothing'}. A cell is "
                f"named as in the summary, and what tells it apart must be in the formula. {hint}"
            )
        if (is_meant & taken).any():
            raise ModelError(f"{name}[{cells[np.argmax(is_meant & taken)]}] is set twice.")
        found[key], taken = is_meant.reshape(*map(len, axes.values())), taken | is_meant
    return found


@pytree
class Linked:
    sources: tuple[str, ...] = static()
    link: str = static()
    name: str = static()
    free: tuple[int, ...] = static()  # The columns of those that are not fixed.

    def __call__(self, values: Values) -> Float[Array, " columns"]:
        return to_link(self.link, jnp.stack([values[name] for name in self.sources]))

    def draws(self, coefficients: Float[Array, "... columns"]) -> Values:
        return {self.name: coefficients[..., np.array(self.free)]} if self.free else {}


@dataclass(frozen=True)
class OwnCells:
    """Those with priors are reported on the link's scale too, under a name such as phi_logit."""

    name: str
    start: int
    link: Link
    axes: tuple[str, ...]
    cells: Mapping[str, np.ndarray]  # As `named_cells` gives them.
    fixed: Collection[str]

    @property
    def end(self) -> int:
        return self.start + len(self.cells)

    @property
    def names(self) -> list[str]:
        return list(self.cells)

    @property
    def labels(self) -> Mapping[str, list[str] | None]:
        inside = [key.partition("[")[2][:-1] for key in self._free]
        return {self._drawn: inside} if inside else {}

    def members(self, cells: Values, size: int) -> Bool[np.ndarray, "size cells"]:
        """From the places of levels. Without each of its axes', no row is in a cell."""
        if not self.cells or not set(self.axes) <= cells.keys():
            return np.zeros((size, len(self.cells)), dtype=bool)
        index = tuple(np.broadcast_to(cells[axis], size).astype(int) for axis in self.axes)
        is_known = np.min(index, axis=0) >= 0
        return np.transpose([is_known & is_meant[index] for is_meant in self.cells.values()])

    def declare(
        self, scaling: Scaling, priors: Collection[str], fixed: Collection[str]
    ) -> tuple[list[Declaration], TermMap]:
        link, guess = self.link.name, np.array(from_link(self.link.name, scaling.level, np))
        high = 1 if link == "logit" else np.inf
        declared = [
            Declaration(key, guess, self.link.prior, low=0, high=high, ends=link == "logit")
            for key in self.cells
        ]
        free = tuple(self.start + self.names.index(key) for key in self._free)
        return declared, Linked(tuple(self.cells), link, self._drawn, free)

    def vector(
        self, values: Values, lead: tuple[int, ...], xp: ModuleType = np
    ) -> Float[Array, "... columns"]:
        each = [
            to_link(self.link.name, xp.asarray(values[key], float), xp)
            if key in values
            else values[self._drawn][..., self._free.index(key)]
            for key in self.cells
        ]
        return xp.stack([xp.broadcast_to(part, lead) for part in each], axis=-1)

    def sources(self, term_map: TermMap, values: Values, count: int) -> Values:
        real = from_link(self.link.name, self.vector(values, (count,)), np)
        return dict(zip(self.cells, real.T, strict=True))

    @cached_property
    def _free(self) -> list[str]:
        return [key for key in self.cells if key not in self.fixed]

    @property
    def _drawn(self) -> str:
        return f"{self.name}_{self.link.name}"
