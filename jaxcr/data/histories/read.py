"""`read_histories`: from any supported source, through a table, to `Histories`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data.histories import fate_log, layouts, mark, nests, wide
from jaxcr.data.histories.assemble import ByOccasion, assemble, with_occasion_covariates
from jaxcr.data.histories.codes import Captures, checked_codes, column_codes, refuse_without_unseen
from jaxcr.data.histories.container import Histories
from jaxcr.data.histories.fates import checked_fates, losses_on_capture
from jaxcr.data.histories.frequencies import joined_by_animal
from jaxcr.data.histories.live_dead import paired_columns
from jaxcr.data.histories.long import read_long
from jaxcr.data.histories.matrices import read_m_array, read_recovery_matrix
from jaxcr.data.histories.occasions import is_log
from jaxcr.data.histories.other_types import refuse_other_tables
from jaxcr.data.histories.secondary import (
    checked_secondary,
    for_each_occasion,
    from_dates,
    from_intervals,
    in_periods,
)
from jaxcr.data.histories.several import as_one
from jaxcr.data.tables import roles
from jaxcr.data.tables.accounting import Skip, accounted_for
from jaxcr.data.tables.animals import SameAnimal, checked_same_animal, of_species
from jaxcr.data.tables.cells import fold, numbered
from jaxcr.data.tables.hints import Columns, Hints, Missing, Period, check_choice, checked_hints
from jaxcr.data.tables.sources import Source, Text, open_source
from jaxcr.data.tables.table import Table
from jaxcr.data.tables.unknowns import with_unknowns
from jaxcr.errors import DataError, DataWarning, listed, warn, whole_number

_ROLES = (
    *("animal", "occasion", "date", "time", "history", "freq"),
    *("group", "state", "caught", "species"),
    *("fate", "entry", "exit", "recovered", "found", "present", "checked"),
)


def read_histories(
    source: Source | Sequence[Source],
    *,
    occasions: int | Sequence[Any] | None = None,
    first_year: int | None = None,
    groups: int | str | Sequence[str] | None = None,
    covariates: int | str | Sequence[str] | None = None,
    occasion_covariates: Mapping[str, Sequence[Any]] | pd.DataFrame | None = None,
    sheet: str | Sequence[str] | None = None,
    columns: Columns = None,
    missing: Missing = None,
    period: Period = None,
    date_order: str | None = None,
    species: str | Sequence[str] | None = None,
    tags: str | None = None,
    layout: str | None = None,
    secondary: Sequence[int] | str | None = None,
    fates: Mapping[Any, str] | None = None,
    codes: Mapping[Any, Any] | None = None,
    same_animal: SameAnimal = None,
    keep_state: str | None = None,
    skip: Skip = None,
) -> Histories:
    """Read capture histories. Print the result to see how they were understood.

    Args:
        source: A DataFrame, or the path of a text table, .xlsx workbook or file of MARK or
            E-SURGE. A list is the tables of one study, such as its ringings and its recoveries.
        occasions: Needed only where the source does not show them. The columns that are
            occasions, or how many there are; with a row per capture, every sampled occasion.
        groups: The column that divides the animals into groups, each with its own N (by
            default, one called `group`). For an .inp file, the groups' names or their number.
        covariates: The columns to keep as covariates (by default, all the others). For a file
            with no header, the names of the columns after the histories.
        occasion_covariates: A value for each occasion or each interval, such as `{"effort": [20,
            20, 35]}`.
        sheet: The sheet to read, or a list of them, if a workbook has several.
        columns: Which header plays which role, such as `{"animal": "Tag No."}`; None for a role
            that no column plays. The roles are animal, occasion, date, time, history, freq,
            group, state, caught and species; fate, and the dates of entry, exit and recovered; and
            a nest's days found, present and checked. A name may be made of a list of columns.
        missing: Further codes for an unknown value, such as `["U", -999]`; or a list for each
            column, by its header.
        first_year: The label of the first occasion, if the source numbers them from 1.
        period: Groups dates into occasions: "day", "night", "week", "month", "year", a number of
            days, or "burst" for each run of trapping. Survival is then per period.
        date_order: "dmy", "mdy" or "ymd", if the dates do not show it.
        species: The one to keep, if a column holds several.
        tags: "loose" if 007 and 7, or bR and BR, are one animal; "exact" if they are two.
        layout: Needed only where the source does not show it. "live" is live recaptures, whatever
            they look like; "live-dead" is MARK's LDLD pairs, or a log with dates and fates; and
            there are "m-array", "recovery-matrix" and "nest". With "occupancy" the rows are sites,
            and those with no detection count.
        secondary: The occasions in each primary period of a robust design, such as `[5, 4, 5]`;
            or "burst", for each run of dates. For sites, the visits in each season.
        fates: The meaning of any code in a column of fates that is not plain: "alive", "dead",
            "censored", or "removed" for one that was caught and not released.
        codes: What a code in the histories stands for, such as `{"3": "0"}`.
        same_animal: Tags that were replaced: a dict, or a table with a row for each animal.
        keep_state: "first" or "last", for an animal that has two states in one occasion.
        skip: The numbers of lines to leave out, perhaps in a dict by file or sheet; or "invalid",
            for all that cannot be read. The result lists them in `left_out`.

    Returns:
        The `Histories`.

    Raises:
        DataError: The source is wrong or ambiguous. The message says where, and what settles it.

    Warns:
        DataWarning: A reading may not be what was meant. The result keeps these in `warnings`.

    Example:
        >>> jaxcr.read_histories("dipper.inp", groups=["male", "female"])
    """
    headers = roles.checked_columns(columns, _ROLES)
    check_choice("layout", layout, list(layouts.CHOICES))
    check_choice("keep_state", keep_state, ("first", "last"))
    hints = replace(
        checked_hints(headers, missing, species, period, date_order, tags),
        fates=checked_fates(fates),
        codes=checked_codes(codes),
        same_animal=checked_same_animal(same_animal),
        keep_state=keep_state,
    )
    is_by_dates = isinstance(secondary, str) and secondary == "burst"
    lengths = "burst" if is_by_dates else checked_secondary(secondary)
    if lengths and layout not in (None, layouts.LIVE, layouts.OCCUPANCY):
        raise DataError(
            f"secondary= is for live recaptures or sites, and not for layout={layout!r}."
        )
    lists = map(
        _count_or_list, ("occasions", "groups", "covariates"), (occasions, groups, covariates)
    )
    read = partial(_read, _parts(source, sheet), layout, lengths, occasion_covariates, *lists)
    data = accounted_for(read, hints, skip)
    if first_year is not None:
        later = whole_number("first_year", first_year, 0, 2999) - data.occasions[0]
        data = replace(data, occasions=tuple(label + later for label in data.occasions))
    warn(data.warnings, DataWarning)
    return data


def _parts(source: object, sheet: object) -> list[tuple[object, Any]]:
    """Each table's source and sheet."""
    sources, sheets = (list(x) if isinstance(x, list | tuple) else [x] for x in (source, sheet))
    if not (sources and sheets) or len({len(sources), len(sheets)} - {1}) > 1:
        raise DataError("Give one source, or a list of them with one sheet= for all or for each.")
    count = max(len(sources), len(sheets))
    return list(
        zip(sources * (count // len(sources)), sheets * (count // len(sheets)), strict=True)
    )


def _read(
    parts: list[tuple[object, Any]],
    layout: str | None,
    lengths: Any,
    by_occasion: ByOccasion,
    occasions: Any,
    groups: Any,
    covariates: Any,
    hints: Hints,
) -> Histories:
    layout = (layout or layouts.LIVE) if lengths else layout
    tables = []
    for place, (source, sheet) in enumerate(parts):
        name = f"DataFrame {place + 1}" if len(parts) > 1 else "The DataFrame"
        table_hints = hints.for_other_tables if place else hints
        opened = open_source(source, table_hints, sheet, name)
        is_mark = isinstance(opened, Text) and layout != layouts.M_ARRAY and _is_mark(opened)
        if isinstance(opened, Table):
            tables.append(opened)
        elif is_mark:
            tables.append(
                mark.read_mark(opened.text, opened.source, table_hints, groups, covariates, layout)
            )
        else:
            is_headed = mark.is_headed(opened.text)
            tables.append(
                mark.read_headed(opened.text, opened.source, table_hints)
                if is_headed
                else opened.table(table_hints)
            )
    groups, covariates = (None, None) if is_mark else (groups, covariates)
    if isinstance(groups, int) or isinstance(covariates, int):
        raise DataError("For a table, groups= and covariates= take names, not a number.")
    if not tables[0].has_header and layout not in (layouts.M_ARRAY, layouts.RECOVERY_MATRIX):
        if layout is None:
            refuse_other_tables(tables[0])
        named = [_name_columns(table, occasions, covariates) for table in tables]
        tables, occasions, covariates = [table for table, _ in named], named[0][1], None
    roles.check_hints(*tables)
    tables = [roles.with_joined_names(table) for table in tables]
    table = as_one(tables, layout) if len(tables) > 1 else tables[0]
    table = _with_groups(table, groups or roles.given(table, "group"))
    if layout in (layouts.M_ARRAY, layouts.RECOVERY_MATRIX) and not is_mark:
        if occasions or covariates:
            raise DataError(f"With layout={layout!r}, leave out occasions= and covariates=.")
        if layout == layouts.M_ARRAY:
            return read_m_array(table, by_occasion)
        table = read_recovery_matrix(table)
    elif layout is None and not is_mark:
        refuse_other_tables(table)
    elif layout == layouts.OCCUPANCY:
        table = replace(table, layout=layout)
        occasions = occasions or wide.in_seasons(table, lengths)
    kept = _kept(table, covariates)
    captures = _find_records(table, layout, occasions, kept)
    dropped = {*table.names} - {*kept} | {*captures.columns}
    data = assemble(captures, [k for k in captures.table.names if k not in dropped], layout)
    if lengths == "burst":
        lengths = from_dates(table.source, captures.timeline.dates)
    elif not lengths and layout in (None, layouts.OCCUPANCY) and not data._has_fates:
        lengths = _shown_secondary(captures)
    if lengths:
        data = in_periods(data, lengths, table.intervals)
        by_occasion = for_each_occasion(by_occasion, lengths)
    return with_occasion_covariates(data, by_occasion)


def _find_records(table: Table, layout: str | None, occasions: Any, keep: list[str]) -> Captures:
    """Of any type of data."""
    said = table.layout or layout
    if said == layouts.OCCUPANCY:
        return _find_captures(table, occasions, keep)
    if said in (None, layouts.NEST) and (visits := nests.visit_columns(table)):
        return nests.read_nests(replace(table, layout=layouts.NEST), visits)
    has_histories = roles.find(table, "history") or occasions is not None
    pairs = None if has_histories or said == layouts.LIVE else paired_columns(table.names)
    if pairs:
        table, occasions = replace(table, layout=layouts.LIVE_DEAD), pairs
    elif said == layouts.NEST or (said != layouts.LIVE and not has_histories):
        is_said = said == layouts.NEST or (said and is_log(table) and not wide.by_name(table))
        if is_said or fate_log.holds_fates(table):
            return fate_log.read_fate_log(table, keep, said == layouts.NEST)
    return _find_captures(table, occasions, keep)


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


def _is_mark(opened: Text) -> bool:
    if opened.source.lower().endswith(".inp"):  # Unless it is a table of RMark's, headed ch.
        is_table = roles.heads(opened.text[:100].split()[:1], ["history"])
        return not (is_table or mark.is_headed(opened.text))
    return mark.looks_like_mark(opened.text)


def _name_columns(table: Table, occasions: Any, names: Sequence[str] | None) -> tuple[Table, Any]:
    """Give a header to a file that has none."""
    if isinstance(occasions, list):
        raise DataError(f"{table.source} has no header, so occasions= takes a number.")
    if table.cells.iloc[:, 0].str.fullmatch(r"[0-9A-Z.]{2,}(?<!\.0)").all():
        table = table.renamed({table.names[0]: "ch"})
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
        return table.renamed({existing: f"{existing} label"} if existing else {})
    columns = [table.require(name) for name in columns]
    if existing and [existing] != columns:
        raise DataError(f"{table.source} has a column {existing!r} besides groups=. Rename it.")
    if roles.find(table, "species") in columns:  # Each has its own N, so none is pooled.
        hints = replace(table.hints, columns={"species": (), **table.hints.columns})
        table = replace(table, hints=hints)
    if existing:
        return table
    for name in columns:
        table.require_names(name, "group")
    settled = {fold(name): () for name in [*columns, "group"]}  # Unknown or not, it is a group.
    by_column = {**settled, **table.hints.missing_by_column}
    table = replace(table, hints=replace(table.hints, missing_by_column=by_column))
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


def _find_captures(table: Table, occasions: Any, keep: list[str]) -> Captures:
    said_to_be_log = roles.given(table, "date") or len(roles.given(table, "occasion") or ()) == 1
    captures = None if said_to_be_log else _by_animal(table, occasions)
    if captures is None:
        return read_long(table, occasions, keep)
    refuse_without_unseen(captures)
    if table.hints.period is not None:
        captures = wide.pooled_by_period(captures)
    rows = of_species(captures.table, np.ones(len(captures.codes), dtype=bool))
    table = captures.table.without(~rows, "another species")
    unquestioned = {*captures.columns, *roles.sure(table, "freq"), table.find("group")}
    unquestioned |= {*roles.sure(table, "animal")}
    table = with_unknowns(table, [k for k in keep if k in {*table.names} - unquestioned])
    removed = None
    if table.layout is None:  # A later death leaves a row's captures as they are.
        others = table.cells.drop(columns=list({*captures.columns}))
        removed = losses_on_capture(replace(table, cells=others), None)[2]
    captures = captures._replace(table=table, codes=captures.codes[rows], removed=removed)
    return joined_by_animal(captures)


def _by_animal(table: Table, occasions: Any) -> Captures | None:
    """The histories of a table that has a row for each; None if it has a row per capture."""
    listing = isinstance(occasions, list)
    ch = roles.find(table, "history")
    if ch and not listing:
        return wide.read_ch(table, ch, occasions)
    if listing and all(table.find(str(name)) for name in occasions):
        return wide.read_columns(table, [table.require(name) for name in occasions])
    unsaid = not listing and roles.given(table, "occasion") is None
    found = wide.by_name(table) if unsaid else None
    if found and not _are_a_logs_covariates(table, found):
        widened, wider = wide.with_neighbours(table, found)
        if occasions in (len(found), len(wider)):
            return wide.read_columns(table, found if occasions == len(found) else wider)
        if occasions is None:
            return wide.read_columns(widened, wider)
    log = is_log(table) or (table.layout == layouts.OCCUPANCY and bool(roles.find(table, "caught")))
    if occasions is None and not (log and _has_recaptures(table)):
        histories = [k for k in roles.likely(table, "history") if not log]
        if histories:
            return wide.read_ch(roles.taking(table, "history", histories[0]), histories[0], None)
        if found := wide.by_content(table):
            return wide.read_columns(table, found)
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
