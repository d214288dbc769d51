"""How many were present in each primary period of a robust design: draws given the parameters.

They are the unmarked, the marked that were caught, and the marked that were there but missed. The
last are binomial among those last caught in the same period. So the means are exact, and the
spread is a little too wide where those animals differ. Each period is drawn apart from the others.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcr.design.arrays import Values
from jaxcr.design.randomness import Random
from jaxcr.models.open.census import StateSplit

LAGS = 3
"""The marked are in classes by the periods since their last capture. The last has all the rest."""

PRESENT = "_present"
"""The expected number of marked animals that are present, by lag, period, group and state."""

UNSEEN_PRESENT = "_unseen_present"
"""By pool and state, the share of its unseen animals that are present and unmarked, if need be."""


class PeriodCensus(NamedTuple):
    pools: Float[np.ndarray, "pools periods groups"]  # 1 where each pool of the unmarked belongs
    seen: Float[np.ndarray, " pools"]
    certain: Float[np.ndarray, "lags periods groups"]  # The marked that were surely present,
    doubtful: Float[np.ndarray, "lags periods groups"]  # and those that may have been.
    split: StateSplit | None

    @classmethod
    def build(
        cls,
        caught: Bool[np.ndarray, "rows periods"],
        removed: np.ndarray,
        groups: np.ndarray,
        pools: np.ndarray,
        counts: np.ndarray,
        can_return: bool,
        split: StateSplit | None,
    ) -> "PeriodCensus":
        """Unless animals `can_return`, one that is caught later has been there all along."""
        periods = np.arange(caught.shape[1])
        last = np.maximum.accumulate(np.where(caught, periods, -1), axis=1)
        last = np.pad(last[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
        to_come = caught[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
        is_certain = caught if can_return else to_come
        is_doubtful = ~is_certain & (to_come | ~removed[:, None])
        tables = np.zeros((2, LAGS, len(periods), groups.max() + 1))
        at = np.clip(periods - last, 1, LAGS) - 1, periods, groups[:, None]
        for table, holds in zip(tables, (is_certain, is_doubtful), strict=True):
            np.add.at(table, at, counts[:, None] * (holds & (last >= 0)))
        places = np.zeros((pools.max() + 1, *tables.shape[2:]))
        places[pools, np.argmax(caught, axis=1), groups] = 1
        return cls(places, np.bincount(pools, counts), tables[0], tables[1], split)

    def draw(self, random: Random, values: Values) -> Values:
        """`values` with N_t and unmarked, in place of the totals and the expected numbers."""
        xp, values = random.xp, dict(values)
        pools, seen, certain, doubtful = (xp.array(table.tolist()) for table in self[:4])
        unseen = values.pop("N_group", values.pop("N")[..., None]) - seen
        if UNSEEN_PRESENT in values:
            shares = xp.asarray(values.pop(UNSEEN_PRESENT), float)[..., : len(seen), :]
            unseen = random.binomial(unseen, xp.clip(shares.sum(axis=-1), 0, 1))
        unmarked = xp.tensordot(seen + unseen, pools, 1)
        expected = xp.asarray(values.pop(PRESENT), float)
        chances = xp.clip((expected.sum(axis=-1) - certain) / xp.maximum(doubtful, 1), 0, 1)
        marked = xp.sum(certain + random.binomial(doubtful + 0 * chances, chances), axis=-3)
        counts = {"N_t": unmarked + marked, "unmarked": unmarked}
        by_group = pools.shape[-1] > 1
        counts = {k: xp.swapaxes(x, -1, -2) if by_group else x[..., 0] for k, x in counts.items()}
        if self.split is not None:
            again = self.split.caught - self.split.first
            marked = marked - xp.array(again.sum(axis=-1).tolist())
            missed = self.split.shared(random, marked, expected.sum(axis=-4), again)
            by_pool = random.multinomial(unseen, xp.maximum(shares, 0) + 1e-30)
            missed += xp.einsum("...ks,ktg->...tgs", by_pool, pools)
            counts["N_t"] = self.split.shown(missed, by_group, xp)
        return values | counts
