"""The capture probability of animals that the user describes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcr.data.histories import Histories
from jaxcr.design.matrix import product
from jaxcr.errors import DataError, listed
from jaxcr.models.closed.layout import Settings, as_labels, places_of
from jaxcr.models.closed.records import read_records


def predict(
    settings: Settings, data: Histories, draws: Mapping[str, np.ndarray], new: pd.DataFrame
) -> np.ndarray:
    """(draws, rows) of p, with any random effect at zero."""
    layout, _ = read_records(settings, data)
    design = layout.terms.design
    columns = {
        name: _column(new, name, layout.levels.get(name)) for name in design.formula.variables
    }
    with np.errstate(all="ignore"):
        features = [np.ones(len(new)) * product(m, columns, np) for m in design.monomials]
        matrix = np.einsum("mr,rmc->rc", features, design.basis(columns, len(new)))
    if not np.isfinite(matrix).all():
        raise DataError(f"{design.formula.text!r} is undefined for some rows of newdata.")
    lead = (len(draws["N"]),)
    return expit(layout.terms.vector({**settings.fixed, **draws}, lead) @ matrix.T)


def _column(new: pd.DataFrame, name: str, levels: list | None) -> np.ndarray:
    if name not in new:
        raise DataError(f"newdata needs a column {name!r}. It has: {listed(new.columns)}.")
    if levels is None:
        values = pd.to_numeric(new[name], errors="coerce").to_numpy(float, na_value=np.nan)
        wrong, wanted = np.isnan(values), "a number"
    else:
        given = new[name].astype(int) if new[name].dtype == bool and name == "b" else new[name]
        values = places_of(as_labels(given), [*map(str, levels)])
        wrong, wanted = values < 0, f"one of {listed(levels)}"
    if wrong.any():
        raise DataError(f"In newdata, {name} must be {wanted}, not {new[name][wrong].iloc[0]!r}.")
    return values
