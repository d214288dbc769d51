"""Distances to the animals or groups that were seen from transects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from jaxcr.data.distance import sightings
from jaxcr.data.distance.bands import (
    DistanceColumns,
    Measured,
    checked_edges,
    distance_columns,
    midpoint_doubt,
    put_into_bands,
    read_measured,
)
from jaxcr.data.distance.transects import (
    SurveyColumns,
    Transects,
    area_unit_of,
    read_coverage,
    read_transects,
    survey_columns,
)
from jaxcr.data.tables import roles
from jaxcr.data.tables.accounting import Skip, accounted_for
from jaxcr.data.tables.columns import frame_of, read_covariates
from jaxcr.data.tables.describing import Shown, describe_column, headline, remarks
from jaxcr.data.tables.hints import Columns, Hints, Missing, checked_hints
from jaxcr.data.tables.sources import Source, open_table
from jaxcr.data.tables.table import LeftOut, Table
from jaxcr.data.tables.units import checked_area_unit, checked_unit
from jaxcr.data.tables.unknowns import with_unknowns
from jaxcr.errors import DataError, DataWarning, listed, warn

_ROLES = (
    *("distance", "distbegin", "distend", "size", "transect", "effort", "stratum", "area"),
    *("object", "observer", "detected", "species", "fraction", "visits"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Distances(Shown):
    """Detections along lines or around points. Print them to see how the file was understood.

    Attributes:
        distances: One for each detection, in `unit`. For one in a band, the band's middle.
        covariates: A row for each detection. A column `size` holds the animals in each group.
        effort: The lines' total length in `effort_unit`, or the number of visits to points.
        warnings: The readings that may not be what was meant.
        transects: A row for each: its `stratum`, that stratum's `area` in km², its name and its
            `effort`. None if the file names neither transects nor strata.
        bands: (detections, 2): where each one's band begins and ends. None if all are exact.

    Example:
        >>> print(jaxcr.read_distances("survey.csv", unit="m", effort_unit="km"))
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
    transects: pd.DataFrame | None = None
    bands: np.ndarray | None = None
    _transect_of: np.ndarray | None = None  # Each detection's row of `transects`.
    _edges: tuple[float, ...] = ()  # Of the bands, if the user gave them. Some may be empty.
    _assumed: tuple[str, ...] = ()  # Of "effort_unit", "area_unit" and each transect's "efforts".
    _conflicts: dict[str, str] = field(default_factory=dict)  # Why a covariate has no one value.
    _left_out: tuple[LeftOut, ...] = ()

    def _facts(self) -> list[tuple[str, str]]:
        effort = self.effort and f"{self.effort:,.6g} ({self.effort_unit} of line, or points)"
        edges = np.unique(np.column_stack(self._measured)[self._measured.banded])
        return [
            (f"distances ({self.unit})", describe_column(pd.Series(self.distances))),
            ("edges of bands", listed((f"{edge:g}" for edge in edges), 12)),
            ("effort", effort or "not given, so there will be no density"),
            *self._about_strata(),
            *(("covariate", f"{k}: {describe_column(x)}") for k, x in self.covariates.items()),
            *(("unusable", problem) for problem in (self._problems | self._conflicts).values()),
            *remarks(self.left_out, self._notes, self.warnings),
        ]

    @property
    def _headline(self) -> str:
        sizes = {"detection": len(self.distances)}
        if self.transects is not None:
            sizes["transect"] = len(self.transects)
        return headline(self._source, sizes)

    @property
    def _measured(self) -> Measured:
        if self.bands is None:
            return Measured(self.distances, self.distances)
        return Measured(*self.bands.T)

    def _select(self, rows: np.ndarray) -> "Distances":
        """The same survey with only these detections."""
        return replace(
            self,
            distances=self.distances[rows],
            covariates=self.covariates.iloc[rows],
            bands=None if self.bands is None else self.bands[rows],
            _lines=self._lines[rows],
            _transect_of=None if self._transect_of is None else self._transect_of[rows],
        )

    def _about_strata(self) -> list[tuple[str, str]]:
        if self.transects is None or self._transect_of is None:
            return []
        counts = np.bincount(self._transect_of, minlength=len(self.transects))
        facts = []
        for name, lines in self.transects.assign(count=counts).groupby("stratum", sort=False):
            area = lines["area"].iloc[0]
            parts = [
                f"{area:,.6g} km²" if area > 0 else "area not given",
                f"{len(lines):,} transect(s), {np.sum(lines['count'] == 0):,} with no detection",
                f"{lines['count'].sum():,} detection(s)",
            ]
            facts.append((f"stratum {name}" if name else "region", "; ".join(parts)))
        return facts


def read_distances(
    source: Source,
    *,
    unit: str | None = None,
    effort: float | None = None,
    effort_unit: str | None = None,
    area_unit: str | None = None,
    bands: Sequence[float] | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    missing: Missing = None,
    species: str | Sequence[str] | None = None,
    fraction: float | None = None,
    visits: int | None = None,
    tags: str | None = None,
    skip: Skip = None,
) -> Distances:
    """Read a table with a row for each detection, such as the flat file of program Distance.

    It needs a column `distance`, or `distbegin` and `distend`. It may have `transect` (or
    `Sample.Label`), `effort`, `stratum` (or `Region.Label`), `area`, `size` and covariates. A row
    with no distance is a transect on which nothing was seen.

    Args:
        source: A DataFrame, or the path of a text table or an .xlsx workbook.
        unit: Of the distances: "m" or "km". By default that in their header, or else "m".
        effort: The total length of line, or the number of visits to points, if the table has none.
        effort_unit: Of lengths of line. By default that in their header, or else `unit`.
        area_unit: Of the strata's areas: "km2", "ha" or "m2". By default that in their header, or
            else "km2".
        bands: The edges of bands into which to put the distances, such as [0, 10, 25, 50].
        sheet: The sheet to read, if a workbook has several.
        columns: Which header plays which role. The roles are distance, distbegin, distend, size,
            transect, effort, stratum, area, object, observer, detected, species, fraction and
            visits.
        fraction: The share of the circle, or of the line's two sides, that was watched.
        visits: The times that each transect was covered, if its effort is that of one visit.
        missing, species, tags, skip: As in `read_histories`.

    Returns:
        The `Distances`.

    Raises:
        DataError: The source is wrong or ambiguous. The message says where, and what settles it.

    Warns:
        DataWarning: A reading may not be what was meant. The result keeps these in `warnings`.

    Example:
        >>> jaxcr.read_distances("survey.csv", unit="m", effort_unit="km")
    """
    factors = {"fraction": fraction, "visits": visits}
    for name, value in {"effort": effort, **factors}.items():
        most = 1 if name == "fraction" else 1e300
        if value is not None and not (isinstance(value, Real) and 0 < value <= most):
            raise DataError(f"{name}= is a positive number, and a fraction up to 1; not {value!r}.")
    hints = checked_hints(roles.checked_columns(columns, _ROLES), missing, species, tags=tags)
    read = partial(_read, source, sheet, unit, effort_unit, area_unit, effort, factors, bands)
    data = accounted_for(read, hints, skip)
    warn(data.warnings, DataWarning)
    return data


def _read(
    source: Source,
    sheet: str | None,
    unit: str | None,
    effort_unit: str | None,
    area_unit: str | None,
    effort: float | None,
    factors: Mapping[str, float | None],
    bands: Sequence[float] | None,
    hints: Hints,
) -> Distances:
    table = open_table(source, hints, sheet)
    roles.check_hints(table)
    table, measures = distance_columns(roles.with_joined_names(table))
    table, survey = survey_columns(table, effort_is_given=effort is not None)

    for column in measures.names:
        unit = _agreed(table, column, roles.unit_of(table, column), unit, "unit")
    unit = checked_unit(unit or "m")
    if survey.effort and effort is None:
        headed = roles.unit_of(table, survey.effort)
        effort_unit = _agreed(table, survey.effort, headed, effort_unit, "effort_unit")
    if survey.area:
        headed = area_unit_of(table, survey.area)
        area_unit = _agreed(table, survey.area, headed, area_unit, "area_unit")
    units = {"effort_unit": effort_unit, "area_unit": area_unit}
    assumed = [argument for argument, given in units.items() if given is None]
    effort_unit = checked_unit(effort_unit or unit, "effort_unit")

    table, transects = read_transects(table, survey, checked_area_unit(area_unit or "km2"))
    table, coverage = read_coverage(table, survey, transects, factors, effort is not None)
    table = sightings.detections(table, measures, survey)
    transect_table, transect_of = None, None
    if transects is None:
        effort = effort and effort * coverage[0]
    else:
        transect_table, transect_of = _surveyed(table, transects, survey, effort, coverage)
        effort = transect_table["effort"].sum() if survey.effort or effort else None
        assumed += [] if survey.effort else ["efforts"]
        if "area_unit" in assumed and transect_table["area"].notna().any():
            table = table.noting("took the areas to be in km²")
    if effort is not None and "effort_unit" in assumed:
        table = table.noting(f"took any lengths of line to be in {effort_unit}, like the distances")

    measured, edges = read_measured(table, measures), np.zeros(0)
    if bands is not None:
        edges = checked_edges(bands)
        measured = put_into_bands(table, measured, edges)
    if not measured.banded.any():
        table = table.doubting(midpoint_doubt(measured.near))

    table = sightings.with_sizes(table)
    table, names = _covariate_columns(table, measures, survey)
    covariates = read_covariates(table, names)
    return Distances(
        distances=measured.middles,
        covariates=frame_of(
            {k: covariate.values for k, covariate in covariates.items()}, len(table.cells)
        ),
        unit=unit,
        effort=None if effort is None else float(effort),
        effort_unit=effort_unit,
        _source=table.source,
        _lines=table.cells.index.to_numpy(),
        _notes=table.noting(*(covariate.note for covariate in covariates.values())).notes,
        _problems={
            name: covariate.problem for name, covariate in covariates.items() if covariate.problem
        },
        warnings=table.doubts,
        transects=transect_table,
        bands=np.column_stack(measured) if measured.banded.any() else None,
        _transect_of=transect_of,
        _edges=tuple(edges[np.isfinite(edges)].tolist()),
        _assumed=tuple(assumed),
        _conflicts=dict(table.conflicts),
        _left_out=table.left_out,
    )


def _agreed(
    table: Table, column: str, headed: str | None, given: str | None, argument: str
) -> str | None:
    """The user's unit or the header's, which must not differ."""
    if given is not None and headed is not None and given != headed:
        raise DataError(
            f"{table.source}: {column!r} is in {headed}. Leave out {argument}={given!r}."
        )
    return given or headed


def _surveyed(
    detections: Table,
    transects: Transects,
    survey: SurveyColumns,
    total: float | None,
    coverage: np.ndarray,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The transects that had any effort, and each detection's place among them.

    A `total` effort from the user is shared in proportion to the table's.
    """
    index = transects.of_rows[detections.cells.index].to_numpy()
    efforts = transects.table["effort"].to_numpy()
    if survey.effort:
        reason = "is no effort, but something was seen on this transect."
        detections.refuse(survey.effort, efforts[index] == 0, reason)
    if not efforts.any():
        raise DataError(f"{detections.source}: no transect has any effort.")
    if total is not None:
        efforts = efforts * total / efforts.sum()
    surveyed = transects.table.assign(effort=efforts * coverage)[efforts > 0].reset_index(drop=True)
    return surveyed, (np.cumsum(efforts > 0) - 1)[index]


def _covariate_columns(
    table: Table, measures: DistanceColumns, survey: SurveyColumns
) -> tuple[Table, list[str]]:
    used = [*measures.names, *((survey.transect, survey.effort) if survey.effort else ())]
    names = [name for name in table.names if name not in used]
    return with_unknowns(table, [name for name in names if name not in survey]), names
