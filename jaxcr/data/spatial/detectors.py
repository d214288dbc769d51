"""Where the detectors stood, and when they worked."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcr.data.spatial import projection, secr
from jaxcr.data.spatial.deployments import Deployments, find_deployments
from jaxcr.data.spatial.places import doubt_of_unit, looks_like_degrees, read_places
from jaxcr.data.spatial.tables import open_spatial
from jaxcr.data.spatial.usage import read_usage
from jaxcr.data.tables import roles
from jaxcr.data.tables.columns import Covariate, one_for_each, read_covariates, read_labels
from jaxcr.data.tables.hints import Hints
from jaxcr.data.tables.table import Table, check_limit
from jaxcr.data.tables.units import KILOMETRES
from jaxcr.data.tables.unknowns import with_unknowns
from jaxcr.errors import DataError


class Detectors(NamedTuple):
    table: Table
    surveys: np.ndarray | None  # If the table says.
    names: np.ndarray
    places: Float[np.ndarray, "detectors 2"]
    effort: np.ndarray  # (detectors, occasions), or (detectors,) if it is the same on all
    covariates: dict[str, Covariate]
    unit: str | None = None  # Of the places, if it is known.
    crs: str | None = None  # Likewise their coordinate reference system.
    lengths: Mapping[str, int] | None = None  # Each survey's occasions, if they may differ.
    days: np.ndarray | None = None  # Of the occasions, if dates head the columns of effort.
    deployments: Deployments | None = None

    def within(self, survey: str) -> np.ndarray:
        """The rows that served in a survey."""
        if self.surveys is None:
            return np.arange(len(self.names))
        return np.flatnonzero(self.surveys == survey)


def read_detectors(source: object, unit: str) -> Detectors:
    """Without any captures, as for a simulation."""
    found = from_table(open_spatial(source, "detectors", Hints()), None, None)
    return on_a_plane(found, unit, None)


def from_table(table: Table, covariates: Sequence[str] | None, last: int | None) -> Detectors:
    """`covariates` names those in secr's text. `last` is the last occasion known to be sampled."""
    if not table.has_header:
        table = secr.named_detectors(table, covariates, last)
    check_limit(table.source, "detectors", len(table.cells))
    table, axes, places, in_degrees, unit = read_places(table)
    survey = roles.find(table, "survey")
    table, name = _name_column(table, [*axes, survey])
    keys = [column for column in (survey, name) if column]
    for column in keys:
        table.require_names(column, "survey" if column == survey else "detector")
    names, surveys = plain_names(table.cells[name]), None
    if survey:
        table, surveys = read_names(table, survey)
    identities = pd.DataFrame({"name": names, "survey": surveys})
    owners = identities.groupby(["name", "survey"], sort=False, dropna=False).ngroup().to_numpy()
    first = np.unique(owners, return_index=True)[1]

    free = [column for column in table.names if column not in (*axes, *keys)]
    table, used, effort, days = read_usage(table, free, last)
    table, deployments = find_deployments(table, owners) if effort.ndim == 1 else (table, None)
    if deployments is None:
        table.refuse(
            name, identities.duplicated().to_numpy(), "names a detector for the second time."
        )
    else:  # A station may have several cameras, or be set several times.
        apart = np.abs(places - places[first][owners]).max(axis=1)
        near = 0.001 if in_degrees else 0.02 * np.ptp(places, axis=0).max()
        table.refuse(name, apart > near, "names a detector that an earlier row puts elsewhere.")
        used = [*used, *deployments.columns]
    others = [k for k in free if k not in used and not (table.cells[k] == "/").all()]
    table = with_unknowns(table, others)
    columns = read_covariates(table, others)
    if len(first) < len(owners):
        columns = {
            k: one_for_each(table, k, column, owners, "detector") for k, column in columns.items()
        }
    return Detectors(
        table=table,
        surveys=None if surveys is None else surveys[first],
        names=names[first],
        places=places[first],
        effort=effort[first],
        covariates=columns,
        unit=unit,
        crs=projection.DEGREES if in_degrees else None,
        days=days,
        deployments=deployments,
    )


def concatenated(parts: Mapping[str, Detectors], lengths: Mapping[str, int]) -> Detectors:
    """Each survey's own detectors, as one set. `lengths` serves where they have no usage."""
    each, first = list(parts.values()), next(iter(parts.values()))
    for array in each:
        if (
            array.deployments
            or array.days is not None
            or len(set(array.surveys if array.surveys is not None else [])) > 1
        ):
            raise DataError(
                f"{array.table.source} has dates or surveys of its own. Put all the surveys' "
                "detectors in one table, with a column survey."
            )
        if (array.unit, array.crs) != (first.unit, first.crs):
            raise DataError(f"{array.table.source} and {first.table.source} differ in their units.")
    lengths = {
        k: part.effort.shape[1] if part.effort.ndim == 2 else lengths[k]
        for k, part in parts.items()
    }
    efforts = []
    for array, length in zip(each, lengths.values(), strict=True):
        effort = np.zeros((len(array.names), max(lengths.values())))
        effort[:, :length] = array.effort.reshape(len(effort), -1)
        efforts.append(effort)
    names = dict.fromkeys(name for array in each for name in array.covariates)
    table = first.table
    for array in each[1:]:
        table = table.with_remarks_of(array.table)
    return first._replace(
        table=table,
        surveys=np.repeat(np.array([*parts], dtype=object), [len(array.names) for array in each]),
        names=np.concatenate([array.names for array in each]),
        places=np.vstack([array.places for array in each]),
        effort=np.vstack(efforts),
        covariates={name: _stacked(name, each) for name in names},
        lengths=lengths,
    )


def on_a_plane(found: Detectors, unit: str | None, crs: str | None) -> Detectors:
    """With `unit` settled, and places in degrees or on a stretched map projected."""
    table, places, stated = found.table, found.places, unit or found.unit
    if unit and found.unit and unit != found.unit:
        raise DataError(f"{table.source} is headed as in {found.unit}. Leave out unit={unit!r}.")
    unit = stated or "m"
    if found.crs and crs and not projection.is_geographic(crs):
        raise DataError(f"{table.source} is in degrees. Leave out crs=, which is for its places.")
    crs = crs or found.crs
    if crs is None:
        # Degrees need more decimals than a map's kilometres have.
        is_rounded = stated == "km" and np.allclose(places, places.round(2), rtol=0, atol=1e-9)
        if looks_like_degrees(places, unit) and not (is_rounded or found.unit == "km"):
            raise DataError(
                f"{table.source}: x and y, near {places[0, 0]:g} and {places[0, 1]:g}, look like "
                "degrees. If x is the longitude and y the latitude, give crs='EPSG:4326'. If they "
                f"really are in {unit}, subtract the least x and y, or head them x (km) and y (km)."
            )
        return found._replace(
            table=table.doubting(doubt_of_unit(places, unit, bool(stated))), unit=unit
        )
    native = places if projection.is_geographic(crs) else places * 1000 * KILOMETRES[unit]
    plane = projection.true_plane(native, crs, table.source)
    if plane != crs:
        places = projection.on_plane(places, crs, plane, unit)
        table = table.noting(f"projected the places to {unit} east and north of their middle")
    table = table.doubting(doubt_of_unit(places, unit, bool(stated)) if plane == crs else "")
    return found._replace(table=table, places=places, unit=unit, crs=plane)


def read_names(table: Table, column: str) -> tuple[Table, np.ndarray]:
    """With each name in one spelling. The table notes any that were changed."""
    labels = read_labels(table, column)
    return table.noting(labels.note), plain_names(pd.Series(labels.values, dtype=object))


def plain_names(column: pd.Series) -> np.ndarray:
    """Names are text, but a program that wrote 7.0 for 7 meant the same one."""
    index, names = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    plain = pd.Series(names, dtype=object).str.replace(r"^([0-9]+)\.0$", r"\1", regex=True)
    return plain.to_numpy(object)[index]


def _name_column(table: Table, taken: list[str | None]) -> tuple[Table, str]:
    """Of those that are named like it, the first that tells the places apart; else the first."""
    named = roles.sure(table, "detector")
    if not roles.given(table, "detector"):
        named += [name for name in map(table.find, ("id", "name")) if name]
        named += roles.likely(table, "detector")
    places = len(table.cells[taken[:2]].drop_duplicates())
    telling = [name for name in named if table.cells[name].nunique() > places / 2]
    if telling or named:
        return table, (telling or named)[0]
    first = table.names[0]
    if first in taken and table.row_names is not None:
        names = table.row_names[table.cells.index].to_numpy(object)
        return table.with_column("detector", names).noting(
            "the rows' numbers name them"
        ), "detector"
    if first in taken or not table.cells[first].is_unique:
        raise roles.absent(table, "detector")
    return table.noting(f"column {first!r} names the detectors"), first


def _stacked(name: str, parts: list[Detectors]) -> Covariate:
    columns = [
        part.covariates.get(name, Covariate(np.full(len(part.names), np.nan))) for part in parts
    ]
    values = np.concatenate([column.values for column in columns])
    problem = next(filter(None, (column.problem for column in columns)), None)
    if values.dtype == object and any(isinstance(x, float) and x == x for x in values):
        problem = problem or f"{name} holds numbers in one detectors' file, and labels in another."
    return Covariate(values, problem)
