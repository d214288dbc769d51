"""`read_histories`: from any supported source, through a table, to `Histories`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data import fate_log, layouts, mark, nests, occasion_columns, roles, wide
from jaxcr.data.animals import of_species
from jaxcr.data.assemble import assemble, with_occasion_covariates
from jaxcr.data.codes import Captures, column_codes
from jaxcr.data.fates import checked_fates
from jaxcr.data.frequencies import joined_by_animal
from jaxcr.data.hints import Columns, Missing, check_choice, checked_hints
from jaxcr.data.histories import Histories
from jaxcr.data.live_dead import paired_columns
from jaxcr.data.long import read_long
from jaxcr.data.m_array import read_m_array
from jaxcr.data.occasions import is_log
from jaxcr.data.other_types import refuse_other_tables
from jaxcr.data.periods import Period, checked_period
from jaxcr.data.recoveries import read_recovery_matrix
from jaxcr.data.secondary import checked_secondary, for_each_occasion, from_intervals, in_periods
from jaxcr.data.series import numbered
from jaxcr.data.sources import open_source, open_table
from jaxcr.data.table import Table
from jaxcr.data.text import fold
from jaxcr.data.unknowns import with_unknowns
from jaxcr.errors import DataError, DataWarning, listed, warn

_ROLES = (
    *("animal", "occasion", "date", "time", "history", "freq"),
    *("group", "state", "caught", "species"),
    *("fate", "entry", "exit", "found", "present", "checked"),
)


def read_histories(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    occasions: int | Sequence[Any] | None = None,
    groups: int | str | Sequence[str] | None = None,
    covariates: int | str | Sequence[str] | None = None,
    occasion_covariates: Mapping[str, Sequence[Any]] | pd.DataFrame | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    missing: Missing = None,
    period: Period = None,
    date_order: str | None = None,
    species: str | Sequence[str] | None = None,
    tags: str | None = None,
    layout: str | None = None,
    secondary: Sequence[int] | None = None,
    fates: Mapping[Any, str] | None = None,
) -> Histories:
    """Read capture histories. Print the result to see how they were understood.

    Args:
        source: A DataFrame, or the path of a text table, .xlsx workbook or MARK .inp file.
        occasions: Needed only where the source does not show them. The columns that are
            occasions, or how many there are; with a row per capture, every sampled occasion.
        groups: The column that divides the animals into groups, each with its own N (by
            default, one called `group`). For an .inp file, the groups' names or their number.
        covariates: The columns to keep as covariates (by default, all the others). For a file
            with no header, the names of the columns after the histories.
        occasion_covariates: A value for each occasion or each interval, such as `{"effort": [20,
            20, 35]}`.
        sheet: The sheet to read, if a workbook has several.
        columns: Which header plays which role, such as `{"animal": "Tag No."}`; None for a role
            that no column plays. The roles are animal, occasion, date, time, history, freq,
            group, state, caught and species; fate, and the dates of entry and exit; and a nest's
            days found, present and checked.
        missing: Further codes for an unknown value, such as `["U", -999]`; or a list for each
            column, by its header.
        period: Groups dates into occasions: "day", "night", "week", "month", "year", a number of
            days, or "burst" for each run of trapping. Survival is then per period.
        date_order: "dmy", "mdy" or "ymd", if the dates do not show it.
        species: The one to keep, if a column holds several.
        tags: "loose" if 007 and 7, or A-12 and A12, are one animal; "exact" if they are two.
        layout: Needed only where the source does not show it. "live" is live recaptures, whatever
            they look like; "live-dead" is MARK's LDLD pairs, or a log with dates and fates; and
            there are "m-array", "recovery-matrix" and "nest".
        secondary: The occasions in each primary period of a robust design, such as `[5, 4, 5]`.
        fates: The meaning of any code in a column of fates that is not plain, such as
            `{"M": "dead"}`. The others are "alive" and "censored".

    Returns:
        The `Histories`.

    Raises:
        DataError: The source is wrong or ambiguous. The message says where, and what settles it.

    Warns:
        DataWarning: A reading may not be what was meant. The result keeps these in `warnings`.

    Example:
        >>> jaxcr.read_histories("dipper.inp", groups=["male", "female"])
    """
    hints = checked_hints(roles.checked_columns(columns, _ROLES), missing, date_order, tags)
    hints = replace(hints, fates=checked_fates(fates))
    period, lengths = checked_period(period), checked_secondary(secondary)
    check_choice("layout", layout, list(layouts.CHOICES))
    if lengths and layout not in (None, layouts.LIVE):
        raise DataError(f"secondary= is for live recaptures, and not for layout={layout!r}.")
    if layout == layouts.M_ARRAY:
        data = read_m_array(open_table(source, sheet), occasion_covariates)
        warn(data.warnings, DataWarning)
        return data
    layout = layouts.LIVE if lengths else layout
    spans, grouping, names = map(
        _count_or_list, ("occasions", "groups", "covariates"), (occasions, groups, covariates)
    )
    table = _open(source, sheet)
    if isinstance(table, str):
        table = mark.read_mark(table, str(source), grouping, names, layout)
        grouping = names = None
    elif layout == layouts.RECOVERY_MATRIX:
        table, grouping = read_recovery_matrix(_with_groups(table, grouping)), None
    elif layout is None:
        refuse_other_tables(table)
    if isinstance(grouping, int) or isinstance(names, int):
        raise DataError("For a table, groups= and covariates= take names, not a number.")
    table = replace(table, hints=hints)
    if not table.has_header:
        (table, spans), names = _name_columns(table, spans, names), None
    roles.check_hints(table)
    table = _with_groups(table, grouping or roles.given(table, "group"))
    kept = _kept(table, names)
    captures, is_censored = _find_records(table, layout, spans, period, species, kept)
    dropped = {*table.names} - {*kept} | {*captures.columns}
    others = [name for name in captures.table.names if name not in dropped]
    data = assemble(captures, others, layout, is_censored)
    if layout is None and not data._has_fates:
        lengths = _shown_secondary(captures)
    if lengths:
        data = in_periods(data, lengths, table.intervals)
        occasion_covariates = for_each_occasion(occasion_covariates, lengths)
    data = with_occasion_covariates(data, occasion_covariates)
    warn(data.warnings, DataWarning)
    return data


def _find_records(
    table: Table, layout: str | None, occasions: Any, period: Period, species: Any, keep: list[str]
) -> tuple[Captures, np.ndarray | None]:
    """Of any type of data; and which rows were censored, if the source says."""
    said = table.layout or layout
    if said in (None, layouts.NEST) and nests.holds_nests(table):
        return nests.read_nests(replace(table, layout=layouts.NEST)), None
    has_histories = roles.find(table, "history") or occasions is not None
    pairs = None if has_histories or said == layouts.LIVE else paired_columns(table.names)
    if pairs:
        table, occasions = replace(table, layout=layouts.LIVE_DEAD), pairs
    elif said == layouts.NEST or (said != layouts.LIVE and not has_histories):
        is_said = said == layouts.NEST or (said and roles.find(table, "fate"))
        if is_said or fate_log.holds_fates(table):
            return fate_log.read_fate_log(table, period, species, keep, said == layouts.NEST)
        table = table.doubting(fate_log.doubt_of_deaths(table) if is_log(table) else "")
    return _find_captures(table, occasions, period, species, keep), None


def _shown_secondary(captures: Captures) -> tuple[int, ...] | None:
    """By MARK's intervals of 0, or by a column of sessions."""
    stated = captures.table.intervals
    if 0 in stated and len(stated) == len(captures.occasions) - 1:
        return from_intervals(stated)
    return captures.timeline.secondary


def _count_or_list(argument: str, value: Any) -> Any:
    if value is None:
        return None
    if isinstance(value, str):
        return [value]
    if isinstance(value, int | np.integer) and value >= (argument != "covariates"):
        return int(value)
    if np.iterable(value) and (len(items := list(value)) or argument != "occasions"):
        return items
    raise DataError(f"{argument}= takes a list of names or a positive number, not {value!r}.")


def _open(source: object, sheet: str | None) -> Table | str:
    """A table, or the text of a MARK file."""
    opened = open_source(source, sheet)
    if isinstance(opened, Table):
        return opened
    is_mark = mark.looks_like_mark(opened.text)
    if opened.source.lower().endswith(".inp"):  # Unless it is a table of RMark's, headed ch.
        is_mark = not roles.heads(opened.text[:100].split()[:1], ["history"])
    return opened.text if is_mark else opened.table()


def _name_columns(table: Table, occasions: Any, names: Sequence[str] | None) -> tuple[Table, Any]:
    """Give a header to a file that has none."""
    if isinstance(occasions, list):
        raise DataError(f"{table.source} has no header, so occasions= takes a number.")
    if table.cells.iloc[:, 0].str.fullmatch(r"[0-9A-Z.]{2,}(?<!\.0)").all():
        table = replace(table, cells=table.cells.rename(columns={table.names[0]: "ch"}))
        if names is None:
            wide.refuse_unnamed_frequencies(wide.read_ch(table, "ch", occasions))
        return wide.name_headerless(table, 1, names), occasions
    if not isinstance(occasions, int):
        raise DataError(
            f"{table.source} seems to have no header: {table.row_word} {table.cells.index[0]} "
            f"holds {listed(table.cells.iloc[0], most=10)}. Give the number of leading columns "
            "that are occasions in occasions=, and the names of the rest in covariates=."
        )
    if names is None:
        wide.refuse_unnamed_frequencies(wide.read_leading(table, occasions))
    leading = wide.read_leading(table, occasions).columns
    return wide.name_headerless(table, occasions, names), list(leading)


def _with_groups(table: Table, columns: Sequence[str] | None) -> Table:
    """Add the column `group`, which crosses the given ones. An empty list says there are none."""
    existing = table.find("group")
    if columns is None:
        return table
    if not columns:
        return replace(table, cells=table.cells.rename(columns={existing: f"{existing} label"}))
    columns = [table.require(name) for name in columns]
    if existing and [existing] != columns:
        raise DataError(f"{table.source} has a column {existing!r} besides groups=. Rename it.")
    if roles.find(table, "species") in columns:  # Each has its own N, so none is pooled.
        hints = replace(table.hints, columns={"species": (), **table.hints.columns})
        table = replace(table, hints=hints)
    if existing:
        return table
    settled = {fold(name): () for name in columns}  # Unknown or not, a label is a group.
    by_column = {**settled, **table.hints.missing_by_column}
    table = replace(table, hints=replace(table.hints, missing_by_column=by_column))
    for name in columns:
        table.reject(name, table.blank(name) | table.declared_missing(name), "names no group.")
    crossed = [" ".join(row) for row in table.cells[columns].to_numpy()]
    return table.with_column("group", np.array(crossed, dtype=object))


def _kept(table: Table, covariates: Sequence[str] | None) -> list[str]:
    """The columns to read. Frequencies and groups stay, whatever the list of covariates."""
    if covariates is None:
        return table.names
    series = {fold(stem): columns for stem, columns in numbered(table.names).items()}
    kept = {*roles.sure(table, "freq"), *roles.likely(table, "freq"), table.find("group")}
    for name in covariates:
        if table.find(str(name)) is None and fold(str(name)) in series:
            kept.update(column for _, column in series[fold(str(name))])
        else:
            kept.add(table.require(name))
    return [name for name in table.names if name in kept]


def _find_captures(
    table: Table, occasions: Any, period: Period, species: Any, keep: list[str]
) -> Captures:
    said_to_be_log = roles.given(table, "date") or len(roles.given(table, "occasion") or ()) == 1
    captures = None if said_to_be_log else _by_animal(table, occasions)
    if captures is None:
        return read_long(table, occasions, period, species, keep)
    if period is not None:
        captures = wide.pooled_by_period(captures, period)
    table, rows = of_species(captures.table, species, np.ones(len(captures.codes), dtype=bool))
    unquestioned = {*captures.columns, *roles.sure(table, "freq"), table.find("group")}
    unquestioned |= {*roles.sure(table, "animal")}
    table = with_unknowns(
        table.select(rows), [k for k in keep if k in {*table.names} - unquestioned]
    )
    return joined_by_animal(captures._replace(table=table, codes=captures.codes[rows]))


def _by_animal(table: Table, occasions: Any) -> Captures | None:
    """The histories of a table that has a row for each; None if it has a row per capture."""
    listing = isinstance(occasions, list)
    ch = roles.find(table, "history")
    if ch and not listing:
        return wide.read_ch(table, ch, occasions)
    if listing and all(table.find(str(name)) for name in occasions):
        return wide.read_columns(table, [table.require(name) for name in occasions])
    unsaid = not listing and roles.given(table, "occasion") is None
    found = occasion_columns.by_name(table) if unsaid else None
    if found and not _are_a_logs_covariates(table, found):
        widened, wider = occasion_columns.with_neighbours(table, found)
        if occasions in (len(found), len(wider)):
            return wide.read_columns(table, found if occasions == len(found) else wider)
        if occasions is None:
            return wide.read_columns(widened, wider)
    log = is_log(table)
    if occasions is None and not (log and _has_recaptures(table)):
        histories = [k for k in roles.likely(table, "history") if not log]
        if histories:
            return wide.read_ch(roles.taking(table, "history", histories[0]), histories[0], None)
        doubted, found = occasion_columns.by_content(table)
        if found:
            return wide.read_columns(doubted, found)
    if log:
        return None
    chosen = occasions if listing else roles.given(table, "occasion")
    if chosen:
        return wide.read_columns(table, [table.require(name) for name in chosen])
    if occasions is not None:
        return wide.read_leading(table, occasions)
    raise DataError(
        f"{table.source}: found no capture histories among the columns {listed(table.names)}. "
        "With a column for each occasion, list those in occasions=. With histories such as 00101, "
        f"give {roles.advice('history', 'their header')}. With a row per capture, give "
        "columns={'animal': 'its header', 'occasion': 'its header'}."
    )


def _are_a_logs_covariates(table: Table, columns: list[str]) -> bool:
    """Were they the occasions, every row would have a capture in them, or no name would recur."""
    animal = roles.find(table, "animal")
    if animal is None or table.cells[animal].duplicated().mean() < 0.2 or not is_log(table):
        return False
    codes = column_codes(table, columns)
    return bool(np.isin(codes, ["0", "."]).all(axis=1).mean() > 0.1 or (codes != "0").all())


def _has_recaptures(table: Table) -> bool:
    names = roles.sure(table, "animal") + roles.likely(table, "animal")
    return any(not table.cells[name].is_unique for name in names)
