"""Distances to the animals or groups that were seen from transects."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from jaxcr.data.columns import MISSING, frame_of, read_covariates, read_numbers
from jaxcr.data.describing import describe_column, described, headline
from jaxcr.data.sources import Source, open_table
from jaxcr.data.table import Table
from jaxcr.data.units import checked_unit
from jaxcr.errors import DataError, listed


@dataclass(frozen=True, eq=False, repr=False)
class Distances:
    """Detections along lines or around points. Print them to see how the file was understood.

    Attributes:
        distances: One for each detection, in `unit`.
        covariates: A row for each detection. A column `size` holds the animals in each group.
        effort: The lines' total length in `effort_unit`, or the number of visits to points.
    """

    distances: np.ndarray
    covariates: pd.DataFrame
    unit: str
    effort: float | None
    effort_unit: str
    _source: str
    _lines: np.ndarray
    _notes: tuple[str, ...]
    _problems: dict[str, str]  # Why a covariate cannot be used.

    def __repr__(self) -> str:
        effort = self.effort and f"{self.effort:,.6g} ({self.effort_unit} of line, or points)"
        facts = [
            (f"distances ({self.unit})", describe_column(pd.Series(self.distances))),
            ("effort", effort or "not given, so there will be no density"),
            *(("covariate", f"{k}: {describe_column(x)}") for k, x in self.covariates.items()),
            *(("unusable", problem) for problem in self._problems.values()),
            *(("note", note) for note in self._notes),
        ]
        return described(self._headline, facts)

    @property
    def _headline(self) -> str:
        return headline(self._source, {"detection": len(self.distances)})


def read_distances(
    source: Source,
    *,
    unit: str = "m",
    effort: float | None = None,
    effort_unit: str | None = None,
    sheet: str | None = None,
) -> Distances:
    """Read a table with a column `distance`, a row for each detection, and any covariates.

    Args:
        unit: Of the distances: "m" or "km".
        effort: The total length of line, or the number of visits to points. A table may hold it
            instead, in the columns `transect` (or `Sample.Label`) and `effort`.
        effort_unit: Of that length, if it is not `unit`.
        sheet: The sheet to read, if a workbook has several.

    Raises:
        DataError: The source is wrong or ambiguous. The message says where, and what settles it.
    """
    unit, effort_unit = checked_unit(unit), checked_unit(effort_unit or unit, "effort_unit")
    table = open_table(source, sheet)
    if not (column := table.find("distance")):
        raise DataError(f"{table.source} has no column distance. It has: {listed(table.names)}.")
    used = [column]
    if transect := table.find("transect", "sample_label"):
        lengths = table.find("effort")
        used += [transect, lengths] if lengths else []
        if lengths and effort is None:
            effort = _total_effort(table, transect, lengths)
        if (empty := table.cells[column].isin(MISSING).to_numpy()).any():
            note = f"took {empty.sum():,} rows with no distance as transects with no detection"
            table = table.select(~empty).noting(note)
    if effort is not None and not (isinstance(effort, Real) and 0 < effort < np.inf):
        raise DataError(f"effort= is a positive number, not {effort!r}.")
    distances = read_numbers(table, column, "a distance")
    table.reject(column, distances < 0, "is negative. Leave out the side of the line.")
    if (strata := table.find("region_label")) and table.cells[strata].nunique() > 1:
        table = table.noting(f"the strata in {strata} are pooled, as if sampled equally")
    columns = read_covariates(table, (name for name in table.names if name not in used))
    return Distances(
        distances,
        frame_of({name: own.values for name, own in columns.items()}, len(distances)),
        unit,
        None if effort is None else float(effort),
        effort_unit,
        table.source,
        table.cells.index.to_numpy(),
        (*table.notes, *(own.note for own in columns.values() if own.note)),
        {name: own.problem for name, own in columns.items() if own.problem},
    )


def _total_effort(table: Table, transect: str, column: str) -> float:
    efforts = pd.Series(read_numbers(table, column, "an effort"))
    table.reject(column, efforts.to_numpy() < 0, "is negative.")
    table.reject(transect, table.cells[transect].isin(MISSING).to_numpy(), "names no transect.")
    keys = [table.cells[name].to_numpy() for name in (table.find("region_label"), transect) if name]
    differs = (efforts != efforts.groupby(keys).transform("first")).to_numpy()
    table.reject(column, differs, "differs from this transect's effort on an earlier row.")
    return float(efforts.groupby(keys).first().sum())
