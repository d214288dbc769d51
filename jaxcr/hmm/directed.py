"""The directed tests of a model of survival, for transients and for trap dependence.

Each has a 2 x 2 table for each occasion, as in U-CARE's 3.SR and 2.CT (Pradel 1993; Pradel and
others 1997). Their signed statistic is judged against the model's own replicates, so the tests hold
for any model, and for sparse tables.
"""

import numpy as np
from jaxtyping import Float

from jaxcr.contracts.assessment import Tally
from jaxcr.data.histories.container import Histories

TRANSIENCE, TRAP_DEPENDENCE = "transience (3.SR)", "trap dependence (2.CT)"


def transience(data: Histories) -> dict[str, Tally]:
    """Of those released on an occasion, whether the newly marked are less often seen again."""
    caught, before, after = _before_and_after(data)
    released = caught & (after | ~data.removed[:, None])
    tables = _tables(data.counts, released, ~before, ~after)[1:-1]
    return (
        {TRANSIENCE: Tally(tables, "animals in a cell", statistic=association)}
        if len(tables)
        else {}
    )


def trap_dependence(data: Histories) -> dict[str, Tally]:
    """Of those known to be alive, whether those just caught are more often caught the next time."""
    caught, before, after = _before_and_after(data)
    tables = _tables(data.counts, (caught | before) & after, caught, np.roll(caught, -1, axis=1))
    tally = Tally(tables[1:-2], "animals in a cell", statistic=association, is_two_sided=True)
    return {TRAP_DEPENDENCE: tally} if len(tally.counts) else {}


def association(tables: Float[np.ndarray, "... occasions 4"]) -> Float[np.ndarray, "..."]:
    """Mantel and Haenszel's z, which is above 0 if the first cell holds more than its share."""
    both, first_only, second_only, _ = np.moveaxis(tables, -1, 0)
    totals, first, second = (
        np.maximum(tables.sum(axis=-1), 2),
        both + first_only,
        both + second_only,
    )
    variances = first * (totals - first) * second * (totals - second) / (totals**2 * (totals - 1))
    excess = (both - first * second / totals) * (tables.sum(axis=-1) > 1)
    variance = np.sum(variances * (tables.sum(axis=-1) > 1), axis=-1)
    return excess.sum(axis=-1) / np.sqrt(np.maximum(variance, 1e-9))


def _before_and_after(data: Histories) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(rows, occasions): whether caught then, on any earlier occasion, and on any later one."""
    caught = data.histories > 0
    return caught, caught.cumsum(axis=1) > caught, caught[:, ::-1].cumsum(axis=1)[:, ::-1] > caught


def _tables(
    counts: np.ndarray, among: np.ndarray, first: np.ndarray, second: np.ndarray
) -> Float[np.ndarray, "occasions 4"]:
    cells = (among & row & column for row in (first, ~first) for column in (second, ~second))
    return np.transpose([counts @ cell for cell in cells]).astype(float)
