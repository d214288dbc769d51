"""What is reported beside the rates: a process's `DerivedRate` values, and overall survival."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcr.errors import ModelError
from jaxcr.hmm.design_data import Grid
from jaxcr.hmm.process import DerivedRate
from jaxcr.parameters.arrays import Array, pytree, static
from jaxcr.parameters.design_data import cell_index, grid_shape

_ALONG_A_LIFE = "time", "age", "cohort", "transient"


@pytree
class Report:
    """A function of some cells of some rates."""

    cells: tuple[Array, ...]  # Of each rate, in a shape that they share.
    lengths: tuple[Array, ...]  # The power to which each is raised.
    name: str = static()
    rates: tuple[str, ...] = static()
    function: Callable[..., Array] = static()
    more: tuple[Array, ...] = ()  # Its further arguments

    def __call__(self, *tables: Array) -> Array:
        each = zip(tables, self.cells, self.lengths, strict=True)
        rates = (jnp.ravel(table)[cells] ** length for table, cells, length in each)
        return self.function(*rates, *self.more)


class Labelled(NamedTuple):
    report: Report
    axes: dict[str, list]


def cell_by_cell(derived: DerivedRate, grids: Mapping[str, Grid], survival: str) -> Labelled:
    """It varies with all that any of its rates does."""
    of_rates = [grids[name] for name in derived.rates]
    axes = {name: levels for grid in of_rates for name, levels in grid.axes.items()}
    gaps = np.ones(1) if derived.is_per_unit else np.diff(of_rates[0].clock)
    if np.ptp(gaps):
        axes["time"] = list(of_rates[0].occasions[:-1])
    along = dict(zip(axes, np.indices(grid_shape(axes)), strict=True))
    length = np.asarray(gaps[along["time"] if np.ptp(gaps) else 0])
    report = Report(
        cells=tuple(
            cell_index(grid.axes, along) + np.zeros(grid_shape(axes), int) for grid in of_rates
        ),
        lengths=tuple(length if grid.name == survival else np.ones(()) for grid in of_rates),
        name=derived.name,
        rates=derived.rates,
        function=derived.function,
    )
    return Labelled(report, {"interval" if k == "time" else k: x for k, x in axes.items()})


def running(derived: DerivedRate, grids: Mapping[str, Grid], moves: np.ndarray) -> Labelled:
    """For each period, and for all else that any of its rates varies with."""
    of_rates = [grids[name] for name in derived.rates]
    axes = {
        name: levels for grid in of_rates for name, levels in grid.axes.items() if name != "time"
    }
    along = dict(zip([*axes, "time"], np.indices((*grid_shape(axes), len(moves))), strict=True))
    cells = tuple(cell_index(grid.axes, along) + 0 * along["time"] for grid in of_rates)
    powers = (np.ones(()),) * len(of_rates)
    report = Report(cells, powers, derived.name, derived.rates, derived.function, (moves,))
    return Labelled(report, axes | {"period": list(of_rates[0].occasions)})


def overall(grid: Grid, intervals: int) -> Labelled:
    """Survival over so many intervals, from the least age and from each occasion that leaves room.

    With 0, it is over the whole study.
    """
    gaps, name = np.diff(grid.clock), f"{grid.name}_overall"
    steps = np.arange(intervals or len(gaps))
    axes = {axis: levels for axis, levels in grid.axes.items() if axis not in _ALONG_A_LIFE}
    if intervals and {"time", "cohort"} & set(grid.axes):
        if intervals > len(gaps):
            raise ModelError(
                f"{grid.name} changes over the study, whose {len(gaps)} intervals are too few for "
                f"{name} to span {intervals}."
            )
        axes["start"] = list(grid.occasions[: len(gaps) - intervals + 1])
    *indices, age = np.indices((*grid_shape(axes), len(steps)))
    along = dict(zip(axes, indices, strict=True))
    start = along.get("start", 0 * age)
    along |= {"time": start + age, "cohort": start, "age": age, "transient": 1 * (age == 0)}
    lengths = gaps[(start + age).clip(max=len(gaps) - 1)]
    report = Report(
        (cell_index(grid.axes, along) + 0 * age,), (lengths,), name, (grid.name,), _product
    )
    return Labelled(report, axes)


def _product(chances: Array) -> Array:
    return jnp.prod(chances, axis=-1)
