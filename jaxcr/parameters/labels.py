"""The labels of a factor and their order, in the data and in a table for predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data.tables.cells import cell_text
from jaxcr.errors import DataError, listed


def as_labels(values: Any) -> np.ndarray:
    """Values as text, with None where they are missing."""
    codes, distinct = pd.factorize(np.asarray(values))
    return np.array([*map(cell_text, distinct), None], dtype=object)[codes]


def levels_of(labels: np.ndarray) -> list[str]:
    """The distinct labels, in alphabetical order or, if they are whole numbers, in rising order."""
    levels = {label for label in labels if label is not None}
    whole = all(level.isdecimal() for level in levels)
    return sorted(levels, key=lambda level: (len(level) * whole, level.casefold()))


def places_of(labels: np.ndarray, levels: list) -> np.ndarray:
    """Each label's place among the levels; -1 where it is missing."""
    index = {level: place for place, level in enumerate(levels)}
    return np.array([index.get(label, -1) for label in labels.tolist()], dtype=int)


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
