"""How many were alive on each occasion, and how many entered: draws given N and the parameters.

Three kinds of animal were alive but not known to be: those not yet caught, those never caught
again, and those never caught at all. The number of each kind is a chain of binomial draws, whose
chances follow from the expected numbers. That is exact where a group's animals are alike. Where
they differ the means are exact, and the first two chains spread a little too widely.

A robust design with no N draws each period apart. Those present are the unmarked, the marked that
were caught, and the marked that were there but missed. The last are binomial among those last
caught in the same period, so again the means are exact, and the spread a little too wide.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.randomness import Random

FLOWS = "_flows"
"""Expected numbers, by step and group: of the seen animals alive up to their first capture,
and after it; and, for one animal never seen, of being alive, and of entering."""

MEAN_SURVIVAL = "_mean_survival"
"""By interval and group."""

BY_STATE = "_by_state"
"""Expected numbers, by step, group and living state: of the seen animals, and of one never seen."""


class StateSplit(NamedTuple):
    """Animals that were alive and missed, shared among the states as they are expected to be.

    The means are exact, and the spread is a little too wide.
    """

    caught: Float[np.ndarray, "periods groups states"]
    first: Float[np.ndarray, "periods groups states"]  # Those among them that were new
    has_axis: bool  # Whether the model has states; or else one, besides being away.

    @classmethod
    def build(
        cls,
        states: Int[np.ndarray, "rows periods"],
        count: int,
        groups: np.ndarray,
        counts: np.ndarray,
        has_axis: bool,
    ) -> "StateSplit":
        """From each row's state in each period, counted from 1; or 0 if it was missed."""
        is_in = states[..., None] == np.arange(1, count + 1)
        is_new = np.cumsum(states > 0, axis=1)[..., None] == 1
        members = np.eye(groups.max() + 1)[groups] * counts[:, None]
        caught, first = (np.einsum("rts,rg->tgs", x, members) for x in (is_in, is_in & is_new))
        return cls(caught, first, has_axis)

    def shared(self, random: Random, animals: Array, expected: Array, known: Array) -> Array:
        """Those of `animals` in each state. `expected` has the `known`, and any states away."""
        xp, states = random.xp, self.caught.shape[-1]
        known = np.pad(known, [(0, 0)] * (known.ndim - 1) + [(0, expected.shape[-1] - states)])
        shares = xp.maximum(expected - xp.array(known.tolist()), 0) + 1e-30
        return random.multinomial(animals, shares)[..., :states]

    def shown(self, missed: Array, by_group: bool, xp: ModuleType) -> Array:
        """N_t, from (..., periods, groups, states) of those that were missed."""
        present = xp.swapaxes(missed + xp.array(self.caught.tolist()), -3, -2)
        present = present if by_group else present[..., 0, :, :]
        return present if self.has_axis else present[..., 0]


class Census(NamedTuple):
    """Animals by occasion and group."""

    first: np.ndarray  # Caught for the first time.
    last: np.ndarray  # Released, and never caught again.
    caught: np.ndarray
    passed: np.ndarray  # Missed between two captures.
    split: StateSplit | None

    @classmethod
    def build(
        cls,
        caught: np.ndarray,
        removed: np.ndarray,
        groups: np.ndarray,
        counts: np.ndarray,
        split: StateSplit | None = None,
    ) -> "Census":
        """From (rows, occasions) of whether they were caught, and the rest for each row."""
        so_far, to_come = caught.cumsum(axis=1), caught[:, ::-1].cumsum(axis=1)[:, ::-1]
        last = caught & (to_come == 1) & ~removed[:, None]
        kinds = caught & (so_far == 1), last, caught, ~caught & (so_far * to_come > 0)
        members = np.eye(groups.max() + 1)[groups]
        first, released, all_caught, passed = ((kind.T * counts) @ members for kind in kinds)
        return cls(first, released, all_caught, passed, split)

    def draw(self, random: Random, values: Values) -> Values:
        """`values` with N_t and entries in place of the flows."""
        xp, values = random.xp, dict(values)
        early, marked, alive, entering = xp.moveaxis(xp.asarray(values.pop(FLOWS), float), -3, 0)
        totals = values.get("N_group", values["N"][..., None])
        shares = xp.swapaxes(entering, -1, -2) + 1e-30
        arrivals = random.multinomial(totals - self.first.sum(axis=0), shares)
        arrivals = xp.swapaxes(arrivals, -1, -2)

        def chain(inflow: Array, expected_inflow: Array, expected: Array) -> Array:
            """Those who are left at each step, of all who flowed in before it."""
            sources = (expected + expected_inflow)[..., :-1, :] + 1e-30
            chances = xp.clip(expected[..., 1:, :] / sources, 0, 1)
            left = [xp.zeros_like(expected[..., 0, :])]
            for step in range(chances.shape[-2]):
                left.append(random.binomial(left[-1] + inflow[..., step, :], chances[..., step, :]))
            return xp.stack(left, axis=-2)

        first, last, caught, passed = (xp.array(tally.tolist()) for tally in self[:4])
        early, marked = early - first, marked - (caught - first)  # Alive, but missed.
        early = chain(first[::-1], first[::-1], early[..., ::-1, :])[..., ::-1, :]
        late = chain(last, last, marked - passed)
        unseen = arrivals + chain(arrivals, entering, alive - entering)
        counts = {
            "N_t": caught + passed + early + late + unseen,
            "entries": first + xp.diff(early, axis=-2, prepend=0) + arrivals,
        }
        by_group = "N_group" in values
        counts = {k: xp.swapaxes(x, -1, -2) if by_group else x[..., 0] for k, x in counts.items()}
        if self.split is not None:
            of_seen, of_unseen = xp.moveaxis(xp.asarray(values.pop(BY_STATE), float), -4, 0)
            missed = self.split.shared(random, passed + early + late, of_seen, self.split.caught)
            missed += self.split.shared(random, unseen, of_unseen, 0 * self.split.caught)
            counts["N_t"] = self.split.shown(missed, by_group, xp)
        return values | counts


class GrowingCensus(NamedTuple):
    """A census, with the growth that it shows and the gross number of animals that entered.

    The gross number takes in those that entered and died between two occasions, if both happen at
    an even rate (Schwarz and Arnason 1996).
    """

    census: Census
    gaps: np.ndarray
    names: tuple[str, ...]  # Those of the two that are wanted.

    def draw(self, random: Random, values: Values) -> Values:
        xp, values = random.xp, self.census.draw(random, values)
        survival = xp.swapaxes(xp.asarray(values.pop(MEAN_SURVIVAL), float), -1, -2)
        survival = xp.clip(survival if "N_group" in values else survival[..., 0, :], 1e-9, 1 - 1e-6)
        alive, entries = values["N_t"], values["entries"]
        alive = alive.sum(axis=-1) if alive.ndim > entries.ndim else alive
        later = entries[..., 1:] * -xp.log(survival) / (1 - survival)
        ratios = alive[..., 1:] / xp.maximum(alive[..., :-1], 1)
        found = {
            "growth": ratios ** (1 / xp.array(self.gaps.tolist())),
            "N_gross": xp.round(entries[..., 0] + later.sum(axis=-1)),
        }
        return values | {name: found[name] for name in self.names}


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
        membership = np.zeros((pools.max() + 1, *tables.shape[2:]))
        membership[pools, np.argmax(caught, axis=1), groups] = 1
        return cls(membership, np.bincount(pools, counts), tables[0], tables[1], split)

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
