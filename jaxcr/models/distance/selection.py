"""The detections that a model uses: those within its truncation, with their covariates."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.distance.read import Distances
from jaxcr.errors import DataError, ModelError, listed, suggest
from jaxcr.individuals.variables import Variables, matching
from jaxcr.models.distance.layout import DistanceLayout, DistanceSettings, Strip
from jaxcr.models.distance.region import Strata
from jaxcr.parameters.labels import as_labels, levels_of, places_of

_ROUNDING = 1e-9  # Edges such as 8 * 0.3 and 2.4 are the same.


class Selection(NamedTuple):
    layout: DistanceLayout
    strip: Strip
    rows: np.ndarray  # Of the whole data.
    data: Distances  # With just those rows.
    columns: dict[str, np.ndarray]  # Numbers, and for labels their places.

    @property
    def covered(self) -> float | None:
        """The area within the truncation, in km², if the effort is known."""
        data = self.data
        return data.effort and self.strip.area(data.effort, data.unit, data.effort_unit)

    @property
    def strata(self) -> Strata | None:
        """If the survey has transects, and a known effort."""
        data = self.data
        if data.transects is None or data.effort is None:
            return None
        efforts = data.transects["effort"].to_numpy()
        return Strata.build(data.transects, self.strip.area(efforts, data.unit, data.effort_unit))


def select(settings: DistanceSettings, data: Distances) -> Selection:
    if not isinstance(data, Distances):
        raise DataError(
            f"This model takes what jaxcr.read_distances returns, not a {type(data).__name__}."
        )
    strip = _strip(settings, data)
    rows = np.flatnonzero(lie_within(strip, data))
    used = data._select(rows)
    if not used.distances.any():
        raise DataError(
            f"No distance is above 0 and {strip.in_words(data.unit)}, so there is nothing to fit."
        )
    _check_bands(strip, data)
    kinds, labels, columns = {}, {}, {}
    for name in settings.names:
        kinds[name], values = _covariate(settings, used, name)
        if kinds[name] == "categorical":
            labels[name] = levels_of(as_labels(values))
            values = places_of(as_labels(values), labels[name])
        columns[name] = values
    scale = math.sqrt(np.mean(used.distances**2) / settings.power)
    variables = Variables([], kinds, labels, {}, settings.independent, observed=columns)
    return Selection(
        DistanceLayout.for_data(settings, variables, scale), strip, rows, used, columns
    )


def lie_within(strip: Strip, data: Distances) -> np.ndarray:
    near, far = data._measured
    return (near >= strip.left * (1 - _ROUNDING)) & (far <= strip.right * (1 + _ROUNDING))


def band_edges(strip: Strip, data: Distances) -> np.ndarray:
    """Those within the truncation, and its own two."""
    measured = data._measured
    edges = np.r_[data._edges, measured.near[measured.banded], measured.far[measured.banded]]
    inside = (edges > strip.left * (1 + _ROUNDING)) & (edges < strip.right * (1 - _ROUNDING))
    return np.r_[strip.left, np.unique(edges[inside].round(10)), strip.right]


def group_sizes(data: Distances) -> np.ndarray | None:
    column = matching("size", data.covariates)
    if column is None:
        return None
    sizes = pd.to_numeric(data.covariates[column], errors="coerce").to_numpy(float)
    reason = "is no number of animals in a group. If this column is something else, rename it."
    _reject(data, column, ~(sizes > 0), reason)
    return sizes


def _strip(settings: DistanceSettings, data: Distances) -> Strip:
    """By default it reaches the farthest distance, and for bands it begins with the first."""
    near, far = data._measured
    left = near.min() if data.bands is not None and data._measured.banded.all() else 0.0
    right = np.max([near.max(initial=0), far[np.isfinite(far)].max(initial=0)])
    if data._edges:
        left, right = data._edges[0], data._edges[-1]
    left = left if settings.left is None else settings.left
    return Strip(float(left), float(settings.right or right), settings.power)


def _check_bands(strip: Strip, data: Distances) -> None:
    if data.bands is None:
        return
    near, far = data._measured
    for edge in strip.left, strip.right:
        cut = (near < edge * (1 - _ROUNDING)) & (far > edge * (1 + _ROUNDING))
        if cut.any():
            row, edges = np.argmax(cut), np.unique(data.bands[np.isfinite(data.bands)])
            raise ModelError(
                f"A truncation at {edge:g} {data.unit} cuts the band from {near[row]:g} to "
                f"{far[row]:g}. Truncate at an edge: {listed((f'{x:g}' for x in edges), 12)}."
            )
    if data._measured.banded.all() and len(band_edges(strip, data)) < 3:
        raise DataError(
            f"Only one band lies {strip.in_words(data.unit)}, and that shows nothing of how "
            "detection falls with distance."
        )


def _covariate(settings: DistanceSettings, data: Distances, name: str) -> tuple[str, np.ndarray]:
    column = matching(name, data.covariates)
    if column is None:
        raise ModelError(
            f"The formula {settings.names[name].text!r} uses {name!r}, which is not a covariate in "
            f"{data._source}. {suggest(name, data.covariates.columns)}"
        )
    values = data.covariates[column].to_numpy()
    kind = settings.kind(name, "normal" if values.dtype == float else "categorical")
    if column in data._conflicts:
        raise DataError(data._conflicts[column])
    if column in data._problems and settings.kind(name, "") != "categorical":
        raise DataError(data._problems[column])
    if kind != "categorical" and values.dtype != float:
        raise ModelError(f"{name} cannot be {kind}: its values are labels.")
    _reject(data, column, pd.isna(values), "is missing. Give a value for each detection.")
    if kind == "lognormal":
        _reject(data, column, values <= 0, f"is not positive, so {name} is not lognormal.")
    if len(pd.unique(values)) < 2:
        raise ModelError(f"{name} is constant in these data. Take it out of the formula.")
    return kind, values


def _reject(data: Distances, column: str, wrong: np.ndarray, why: str) -> None:
    if wrong.any():
        line = data._lines[np.argmax(wrong)]
        raise DataError(f"{data._source}, line {line}, column {column!r}: the value {why}")
