"""The fitted detection curve, at any distances and covariates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcr.data.distance.read import Distances
from jaxcr.models.distance.layout import DistanceSettings
from jaxcr.models.distance.selection import Selection, select
from jaxcr.parameters.curves import log_curve
from jaxcr.parameters.labels import new_column

_MOST_DETECTIONS = 200  # Over which a curve is averaged.


def predict(
    settings: DistanceSettings, data: Distances, draws: Mapping[str, np.ndarray], new: pd.DataFrame
) -> np.ndarray:
    """(draws, rows) of the chance of being seen at `distance`."""
    values, distances = {**settings.fixed, **draws}, np.abs(new_column(new, "distance", None))
    used = select(settings, data)
    if "size" in used.columns and "size" not in new:  # It is in the formula by default.
        new = new.assign(size=used.columns["size"].mean())
    log_sigma = used.layout.sigma.predicted(values, new, len(draws["N"]))
    z = np.reshape(values.get("z", 0), (-1, 1))
    return np.exp(log_curve(settings.curve, distances, log_sigma, z, np))


def average_curve(
    used: Selection,
    draws: Mapping[str, np.ndarray],
    distances: np.ndarray,
    held: Mapping[str, float] | None = None,
) -> np.ndarray:
    """(draws, distances): the mean curve of the population, in which a detection counts for 1 / p.

    Args:
        distances: Evenly spaced, from 0 to the truncation.
        held: A value, or the place of a level, to give to every animal in place of its own.
    """
    layout, seen = used.layout, len(used.rows)
    values, count = {**layout.settings.fixed, **draws}, len(draws["N"])
    coefficients = layout.sigma.vector(values, (count,))
    z = np.reshape(values.get("z", 0), (-1, 1))
    changed = used.columns | {name: np.full(seen, value) for name, value in (held or {}).items()}
    pairs = np.stack([layout.sigma.rows(used.columns, seen), layout.sigma.rows(changed, seen)], 1)
    pairs, repeats = np.unique(
        pairs[:: max(seen // _MOST_DETECTIONS, 1)], axis=0, return_counts=True
    )

    def curve(design_row: np.ndarray) -> np.ndarray:
        log_sigma = (coefficients @ design_row)[:, None]
        return np.exp(log_curve(layout.settings.curve, distances, log_sigma, z, np))

    areas = distances ** (used.strip.power - 1) * (distances >= used.strip.left)
    total = np.zeros((count, len(distances)))
    for (own, other), times in zip(pairs, repeats, strict=True):
        seen_by = curve(own)
        total += times * (curve(other) if held else seen_by) / (seen_by @ areas + 1e-100)[:, None]
    return total / total[:, :1]
