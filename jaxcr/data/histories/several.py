"""Several tables of one study, such as its ringings and its recoveries, as one."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcr.data.histories import layouts
from jaxcr.data.histories.fates import ALIVE, DEAD
from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import fold
from jaxcr.data.tables.date_columns import NO_DATE, date_columns
from jaxcr.data.tables.dates import read_together
from jaxcr.data.tables.table import LINES_APART, Table
from jaxcr.errors import DataError, listed

_OF_DEATHS = re.compile("(?i)recover|dead|death|mortalit|harvest|carcass")


def as_one(tables: Sequence[Table], layout: str | None) -> Table:
    """One below the other. Columns are matched by their roles, and the rest by their names."""
    sources = [table.source for table in tables]
    if len(set(sources)) < len(sources):
        raise DataError(f"A table is given twice: {listed(sources)}.")
    if layout in (layouts.M_ARRAY, layouts.RECOVERY_MATRIX):
        tables = [
            table if table.find("group") else _filled(table, "group", _name(table))
            for table in tables
        ]
    elif all(dates := [_dates(table) for table in tables]):
        tables = _as_one_log(tables, [dated for dated in dates if dated], layout)
    spelling = {fold(name): name for table in tables[::-1] for name in table.names}
    frames = [
        table.cells.rename(columns=lambda name: spelling[fold(name)]).set_axis(
            table.cells.index + place * LINES_APART
        )
        for place, table in enumerate(tables)
    ]
    whole = tables[0]
    for table in tables[1:]:
        whole = whole.with_remarks_of(table)
    cells = pd.concat(frames).fillna("").astype(object)
    source = " and ".join(sources)
    return replace(whole, source=source, cells=cells, parts=tuple(sources), row_names=None)


def _name(table: Table) -> str:
    sheet = re.search(r", sheet '(.*)'$", table.source)
    return sheet[1] if sheet else Path(table.source).stem


def _filled(table: Table, column: str, text: str) -> Table:
    return table.with_column(column, np.full(len(table.cells), text, dtype=object))


def _dates(table: Table) -> tuple[list[str], np.ndarray] | None:
    """The columns that give a table's one date in each row, and their texts."""
    named = [name for role in ("entry", "recovered", "exit") if (name := roles.find(table, role))]
    if len(set(named)) == 1 and not roles.find(table, "date"):
        return named[:1], table.cells[named[0]].to_numpy(object)
    return None if len(set(named)) > 1 else date_columns(table)


def _as_one_log(
    tables: Sequence[Table], dates: list[tuple[list[str], np.ndarray]], layout: str | None
) -> list[Table]:
    """With the columns date, animal and, if any table is of deaths, fate."""
    read = read_together([texts for _, texts in dates], tables[0].hints.date_order, "the tables")
    texts = np.char.replace(read.moments.astype(str), "T00:00:00", "").astype(object)
    ends, found = np.cumsum([len(table.cells) for table in tables]), []
    for table, (columns, _), stacked in zip(tables, dates, np.split(texts, ends[:-1]), strict=True):
        table.reject(columns[0], stacked == "NaT", NO_DATE)
        is_of_deaths = bool(_OF_DEATHS.search(f"{columns[0]} {_name(table)}"))
        animal = roles.sure(table, "animal") or roles.likely(table, "animal")
        if not animal:
            raise roles.absent(table, "animal")
        fate = roles.find(table, "fate")
        table = table.renamed({animal[0]: "animal"} | ({fate: "fate"} if fate else {}))
        table = replace(table, cells=table.cells.drop(columns=columns)).with_column("date", stacked)
        found.append(_filled(table, "fate", DEAD) if is_of_deaths and not fate else table)
    if not any(table.find("fate") for table in found) and layout != layouts.LIVE:
        later = pd.concat([table.cells["animal"] for table in found[1:]])
        if layout == layouts.LIVE_DEAD:
            found[1:] = [_filled(table, "fate", DEAD) for table in found[1:]]
        elif later.is_unique and later.isin(found[0].cells["animal"]).all():
            readings = {"it is of deaths": "layout='live-dead'", "of captures": "layout='live'"}
            raise found[1].unsure("nothing says how these animals were met again", readings)
    hints = found[0].hints.with_role("animal", "animal").with_role("date", "date")
    kept = {k: x for k, x in hints.columns.items() if k not in ("entry", "recovered", "time")}
    if any(table.find("fate") for table in found):
        found = [each if each.find("fate") else _filled(each, "fate", ALIVE) for each in found]
        kept["fate"] = ("fate",)
    if not roles.given(tables[0], "date"):
        del kept["date"]
    return [replace(table, hints=replace(hints, columns=kept)) for table in found]
