"""Distances to the animals or groups that were seen from transects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from jaxcr.data import roles
from jaxcr.data.animals import of_species
from jaxcr.data.columns import frame_of, read_covariates, read_numbers
from jaxcr.data.describing import describe_column, described, headline, remarks
from jaxcr.data.hints import Columns, Missing, checked_hints
from jaxcr.data.sources import Source, open_table
from jaxcr.data.table import Table
from jaxcr.data.text import to_flag, to_number
from jaxcr.data.units import checked_unit
from jaxcr.data.unknowns import with_unknowns
from jaxcr.errors import DataError, DataWarning, warn

_ROLES = ("distance", "size", "transect", "effort", "stratum", "object", "detected", "species")


@dataclass(frozen=True, eq=False, repr=False)
class Distances:
    """Detections along lines or around points. Print them to see how the file was understood.

    Attributes:
        distances: One for each detection, in `unit`.
        covariates: A row for each detection. A column `size` holds the animals in each group.
        effort: The lines' total length in `effort_unit`, or the number of visits to points.
        warnings: The readings that may not be what was meant.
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
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        effort = self.effort and f"{self.effort:,.6g} ({self.effort_unit} of line, or points)"
        facts = [
            (f"distances ({self.unit})", describe_column(pd.Series(self.distances))),
            ("effort", effort or "not given, so there will be no density"),
            *(("covariate", f"{k}: {describe_column(x)}") for k, x in self.covariates.items()),
            *(("unusable", problem) for problem in self._problems.values()),
            *remarks(self._notes, self.warnings),
        ]
        return described(self._headline, facts)

    @property
    def _headline(self) -> str:
        return headline(self._source, {"detection": len(self.distances)})


def read_distances(
    source: Source,
    *,
    unit: str | None = None,
    effort: float | None = None,
    effort_unit: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    missing: Missing = None,
    species: str | Sequence[str] | None = None,
) -> Distances:
    """Read a table with a column `distance`, a row for each detection, and any covariates.

    Args:
        unit: Of the distances: "m" or "km". By default that in their header, or else "m".
        effort: The total length of line, or the number of visits to points. A table may hold it
            instead, in the columns `transect` (or `Sample.Label`) and `effort`.
        effort_unit: Of that length, if it is not `unit` and its header does not say.
        sheet: The sheet to read, if a workbook has several.
        columns: Which header plays which role. The roles are distance, size, transect, effort,
            stratum, object, detected and species.
        missing, species: As in `read_histories`.

    Raises:
        DataError: The source is wrong or ambiguous. The message says where, and what settles it.

    Warns:
        DataWarning: A reading may not be what was meant. The result keeps these in `warnings`.
    """
    hints = checked_hints(roles.checked_columns(columns, _ROLES), missing)
    table = replace(open_table(source, sheet), hints=hints)
    roles.check_hints(table)
    table, column = roles.required(table, "distance")
    unit = _unit(table, column, unit, "unit") or "m"
    transect, lengths = roles.find(table, "transect"), None
    if transect and (
        roles.find(table, "effort") or (effort is None and roles.likely(table, "effort"))
    ):
        table, lengths = roles.required(table, "effort")
    if transect and lengths and effort is None:
        effort = _total_effort(table, transect, lengths)
        effort_unit = _unit(table, lengths, effort_unit, "effort_unit")
    effort_unit = checked_unit(effort_unit or unit, "effort_unit")
    if effort is not None and not (isinstance(effort, Real) and 0 < effort < np.inf):
        raise DataError(f"effort= is a positive number, not {effort!r}.")

    table = _detections(table, column, transect, species)
    distances = read_numbers(table, column, "a distance")
    table.reject(column, distances < 0, "is negative. Leave out the side of the line.")
    if (strata := roles.find(table, "stratum")) and table.cells[strata].nunique() > 1:
        table = table.noting(f"the strata in {strata} are pooled, as if sampled equally")
    if table.find("distbegin") and table.find("distend"):
        table = table.doubting(
            f"its distances are in bands (distbegin and distend), but those in column {column!r} "
            "were taken as exact. That biases density unless the bands are narrow."
        )
    table = _with_sizes(table)
    used = (column, transect, lengths) if lengths else (column,)
    others = [name for name in table.names if name not in used]
    table = with_unknowns(table, [name for name in others if name not in (transect, strata)])
    covariates = read_covariates(table, others)
    data = Distances(
        distances=distances,
        covariates=frame_of({name: own.values for name, own in covariates.items()}, len(distances)),
        unit=unit,
        effort=None if effort is None else float(effort),
        effort_unit=effort_unit,
        _source=table.source,
        _lines=table.cells.index.to_numpy(),
        _notes=table.noting(*(own.note for own in covariates.values())).notes,
        _problems={name: own.problem for name, own in covariates.items() if own.problem},
        warnings=table.doubts,
    )
    warn(data.warnings, DataWarning)
    return data


def _unit(table: Table, column: str, given: str | None, argument: str) -> str | None:
    """The user's or the header's, which must agree."""
    headed = roles.unit_of(table, column)
    if given is not None and checked_unit(given, argument) != (headed or given):
        raise DataError(
            f"{table.source}: {column!r} is in {headed}. Leave out {argument}={given!r}."
        )
    return given or headed


def _detections(
    table: Table, distance: str, transect: str | None, species: str | Sequence[str] | None
) -> Table:
    """One row for each object of the chosen species that was detected."""
    empty = table.blank(distance) | table.declared_missing(distance)
    if transect and empty.any():
        size = roles.find(table, "size")
        sizes = table.cells[size].map(to_number).to_numpy(float) if size else 0
        counted = empty & (sizes > 0)
        if counted.any():
            table = table.doubting(
                f"{counted.sum():,} row(s) have a size but no distance in column {distance!r}, the "
                f"first on {table.row_word} {table.cells.index[counted][0]}. They were left out, "
                "so density is too low by their share. Enter their distances."
            )
        note = f"took {empty.sum():,} rows with no distance as transects with no detection"
        table = table.select(~empty).noting(note)
    table, chosen = of_species(table, species, np.ones(len(table.cells), dtype=bool))
    table = table.select(chosen)
    if detected := roles.find(table, "detected"):
        missed = table.cells[detected].map(to_flag).eq(False).to_numpy()
        note = f"left out {missed.sum():,} row(s) on which {detected} is 0"
        table = table.select(~missed).noting(note if missed.any() else "")
    if (name := roles.find(table, "object")) and table.find("observer"):
        keys = [key for key in (roles.find(table, "stratum"), transect, name) if key]
        again = table.cells[keys].duplicated().to_numpy() & ~table.blank(name)
        note = f"{again.sum():,} object(s) that a second observer saw too count once"
        table = table.select(~again).noting(note if again.any() else "")
    return table


def _with_sizes(table: Table) -> Table:
    """The groups' sizes go by the name `size`, whatever else they are called."""
    column = roles.find(table, "size")
    if column is None and (guesses := roles.likely(table, "size")):
        return table.doubting(
            f"column {guesses[0]!r} was taken as a covariate. If it is the animals in each group, "
            f"give {roles.advice('size', guesses[0])}; if not, {roles.advice('size', None)}."
        )
    existing = table.find("size")
    if existing and existing != column:
        table = replace(table, cells=table.cells.rename(columns={existing: f"{existing} label"}))
    if column is None or column == existing:
        return table
    note = f"column {column!r} gives the size of each group"
    return table.with_column("size", table.cells[column].to_numpy()).noting(note)


def _total_effort(table: Table, transect: str, column: str) -> float:
    efforts = pd.Series(read_numbers(table, column, "an effort"))
    table.reject(column, efforts.to_numpy() < 0, "is negative.")
    table.reject(transect, table.blank(transect), "names no transect.")
    keys = [
        table.cells[name].to_numpy() for name in (roles.find(table, "stratum"), transect) if name
    ]
    differs = (efforts != efforts.groupby(keys).transform("first")).to_numpy()
    table.reject(column, differs, "differs from this transect's effort on an earlier row.")
    return float(efforts.groupby(keys).first().sum())
