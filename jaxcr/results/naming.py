"""The names and labels of a fit's draws, which all the fits of a design share."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxcr.contracts.model import Bound
from jaxcr.parameters.abundance import COUNTS
from jaxcr.results.diagnostics import scalar_names


class Naming(NamedTuple):
    variables: tuple[tuple[str, tuple[str, ...], str], ...]  # Each name, with its axes and unit
    labels: tuple[tuple[str, tuple], ...]  # Along each of those axes

    @classmethod
    def of(cls, values: Mapping[str, np.ndarray], bound: Bound) -> "Naming":
        """Abundance first, and then the parameters in the order in which the model names them."""
        counts = (name for name in values if name in COUNTS and name not in bound.order)
        names = dict.fromkeys([*counts, *(name for name in bound.order if name in values), *values])
        dims = {name: tuple(bound.dims.get(name, ())) for name in names}
        labels = {dim: tuple(bound.coords[dim]) for axes in dims.values() for dim in axes}
        variables = ((name, axes, bound.units.get(name, "")) for name, axes in dims.items())
        return cls(tuple(variables), tuple(labels.items()))

    def dataset(self, values: Mapping[str, np.ndarray]) -> xr.Dataset:
        if not values:
            return xr.Dataset()
        variables = {
            name: (
                ("chain", "draw", *dims),
                values[name].astype(np.int64)
                if name in COUNTS
                else np.require(values[name], None, "W"),
                {"units": unit} if unit else None,
            )
            for name, dims, unit in self.variables
        }
        chains, draws = next(iter(values.values())).shape[:2]
        labels = {dim: list(levels) for dim, levels in self.labels}
        return xr.Dataset(
            variables, {"chain": np.arange(chains), "draw": np.arange(draws), **labels}
        )

    @property
    def blank(self) -> xr.Dataset:
        """With no draws."""
        return _blank(self)

    @property
    def scalars(self) -> dict[str, list[str]]:
        """The rows that each name has in a summary, such as p[3]."""
        return _scalars(self)


@lru_cache(maxsize=64)
def _blank(naming: Naming) -> xr.Dataset:
    sizes = {dim: len(levels) for dim, levels in naming.labels}
    shapes = {name: (0, 0, *map(sizes.__getitem__, dims)) for name, dims, _ in naming.variables}
    return naming.dataset({name: np.zeros(shape) for name, shape in shapes.items()})


@lru_cache(maxsize=64)
def _scalars(naming: Naming) -> dict[str, list[str]]:
    return {name: scalar_names(naming.blank, name) for name, _, _ in naming.variables}
