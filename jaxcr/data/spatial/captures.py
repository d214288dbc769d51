"""Which animal was detected, where and when."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jaxcr.data.spatial import secr
from jaxcr.data.spatial.detectors import Detectors, plain_names
from jaxcr.data.spatial.places import has_places, read_places, strays
from jaxcr.data.tables import roles
from jaxcr.data.tables.animals import loose_name
from jaxcr.data.tables.cells import to_number
from jaxcr.data.tables.table import Table
from jaxcr.errors import DataError, suggest

_BEYOND_REACH = 8  # Of an animal, in radii of the array that it lives on.


def check_width(table: Table, form: str | None) -> None:
    if not table.has_header and len(table.names) < 4 + (form == "xy"):
        raise DataError(
            f"{table.where(0)}: with no header, a capture is its survey, animal, occasion, and "
            "then a detector or x and y. Or head the columns animal, occasion and detector."
        )


def with_header(
    table: Table,
    names: np.ndarray,
    places: np.ndarray,
    form: str | None,
    covariates: Sequence[str] | None,
) -> Table:
    """secr's text names a detector or gives its x and y, and does not say which."""
    if table.has_header:
        return table
    rows = table.cells[table.cells.iloc[:, 1] != "NONE"]
    if form is None and len(table.names) > 4 and len(rows):
        by_name = np.isin(plain_names(rows.iloc[:, 3]), names).mean()
        points = np.nan_to_num(rows.iloc[:, 3:5].map(to_number).to_numpy(float), nan=1e30)
        by_place = np.mean(_nearest(places, points) >= 0)
        if by_name == by_place == 1:
            raise DataError(
                f"{table.source}: the fourth column could name a detector, or be its x. "
                "Say which, with form='detector' or form='xy'."
            )
        form = "xy" if by_place > by_name else "detector"
    where = ["x", "y"] if form == "xy" else ["detector"]
    return secr.named(table, secr.LEADING + where, covariates, "covariates")


def find_detectors(
    table: Table, surveys: np.ndarray, detectors: pd.DataFrame, to_plane: Callable
) -> tuple[Table, np.ndarray, list[str]]:
    """Each capture's row among the detectors, and the columns that gave it.

    `to_plane` does to places what was done to those of the detectors.
    """
    named = roles.sure(table, "detector")
    if named or not has_places(table):
        table, column = _detector_column(table, named, detectors["detector"])
        table.require_names(column, "detector")
        return *_by_name(table, column, surveys, detectors), [column]
    table, (x, y), points, *_ = read_places(table)
    points = to_plane(points)
    found = np.full(len(points), -1)
    for survey, array in detectors.groupby("survey", sort=False):
        nearest = _nearest(array[["x", "y"]].to_numpy(), points[surveys == survey])
        found[surveys == survey] = np.where(nearest < 0, -1, array.index[nearest])
    table.reject(x, found < 0, "and its y are the place of no known detector.")
    shared = detectors.duplicated(["survey", "x", "y"], keep=False).to_numpy()
    table.refuse(x, shared[found], "and its y are the place of two detectors. Give its name.")
    return table, found, [x, y]


def _detector_column(table: Table, named: list[str], known: pd.Series) -> tuple[Table, str]:
    """Of the columns that may name detectors, the one that names most of those there are."""
    if len(named) == 1 and roles.given(table, "detector"):
        return table, named[0]
    names = set(map(loose_name, set(known)))

    def share(column: str) -> float:
        known = [loose_name(text) in names for text in pd.unique(table.cells[column])]
        return sum(known) / max(len(known), 1)

    hinted = [k for k in roles.likely(table, "detector") if k not in roles.sure(table, "animal")]
    best = max(named + hinted, key=share, default=None)
    if best is None or (best in hinted and share(best) < 0.5):
        if not named:
            raise roles.absent(table, "detector")
        best = named[0]
    return table, best


def _by_name(
    table: Table, column: str, surveys: np.ndarray, detectors: pd.DataFrame
) -> tuple[Table, np.ndarray]:
    """A name may differ in case or leading zeros, if only one detector then fits."""
    names = plain_names(table.cells[column])
    index = pd.MultiIndex.from_frame(detectors[["survey", "detector"]])
    found = index.get_indexer(pd.MultiIndex.from_arrays([surveys, names]))
    lost = found < 0
    if lost.any():
        loose = pd.MultiIndex.from_arrays(
            [detectors["survey"], detectors["detector"].map(loose_name)]
        )
        rows = np.flatnonzero(~loose.duplicated(keep=False))
        wanted = pd.MultiIndex.from_arrays([surveys[lost], [*map(loose_name, names[lost])]])
        found[lost] = np.r_[rows, -1][loose[rows].get_indexer(wanted)]
        if (found < 0).any():
            row = np.argmin(found)
            hint = suggest(names[row], detectors["detector"][detectors["survey"] == surveys[row]])
            table.reject(column, found < 0, f"is an unknown detector. {hint}")
        meant = detectors["detector"][found[lost][0]]
        table = table.noting(f"took detector {names[lost][0]!r} as {meant!r}, and others likewise")
    return table, found


def _nearest(places: np.ndarray, points: np.ndarray) -> np.ndarray:
    """-1 where no detector is within rounding: a hundredth of the way to its neighbour."""
    tree = KDTree(places)
    distances, nearest = tree.query(points)
    gaps = tree.query(places, [2])[0][:, 0] if len(places) > 1 else np.zeros(1)
    return np.where(distances <= gaps[nearest] / 100, nearest, -1)


def once_each(
    table: Table, captures: pd.DataFrame, animal: str, dated: bool
) -> tuple[Table, pd.DataFrame]:
    """A proximity detector records only that an animal came. In dated records repeats are usual."""
    again = captures.duplicated(["animal", "occasion", "detector"]).to_numpy()
    counts = np.where(again, 0, 1)
    repeats = captures["count"].sum() - counts.sum()
    if not repeats:
        return table, captures
    said = f"{repeats:,} repeated detection(s) at one detector on one occasion were dropped"
    if dated:
        return table.noting(said), captures.assign(count=counts)
    row = int(np.argmax(captures["count"] != counts))
    return table.doubting(
        f"{said}, the first of animal {table.cells[animal].iloc[row]!r} on {table.row_word} "
        f"{table.cells.index[row]}: a proximity detector records only that an animal came. To "
        "keep them, give detector='count'."
    ), captures.assign(count=counts)


def check_strays(layout: Detectors, captures: pd.DataFrame, detectors: pd.DataFrame) -> str:
    """A doubt of a detector that lies far from the others; an error if no animal could reach it."""
    for _, array in detectors.groupby("survey", sort=False):
        far, distances = strays(array[["x", "y"]].to_numpy())
        if not len(far):
            continue
        name, x, y = array.iloc[far[0]][["detector", "x", "y"]]
        radius = np.delete(distances, far).max()
        complaint = (
            f"detector {name!r}, at {x:.8g} and {y:.8g}, is {_length(distances[far[0]])} "
            f"{layout.unit} from the middle of the others, which lie within {_length(radius)}."
        )
        there = captures["detector"].isin(array.index[far])
        shared = set(captures["animal"][there]) & set(captures["animal"][~there])
        if shared and distances[far[0]] > _BEYOND_REACH * radius:
            raise DataError(
                f"{layout.table.source}: {complaint} An animal was detected both there and among "
                "them. Correct that detector's coordinates."
            )
        return f"{complaint} Correct its coordinates, or give it a survey of its own."
    return ""


def _length(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def check_captures(
    table: Table, captures: pd.DataFrame, removed: np.ndarray, detector: str, animal: str
) -> None:
    """Refuse what this kind of detector cannot record."""

    def refuse(wrong: pd.Series, reason: str) -> None:
        table.reject(animal, wrong.to_numpy(), reason)

    several = captures["count"] > 1
    if detector in ("multi", "single"):
        refuse(
            captures.duplicated(["animal", "occasion"]) | several,
            "is caught twice on one occasion, but a trap holds its animal. If these detectors do "
            "not, give detector='proximity' or 'count'.",
        )
    if detector == "single":
        refuse(
            captures.duplicated(["detector", "occasion"]),
            "is the second animal in a single-catch trap on one occasion. Give detector='multi'.",
        )
    end = captures["occasion"].where(removed).groupby(captures["animal"]).transform("min")
    refuse(captures["occasion"] > end, "is detected after it was removed (a negative occasion).")
