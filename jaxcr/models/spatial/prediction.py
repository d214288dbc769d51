"""The chance of detection at a distance from an animal's centre."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from jaxcr.data.spatial.container import Spatial
from jaxcr.design.links import from_link
from jaxcr.design.newdata import new_column
from jaxcr.models.curves import log_curve
from jaxcr.models.spatial.binding import join
from jaxcr.models.spatial.layout import SpatialSettings


def predict(
    settings: SpatialSettings, data: Spatial, draws: Mapping[str, np.ndarray], new: pd.DataFrame
) -> np.ndarray:
    """(draws, rows), for one detector on one occasion with an effort of 1."""
    with jax.enable_x64(True):
        linears = join(settings, data).layout.linears
    values, distances = {**settings.fixed, **draws}, np.abs(new_column(new, "distance", None))
    baseline, log_sigma = (
        linears[name].predicted(values, new, len(draws["N"])) for name in ("baseline", "sigma")
    )
    z = np.reshape(values.get("z", 0), (-1, 1))
    height = np.exp(log_curve(settings.curve, distances, log_sigma, z, np))
    height *= from_link(linears["baseline"].link.name, baseline, np)
    return -np.expm1(-height) if settings.on_hazard else height
