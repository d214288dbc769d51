"""True values under the names of a fit's scalars."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import xarray as xr

from jaxcr.contracts.model import Truth
from jaxcr.data.tables.cells import cell_text
from jaxcr.results.diagnostics import scalar_names


def true_scalars(truth: Truth, draws: xr.Dataset) -> dict[str, float]:
    """Such as {"N": 100, "p[1]": 0.2}. A value that does not fit its draws' shape is left out."""
    found: dict[str, float] = {}
    for name in (name for name in truth if name in draws.data_vars):
        value, variable = truth[name], draws.variables[name]
        with suppress(ValueError, KeyError):
            if isinstance(value, Mapping):
                by_label = {cell_text(label): x for label, x in value.items()}
                value = np.transpose(
                    [by_label[k] for k in draws.variables[variable.dims[-1]].values]
                )
            values = np.broadcast_to(np.asarray(value, float), variable.shape[2:]).ravel()
            found |= dict(zip(scalar_names(draws, name), values.tolist(), strict=True))
    return found
