"""The table of values at which a user asks for predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcr.design.labels import as_labels, places_of
from jaxcr.errors import DataError, listed


def new_column(
    new: pd.DataFrame, name: str, levels: Sequence | None, may_be_new: bool = False
) -> np.ndarray:
    """Numbers, or places among the levels. If a level may be new, its place is -1."""
    if name not in new:
        raise DataError(f"newdata needs a column {name!r}. It has: {listed(new.columns)}.")
    if levels is None:
        values = pd.to_numeric(new[name], errors="coerce").to_numpy(float, na_value=np.nan)
        wrong, wanted = np.isnan(values), "a number"
    else:
        is_flag = new[name].dtype == bool and list(levels) == [0, 1]
        values = places_of(
            as_labels(new[name].astype(int) if is_flag else new[name]), [*map(str, levels)]
        )
        wrong, wanted = values < 0, f"one of {listed(levels)}"
        if may_be_new:
            wrong, wanted = new[name].isna().to_numpy(), "a label"
    if wrong.any():
        raise DataError(f"In newdata, {name} must be {wanted}, not {new[name][wrong].iloc[0]!r}.")
    return values
