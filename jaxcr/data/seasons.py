"""Years that begin with the field season, wherever in the calendar that falls."""

import numpy as np

from jaxcr.data.dates import DAY

_SHORTEST_BREAK = 60  # In days. With none so long, work goes on all the year.


def seasons(days: np.ndarray, working_days: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """For each date, the year in which its season began, and the days since then.

    A season begins on the date that follows the longest yearly break in `working_days`. It is None
    if there is no such break.
    """
    worked = np.unique(_days_into_year(working_days))
    breaks = np.diff(worked, prepend=worked[-1] - 365)
    if breaks.max() < _SHORTEST_BREAK:
        return None
    shifted = days - worked[np.argmax(breaks)] * DAY
    return shifted.astype("datetime64[Y]").astype(int) + 1970, _days_into_year(shifted)


def _days_into_year(days: np.ndarray) -> np.ndarray:
    return ((days - days.astype("datetime64[Y]")) / DAY).astype(int)
