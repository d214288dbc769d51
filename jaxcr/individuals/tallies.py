"""The tables by which data are compared with a model's replicates of them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.contracts.assessment import Tally
from jaxcr.data.histories.container import Histories, next_captures, spells
from jaxcr.data.spatial.container import Spatial
from jaxcr.individuals.variables import matching

_BINS, _MOST_TIMES, _MOST_IN_A_ROW = 8, 15, 120
_MOST_LAGS = 6


Tallies = dict[str, Tally]


def frequencies(data: Histories) -> Tallies:
    times, most = np.count_nonzero(data.histories, axis=1), data.histories.shape[1]
    counts = np.bincount(times, data.counts, most + 1)[1:]
    tally = Tally(counts, "animals", "times caught", range(1, most + 1), times=True)
    return {"capture frequencies": tally}


def by_occasion(data: Histories) -> Tallies:
    caught = data.histories > 0
    first = np.bincount(caught.argmax(axis=1), data.counts, caught.shape[1])
    return {
        "catch by occasion": Tally(data.counts @ caught, "animals", "occasion", data.occasions),
        "first captures": Tally(first, "new animals", "occasion", data.occasions),
    }


def m_array(data: Histories) -> Tallies:
    """The newly marked have their own, in which transients show."""
    at_large = spells(data.histories, data.removed)
    again = np.diff(at_large.rows, prepend=-1) == 0
    return {"m-array": Tally(next_captures(data, at_large, again * 1, 2), "animals in a cell")}


def covariates(names: Iterable[str], observed: Any) -> Callable[[Any], Tallies]:
    """A histogram of each, on bins that suit the observed data."""

    def column(data: Any, name: str) -> np.ndarray:
        return data.covariates[matching(name, data.covariates)].to_numpy(float)

    edges = {name: _with_tails(column(observed, name)) for name in names}

    def tally(data: Any) -> Tallies:
        weights = getattr(data, "counts", None)
        return {
            f"distribution of {name}": histogram(column(data, name), bins, "animals", name, weights)
            for name, bins in edges.items()
        }

    return tally


def spatial(observed: Spatial) -> Callable[[Spatial], Tallies]:
    most = min(int(_by(observed, "animal").max()) + 1, _MOST_TIMES)
    edges = edges_over(np.append(_moves(observed)[0], 0))

    count = len(observed.detectors)
    rows = range(1, count + 1) if count <= _MOST_IN_A_ROW else None

    def tally(data: Spatial) -> Tallies:
        times = np.bincount(_by(data, "animal").astype(int).clip(max=most), minlength=most + 1)[1:]
        axis = f"times detected (the last: {most} or more)"
        found = {
            "counts by animal": Tally(times, "animals", axis, range(1, most + 1), times=True),
            "counts by detector": Tally(
                _by(data, "detector"), "detections", "detector (row)", rows
            ),
        }
        axis = f"distance from the animal's mean place ({data.unit})"
        moves = {"movements": histogram(_moves(data)[0], edges, "detections", axis)}
        return found | (moves if observed._moved else {})

    return tally


def by_survey(observed: Spatial) -> Callable[[Spatial], Tallies]:
    """Whether the surveys differ in density, in how often an animal is met, or in its moves."""
    count, edges = len(observed.surveys), edges_over(np.append(_moves(observed)[0], 0))
    most = min(int(_by(observed, "animal").max()) + 1, _MOST_TIMES)

    def tally(data: Spatial) -> Tallies:
        surveys = pd.Categorical(data.animals["survey"], observed.surveys).codes.astype(int)

        def trend(rows: np.ndarray, columns: np.ndarray, width: int, unit: str) -> Tally:
            counts = np.bincount(surveys[rows] * width + columns, minlength=count * width)
            return Tally(counts.reshape(count, width), unit, statistic=_spread_of_means)

        times, (lengths, rows) = _by(data, "animal").astype(int).clip(1, most), _moves(data)
        animals = np.bincount(surveys, minlength=count)
        found = {
            "animals by survey": Tally(animals, "animals", "survey", range(1, count + 1)),
            "times detected by survey": trend(np.arange(len(times)), times - 1, most, "animals"),
        }
        moves = trend(rows, np.digitize(lengths, edges[1:-1]), _BINS, "detections")
        return found | ({"moves by survey": moves} if observed._moved else {})

    return tally


def _spread_of_means(tables: np.ndarray) -> np.ndarray:
    """Of the rows' mean columns: their sum of squares, over the variance of the whole."""
    places, sizes = np.arange(tables.shape[-1]), np.maximum(tables.sum(axis=-1), 1e-9)
    total = sizes.sum(axis=-1, keepdims=True)
    means, mean = tables @ places / sizes, (tables @ places).sum(axis=-1, keepdims=True) / total
    variance = (tables @ places**2).sum(axis=-1) / total[..., 0] - mean[..., 0] ** 2
    return np.sum(sizes * (means - mean) ** 2, axis=-1) / (variance + 1e-9)


def across_surveys(observed: Spatial) -> Callable[[Spatial], Tallies]:
    """For animals that keep their names, and should keep their centres, from survey to survey."""
    surveys = observed.surveys
    edges = edges_over(np.append(_steps(observed)[0], 0))

    def tally(data: Spatial) -> Tallies:
        names, when = data.animals["animal"], pd.Categorical(data.animals["survey"], surveys).codes
        first = pd.Series(when).groupby(names.to_numpy()).transform("min").to_numpy()
        pairs = np.bincount(first * len(surveys) + when, minlength=len(surveys) ** 2)
        lengths, is_between = _steps(data)
        steps = [histogram(lengths[is_between == side], edges, "", "").counts for side in (0, 1)]
        return {
            "animals by first survey and survey": Tally(pairs, "animals in a cell"),
            "shifts between surveys": Tally(np.array(steps), "moves", statistic=_excess_of_shifts),
        }

    return tally


def _steps(data: Spatial) -> tuple[np.ndarray, np.ndarray]:
    """The distance between each two detections of an animal, and whether they are of two surveys.

    To keep the pairs few, each detection is paired with the next several.
    """
    rows, detectors = data.captures[["animal", "detector"]].to_numpy(int).T
    animals = pd.factorize(data.animals["animal"])[0][rows]
    order = np.lexsort((data.captures["occasion"], animals))
    pairs = np.hstack([[order[:-lag], order[lag:]] for lag in range(1, _MOST_LAGS + 1)])
    one, other = pairs[:, animals[pairs[0]] == animals[pairs[1]]]
    places = data.detectors[["x", "y"]].to_numpy()[detectors]
    return np.hypot(*(places[one] - places[other]).T), rows[one] != rows[other]


def _excess_of_shifts(tables: np.ndarray) -> np.ndarray:
    """How many bins longer a move between surveys is, on average, than a move within one."""
    means = tables @ np.arange(tables.shape[-1]) / np.maximum(tables.sum(axis=-1), 1)
    return means[..., 1] - means[..., 0]


def together(*parts: Callable[[Any], Tallies]) -> Callable[[Any], Tallies]:
    return lambda data: {name: tally for part in parts for name, tally in part(data).items()}


def edges_over(values: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.linspace(np.nanmin(values), np.nanmax(values), _BINS + 1)


def histogram(
    values: np.ndarray, edges: np.ndarray, unit: str, axis: str, weights: np.ndarray | None = None
) -> Tally:
    """The first and the last bin are open-ended."""
    known = ~np.isnan(values) * (1 if weights is None else weights)
    counts = np.bincount(np.digitize(values, edges[1:-1]), known, len(edges) - 1)
    return Tally(counts, unit, axis, (edges[1:] + edges[:-1]) / 2)


def _with_tails(values: np.ndarray) -> np.ndarray:
    """Edges that give each tail a bin of its own, where a skewed covariate shows."""
    low, high = np.nanquantile(values, [0.025, 0.975])
    width = (high - low) / (_BINS - 2)
    return edges_over([low - width, high + width] if width else values)


def _by(data: Spatial, column: str) -> np.ndarray:
    size = len(data.animals if column == "animal" else data.detectors)
    return np.bincount(data.captures[column].to_numpy(int), data.captures["count"], size)


def _moves(data: Spatial) -> tuple[np.ndarray, np.ndarray]:
    """How far each detection of a recaptured animal is from the mean of them all; and its row."""
    captures = data.captures[["animal", "detector", "count"]].to_numpy(int)
    animals, detectors = np.repeat(captures[:, :2], captures[:, 2], axis=0).T
    places, times = data.detectors[["x", "y"]].to_numpy()[detectors], np.bincount(animals)[animals]
    offsets = (x - np.bincount(animals, x)[animals] / times for x in places.T)
    return np.hypot(*offsets)[times > 1], animals[times > 1]
