"""The design of a distance survey: its transects, their effort, and its strata with their areas."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import fold
from jaxcr.data.tables.columns import frame_of, read_covariate, read_labels, read_numbers
from jaxcr.data.tables.table import Table
from jaxcr.data.tables.units import SQUARE_KILOMETRES
from jaxcr.errors import DataError

_VISIT = r"(visit|rep(licate|eat)?|pass|round|walk)(no|number|id)?"
_AREA_UNITS = {
    "km2": r"km\W?2|sq\W*km|square kilomet\w+",
    "ha": r"ha|hectares?",
    "m2": r"m\W?2|sq\W*m|square met\w+",
    "another unit": r"acres?|ac|(mi|nmi?)\W?2|sq\W*(mi|nm)\w*",
}


class SurveyColumns(NamedTuple):
    """The header of each, if the table has it."""

    stratum: str | None
    area: str | None
    transect: str | None
    effort: str | None


class Transects(NamedTuple):
    table: pd.DataFrame  # As `transect_table` makes it.
    of_rows: pd.Series  # The place in it of each row of the file, by the row's line.


def transect_table(
    strata: np.ndarray, areas: np.ndarray, names: np.ndarray, efforts: np.ndarray
) -> pd.DataFrame:
    """A row for each transect. Its stratum's area is in km², and NaN if it is unknown."""
    columns = {"stratum": strata, "area": areas, "transect": names, "effort": efforts}
    return frame_of(columns, len(names))


def survey_columns(table: Table, effort_is_given: bool) -> tuple[Table, SurveyColumns]:
    """With `effort_is_given`, no column is guessed to hold it."""
    stratum, transect, effort = (roles.find(table, k) for k in ("stratum", "transect", "effort"))
    if effort and not transect and roles.likely(table, "transect"):
        table, transect = roles.required(table, "transect")
    if transect and not effort and not effort_is_given:
        # A length is the transect's, and not an animal's, if each transect has but one.
        by_transect = table.cells.groupby([name for name in (stratum, transect) if name])
        for name in roles.likely(table, "effort"):
            if (by_transect[name].nunique() == 1).all() and effort is None:
                if by_transect.ngroups == len(table.cells) > 2:
                    raise roles.either(table, "effort", name, "hold each transect's effort")
                table, effort = roles.taking(table, "effort", name), name
    if effort and not transect and not stratum:
        if not effort_is_given:
            table = table.doubting(
                f"column {effort!r} was not used, because no column names the transects. Say "
                f"which does, with {roles.advice('transect', 'its header')}, or give the total "
                "as effort=."
            )
        effort = None
    area = roles.find(table, "area") if transect or stratum else None
    if area and read_covariate(table, area).values.dtype != float and not _is_chosen(table, area):
        area = area if read_covariate(table, area).problem else None  # It holds places' names.
    return table, SurveyColumns(stratum, area, transect, effort)


def read_transects(
    table: Table, columns: SurveyColumns, area_unit: str
) -> tuple[Table, Transects | None]:
    """From every row of the file, those with no detection too.

    Transects of one name in two strata are two transects. Where no column names them, each
    stratum is one. Where none gives their effort, each has an effort of 1.
    """
    if not columns.effort:
        if not columns.transect:
            pooled = columns.stratum and table.cells[columns.stratum].nunique() > 1
            doubt = f"the strata in {columns.stratum!r} were pooled, since none has an effort."
            return table.doubting(doubt if pooled else ""), None
        if table.blank(columns.transect).any():
            doubt = f"column {columns.transect!r} was not used, since it has empty cells."
            return table.doubting(doubt), None
    strata = _names(table, columns.stratum, "stratum")
    names = _names(table, columns.transect, "transect")
    index = pd.MultiIndex.from_arrays([strata, names]).factorize()[0]
    first_rows = np.unique(index, return_index=True)[1]
    efforts = np.ones(len(first_rows))
    if columns.effort:
        efforts = _efforts(table, columns.effort, index, "effort", bool(columns.transect))
    areas = np.full(len(strata), np.nan)
    if columns.area:
        table, areas = _areas(table, columns.area, strata)
    areas = areas[first_rows] * SQUARE_KILOMETRES[area_unit]
    found = transect_table(strata[first_rows], areas, names[first_rows], efforts)
    if table.hints.tags != "exact" and (doubt := _misspelt(found)):
        raise table.unsure(doubt, {"they are two": "tags='exact'", "not": "them one spelling"})
    table = table.doubting(_resurveyed(found))
    return table, Transects(found, pd.Series(index, table.cells.index))


def read_coverage(
    table: Table,
    columns: SurveyColumns,
    transects: Transects | None,
    given: Mapping[str, float | None],
    effort_is_given: bool,
) -> tuple[Table, np.ndarray]:
    """The factor on each transect's effort: its visits, times the share of it that was watched."""
    index = np.zeros(len(table.cells), int) if transects is None else transects.of_rows.to_numpy()
    factors, is_said = np.ones(index.max() + 1), dict.fromkeys(given, False)
    for role, argument in given.items():
        value: Any = argument
        column = roles.find(table, role)
        is_said[role] = value is not None or bool(column) or roles.given(table, role) == []
        if value is None and column:
            value = _efforts(table, column, index, role)
            if role == "fraction":
                reason = f"is no share. If it is something else, give {roles.advice(role, None)}."
                table.refuse(column, value[index] > 1, reason)
            elif not roles.given(table, role) and (effort_is_given or _is_in(transects, value)):
                raise roles.either(table, role, column, "have to multiply the effort")
            table = table.noting(f"the effort is multiplied by column {column!r}")
        factors *= 1 if value is None else value
    visit = next((k for k in table.names if re.fullmatch(_VISIT, fold(k))), None)
    if visit and columns.effort and not (is_said["visits"] or effort_is_given):
        most = table.cells[visit][~table.blank(visit)].groupby(index[~table.blank(visit)]).nunique()
        if most.max() > 1:
            raise table.unsure(
                f"column {visit!r} shows up to {most.max()} visits to a transect",
                {
                    "the effort is that of one visit": "their number, as visits=...",
                    "it is that of them all": "visits=1",
                },
            )
    return table, factors


def _is_in(transects: Transects | None, visits: np.ndarray) -> bool:
    """Whether the efforts seem to count the visits already: they rise with them, or equal them."""
    efforts = np.ones(1) if transects is None else transects.table["effort"].to_numpy()
    each = efforts / np.maximum(visits, 1)
    return bool(
        visits.max() > 1 and np.allclose(each, each[0]) and (np.ptp(visits) or each[0] == 1)
    )


def area_unit_of(table: Table, column: str) -> str | None:
    """The unit that a header gives, as in "Area (ha)" or "area_km2"."""
    header = normalize("NFKC", column).casefold().replace("_", " ")
    for unit, spellings in _AREA_UNITS.items():
        if re.search(rf"\b({spellings})\b", header):
            if unit not in SQUARE_KILOMETRES:
                raise DataError(
                    f"{table.source}: convert column {column!r} to km2, ha or m2, and say so in "
                    "its header."
                )
            return unit
    return None


def _misspelt(transects: pd.DataFrame) -> str:
    """A second spelling of a name would count its effort, or its area, twice."""
    names = transects[["stratum", "transect"]]
    bare = names.map(str.casefold).replace(r"(?<!\d)[\W_]+|[\W_]+(?!\d)", "", regex=True)
    for role, keys in ("stratum", ["stratum"]), ("transect", ["stratum", "transect"]):
        for spellings in names[role].groupby([bare[key] for key in keys]).unique():
            if len(spellings) > 1:
                return f"{spellings[0]!r} and {spellings[1]!r} may be one {role}"
    # However it is spelt, a slip in one row makes a stratum that only repeats another's transect.
    sizes = transects.groupby("stratum")["transect"].transform("size")
    for _, alike in transects.groupby(["area", "transect", "effort"], dropna=False):
        is_alone = sizes[alike.index] == 1
        if is_alone.any() and not is_alone.all():
            usual, stray = (alike["stratum"][rows].iloc[0] for rows in (~is_alone, is_alone))
            return f"{usual!r} and {stray!r} have one area and transect, so may be one stratum"
    return ""


def _resurveyed(transects: pd.DataFrame) -> str:
    """Strata with one area and the same uneven lines are surveys of one place."""
    if transects["area"].isna().any() or not transects["area"].duplicated().any():
        return ""
    first_with: dict[tuple, str] = {}
    for name, lines in transects.groupby("stratum", sort=False):
        design = (
            lines["area"].iloc[0],
            *sorted(zip(lines["transect"], lines["effort"], strict=True)),
        )
        if lines["effort"].nunique() > 2 and first_with.setdefault(design, str(name)) != name:
            return (
                f"the strata {first_with[design]!r} and {name!r} have the same area and transects. "
                "If they are surveys of one place, report N_stratum: N_region is their sum."
            )
    return ""


def _is_chosen(table: Table, area: str) -> bool:
    return roles.given(table, "area") == [area]


def _names(table: Table, column: str | None, role: str) -> np.ndarray:
    if column is None or (role == "stratum" and table.blank(column).all()):
        return np.full(len(table.cells), "", dtype=object)
    table.require_names(column, role)
    return read_labels(table, column).values


def _stated(table: Table, column: str, meaning: str) -> pd.Series:
    """Numbers that need not be repeated on every row. NaN where they are not."""
    stated = ~table.blank(column) & ~table.declared_missing(column)
    numbers = np.full(len(stated), np.nan)
    numbers[stated] = read_numbers(table.select(stated), column, meaning)
    table.reject(column, numbers < 0, "is negative.")
    return pd.Series(numbers)


def _efforts(
    table: Table, column: str, index: np.ndarray, role: str, are_named: bool = True
) -> np.ndarray:
    """Each transect's, or its like."""
    stated = _stated(table, column, "a number")
    first = stated.groupby(index).first().to_numpy()
    table.reject(column, np.isnan(first[index]), f"is no {role}, and the transect has none.")
    differs = stated.notna().to_numpy() & (stated.to_numpy() != first[index])
    reason = (
        f"differs from this transect's {role} on an earlier row. Give one value, for all its "
        "visits together, on every row."
        if are_named
        else "differs from this stratum's effort on an earlier row. Say which column names the "
        f"transects, with {roles.advice('transect', 'its header')}."
    )
    table.refuse(column, differs, reason)
    return first


def _areas(table: Table, column: str, strata: np.ndarray) -> tuple[Table, np.ndarray]:
    """Each row's stratum's. Distance writes 0 for an area that is unknown."""
    stated = _stated(table, column, "an area")
    areas = stated.groupby(strata).transform("first").to_numpy()
    unknown = np.full(len(strata), np.nan)
    differs = stated.notna().to_numpy() & (stated.to_numpy() != areas)
    if differs.any():
        reason = "differs from the area on an earlier row of its stratum"
        if _is_chosen(table, column):
            table.refuse(column, differs, f"{reason}.")
        doubt = (
            f"{table.complaint(column, differs, reason).removeprefix(f'{table.source}, ')}, so no "
            f"area was used. Correct it, or name the strata with "
            f"{roles.advice('stratum', 'its header')}; if the column is something else, give "
            f"{roles.advice('area', None)}."
        )
        return table.doubting(doubt), unknown
    if not (areas > 0).any():
        return table, unknown
    table.refuse(column, ~(areas > 0), "is not an area, though other strata have one.")
    return table, areas
