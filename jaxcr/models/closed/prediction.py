"""The capture probability of animals that the user describes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcr.data.histories import Histories
from jaxcr.design.matrix import product
from jaxcr.errors import DataError
from jaxcr.models.closed.layout import Settings
from jaxcr.models.closed.records import read_records
from jaxcr.models.linear import new_column


def predict(
    settings: Settings, data: Histories, draws: Mapping[str, np.ndarray], new: pd.DataFrame
) -> np.ndarray:
    """(draws, rows) of p, with any random effect at zero."""
    layout, _ = read_records(settings, data)
    design = layout.terms.design
    columns = {
        name: new_column(new, name, layout.levels.get(name)) for name in design.formula.variables
    }
    with np.errstate(all="ignore"):
        features = [np.ones(len(new)) * product(m, columns, np) for m in design.monomials]
        matrix = np.einsum("mr,rmc->rc", features, design.basis(columns, len(new)))
    if not np.isfinite(matrix).all():
        raise DataError(f"{design.formula.text!r} is undefined for some rows of newdata.")
    lead = (len(draws["N"]),)
    return expit(layout.terms.vector({**settings.fixed, **draws}, lead) @ matrix.T)
