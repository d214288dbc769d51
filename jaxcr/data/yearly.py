"""Tables by year: counts of a population, and the young of its broods."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxcr.data.tables import roles
from jaxcr.data.tables.accounting import Skip, accounted_for
from jaxcr.data.tables.cells import season_start, to_number
from jaxcr.data.tables.columns import frame_of, read_covariates, read_numbers, read_whole_numbers
from jaxcr.data.tables.describing import Shown, describe_column, headline, remarks
from jaxcr.data.tables.hints import Columns, Hints, Missing, checked_hints
from jaxcr.data.tables.sources import Source, open_table
from jaxcr.data.tables.table import LeftOut, Table, check_limit
from jaxcr.data.tables.unknowns import with_unknowns
from jaxcr.errors import DataError, DataWarning, listed, warn

# "No. of broods" and "nests" are numbers of them, but "brood" and "nest no." name one.
_SEVERAL = re.compile(
    r"(?i)^(n|no|nr|num|number|total)[\W_].*(brood|nest|pair|litter|female|clutch)"
    r"|(^|[\W_])(broods|nests|pairs|litters|females|clutches)($|[\W_])"
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _ByYear(Shown):
    years: np.ndarray
    covariates: pd.DataFrame
    warnings: tuple[str, ...] = ()
    _source: str = "Simulated data"
    _notes: tuple[str, ...] = ()
    _problems: dict[str, str] = field(default_factory=dict)  # Why a covariate cannot be used.
    _left_out: tuple[LeftOut, ...] = ()

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("years", f"{self.years.min()} to {self.years.max()}"),
            *(("covariate", f"{k}: {describe_column(x)}") for k, x in self.covariates.items()),
            *(("unusable", problem) for problem in self._problems.values()),
            *remarks(self.left_out, self._notes, self.warnings),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class YearlyCounts(_ByYear):
    """Counts of a population. Print them to see how the file was understood.

    Attributes:
        years: Every one from the first to the last.
        counts: One for each; NaN where none was made.
        covariates: A row for each year.
        warnings: The readings that may not be what was meant.

    Example:
        >>> print(jaxcr.read_counts("owl-counts.csv"))
    """

    counts: np.ndarray

    @property
    def _headline(self) -> str:
        made = int(np.isfinite(self.counts).sum())
        return headline(self._source, {"count": made, "year": len(self.years)})

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("counts", describe_column(pd.Series(self.counts).dropna())),
            ("not counted", listed(self.years[np.isnan(self.counts)])),
            *super()._facts(),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Broods(_ByYear):
    """The young of some broods. Print them to see how the file was understood.

    Attributes:
        years, young, broods: For each row: its year, and so many young from so many broods.
        covariates: Likewise.
        warnings: The readings that may not be what was meant.

    Example:
        >>> print(jaxcr.read_broods("owl-broods.csv"))
    """

    young: np.ndarray
    broods: np.ndarray

    @property
    def _headline(self) -> str:
        sizes = {"brood": self.broods.sum(), "year": len(set(self.years))}
        return headline(self._source, sizes)

    def _facts(self) -> list[tuple[str, str]]:
        total = self.young.sum()
        return [
            ("young", f"{total:,}, or {total / self.broods.sum():.3g} a brood"),
            *super()._facts(),
        ]


Yearly = TypeVar("Yearly", YearlyCounts, Broods)


def read_counts(
    source: Source,
    *,
    sheet: str | None = None,
    columns: Columns = None,
    missing: Missing = None,
    skip: Skip = None,
) -> YearlyCounts:
    """Read a table with the columns `year` and `count`, and any covariates of the years.

    A year that has no row, or an empty count, is one in which no count was made.

    Args:
        source: A DataFrame, or the path of a text table or an .xlsx workbook.
        columns: Which header plays which role. The roles are year and count.
        sheet, missing, skip: As in `read_histories`.

    Returns:
        The `YearlyCounts`, for a model of `Counts`.

    Raises:
        DataError: The source is wrong or ambiguous. The message says where, and what settles it.

    Example:
        >>> jaxcr.read_counts("owl-counts.csv")
    """
    data = _read(_counts, ("year", "population"), source, sheet, columns, missing, skip)
    warn(data.warnings, DataWarning)
    return data


def read_broods(
    source: Source,
    *,
    sheet: str | None = None,
    columns: Columns = None,
    missing: Missing = None,
    skip: Skip = None,
) -> Broods:
    """Read a table with the columns `year` and `young`, and any covariates.

    Each row is one brood, unless a column `broods` says how many its young are from. Those that
    failed belong in it too, with 0 young.

    Args:
        source: A DataFrame, or the path of a text table or an .xlsx workbook.
        columns: Which header plays which role. The roles are year, young and broods.
        sheet, missing, skip: As in `read_histories`.

    Returns:
        The `Broods`, for a model of `Productivity`.

    Raises:
        DataError: The source is wrong or ambiguous. The message says where, and what settles it.

    Example:
        >>> jaxcr.read_broods("owl-broods.csv")
    """
    data = _read(_broods, ("year", "young", "broods"), source, sheet, columns, missing, skip)
    warn(data.warnings, DataWarning)
    return data


def _read(
    interpret: Callable[[Table], Yearly],
    its_roles: tuple[str, ...],
    source: Source,
    sheet: str | None,
    columns: Columns,
    missing: Missing,
    skip: Skip,
) -> Yearly:
    def read(hints: Hints) -> Yearly:
        table = open_table(source, hints, sheet)
        roles.check_hints(table)
        return interpret(table)

    hints = checked_hints(roles.checked_columns(columns, its_roles), missing, None)
    return accounted_for(read, hints, skip)


def _counts(table: Table) -> YearlyCounts:
    table, year = roles.required(table, "year")
    others = [name for name in table.names if name != year]
    if len(others) == 1 and not roles.find(table, "population"):
        table, count = roles.taking(table, "count", others[0]), others[0]
    else:
        table, count = roles.required(table, "population")
    table, years = with_unknowns(table, others), _years(table, year)
    repeats = "is there twice. Give one count for each year: add up any of different places."
    table.refuse(year, pd.Series(years).duplicated().to_numpy(), repeats)
    is_made, counts = ~table.blank(count), np.full(len(years), np.nan)
    if is_made.sum() < 2:
        raise DataError(f"{table.source} needs counts in two or more years.")
    counts[is_made] = read_numbers(table.select(is_made), count, "a count")
    table.reject(count, counts < 0, "is below 0. If it means unknown, name it in missing=.")
    check_limit(table.source, "occasions", np.ptp(years) + 1)
    every, rest = np.arange(years.min(), years.max() + 1), _described(table, year, count)
    rest["covariates"] = rest["covariates"].set_axis(years).reindex(every).reset_index(drop=True)
    return YearlyCounts(years=every, counts=pd.Series(counts, years).reindex(every).values, **rest)


def _broods(table: Table) -> Broods:
    table, young = roles.required(table, "young")
    year: str | None = None
    if roles.given(table, "year") != []:
        table, year = roles.required(table, "year")
    table, several = _column_of_broods(table, [k for k in table.names if k not in (year, young)])
    table = with_unknowns(table, [name for name in table.names if name != year])
    table = table.without(table.blank(young), "the young were not counted")
    if not len(table.cells):
        raise DataError(f"{table.source} has no number in {young!r}.")
    totals = read_whole_numbers(table, young, "a number of young")
    broods = np.ones_like(totals)
    table.reject(young, totals < 0, "is below 0. If it means unknown, name it in missing=.")
    if several:
        broods = read_whole_numbers(table, several, "a number of broods")
        table.reject(several, broods < (totals > 0), "is too few broods for those young.")
    table, is_kept = table.without(broods == 0, "no brood was watched"), broods > 0
    if not is_kept.any():
        raise DataError(f"{table.source} has no brood.")
    years = _years(table, year) if year else np.ones(is_kept.sum(), int)
    if roles.given(table, "broods") is None and not several and 1 < len(set(years)) == len(years):
        readings = {
            "they are": roles.advice("broods", "its header"),
            "not": roles.advice("broods", None),
        }
        raise table.unsure("with one row for each year, the young may be of many broods", readings)
    described = _described(table, year, young, several)
    return Broods(years=years, young=totals[is_kept], broods=broods[is_kept], **described)


def _column_of_broods(table: Table, names: list[str]) -> tuple[Table, str | None]:
    """That which says how many broods are in each row, if there is one."""
    found = roles.find(table, "broods")
    guesses = [name for name in names if _SEVERAL.search(name)]
    if found or not guesses or roles.given(table, "broods") is not None:
        return table, found
    if len(guesses) > 1:
        raise roles.absent(table, "broods", guesses)
    return roles.taking(table, "number of broods", guesses[0]), guesses[0]


def _years(table: Table, column: str) -> np.ndarray:
    """A winter such as 2015/16 goes by its first year."""
    years = table.each(column, lambda text: season_start(text) or to_number(text), float)
    table.reject(column, ~np.isin(years, np.arange(3000)), "is not a year, such as 2015 or 3.")
    is_odd = (years > 1000) != (np.median(years) > 1000)
    table.reject(column, is_odd, "is not written as the other years are.")
    return years.astype(int)


def _described(table: Table, *used: str | None) -> dict[str, Any]:
    """The fields of `_ByYear`, but for the years."""
    found = read_covariates(table, [name for name in table.names if name not in used])
    return {
        "covariates": frame_of({k: x.values for k, x in found.items()}, len(table.cells)),
        "warnings": table.doubts,
        "_source": table.source,
        "_notes": table.noting(*(covariate.note for covariate in found.values())).notes,
        "_problems": {name: x.problem for name, x in found.items() if x.problem},
        "_left_out": table.left_out,
    }
