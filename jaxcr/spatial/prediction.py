"""The chance of detection at a distance from an animal's centre, or a parameter of a formula."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcr.data.spatial.container import Spatial
from jaxcr.errors import ModelError, suggest
from jaxcr.inference.hardware import running_on
from jaxcr.parameters.curves import log_curve
from jaxcr.parameters.labels import new_column
from jaxcr.parameters.links import from_link
from jaxcr.spatial.binding import join
from jaxcr.spatial.settings import DETECTION, SpatialSettings


def predict(
    settings: SpatialSettings,
    data: Spatial,
    draws: Mapping[str, np.ndarray],
    new: pd.DataFrame,
    parameter: str,
) -> np.ndarray:
    """(draws, rows). With no parameter named, for one detector on one occasion with effort 1."""
    with running_on():
        layout = join(settings, data)[0].layout
    linears, values = layout.linears, {**settings.fixed, **layout.absorbed, **draws}
    count, known = len(draws["N"]), [name for name in linears if name != "density"]
    if parameter and parameter not in known:
        raise ModelError(f"There is no parameter {parameter!r}. {suggest(parameter, known)}")
    if parameter:
        linear = linears[parameter].predicted(values, new, count)
        return np.asarray(from_link(linears[parameter].link.name, linear, np))
    distances = np.abs(new_column(new, "distance", None))
    baseline, log_sigma = (linears[name].predicted(values, new, count) for name in DETECTION)
    z = np.reshape(values.get("z", 0), (-1, 1))
    height = np.exp(log_curve(settings.curve, distances, log_sigma, z, np))
    height *= from_link(linears["baseline"].link.name, baseline, np)
    return -np.expm1(-height) if settings.on_hazard else height
