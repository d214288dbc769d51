"""Capture histories as a closed model sees them: checked, tallied by condition and merged."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxcr.data.histories.container import Histories
from jaxcr.errors import DataError
from jaxcr.individuals.reading_variables import check_histories, read_variables
from jaxcr.individuals.rows import Rows
from jaxcr.models.closed.layout import ClosedLayout, ClosedSettings


@dataclass(frozen=True, eq=False)
class ClosedRecords(Rows):
    successes: Float[np.ndarray, "rows conditions"]
    trials: Float[np.ndarray, "rows conditions"]


def read_records(settings: ClosedSettings, data: Histories) -> tuple[ClosedLayout, ClosedRecords]:
    """With a record for each row of the data."""
    check_histories(data)
    variables, carried = read_variables(settings.request, data)
    sampled = sampled_by_group(data, carried.places[:, 0])
    layout = ClosedLayout(settings, data.occasions, sampled, variables)
    successes, trials = tally(layout, data.histories > 0, _available(data) & data.sampled)
    return layout, ClosedRecords(
        counts=data.counts, **carried._asdict(), successes=successes, trials=trials
    )


def tally(
    layout: ClosedLayout, caught: np.ndarray, at_risk: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Captures, and chances of capture, as (rows, conditions), from two (rows, occasions)."""
    rows, conditions = len(caught), layout.conditions
    before = np.cumsum(caught, axis=1) > caught
    places = layout.condition(
        np.arange(caught.shape[1]), before, np.roll(caught, 1, axis=1) & before
    )
    places += conditions * np.arange(rows)[:, None]
    successes, trials = (
        np.bincount(places[mask], minlength=rows * conditions).reshape(rows, -1).astype(float)
        for mask in (caught, at_risk)
    )
    return successes, trials


def _available(data: Histories) -> np.ndarray:
    """(rows, occasions): False once an animal has been removed."""
    to_come = np.cumsum(data.histories[:, ::-1], axis=1)[:, ::-1] > 0
    return to_come | ~data.removed[:, None]


def sampled_by_group(data: Histories, group: np.ndarray) -> np.ndarray:
    """(groups, occasions). The animals never seen must have had their group's chances."""
    sampled = np.array([data.sampled[group == g].any(axis=0) for g in range(group.max() + 1)])
    partial = sampled[group] & ~data.sampled & _available(data)
    if partial.any():
        row, occasion = np.argwhere(partial)[0]
        raise DataError(
            f"{data._origin.where(row, data._origin.columns[occasion])}: occasion "
            f"{data.occasions[occasion]} is missing (not sampled) for this animal, but not for "
            "others. In a closed population, a whole group is sampled or it is not. Write 0 if "
            "the animal was not caught, or give a negative frequency if it had been removed."
        )
    return sampled
