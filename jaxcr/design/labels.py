"""The labels of a factor, and their order."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcr.data.tables.cells import cell_text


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
    places = {level: place for place, level in enumerate(levels)}
    return np.array([places.get(label, -1) for label in labels.tolist()], dtype=int)
