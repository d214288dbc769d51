"""Processes that are made from another: with states, with recruits, with entry.

They are applied in that order, and any may be left out. Any process can also be put in periods,
which changes only what a capture is: see `secondary_occasions.py`.
"""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Self

import numpy as np

from jaxcr.hmm.moves import Spans
from jaxcr.hmm.process import UNSEEN, DerivedRate, Matrix, Process, one_each
from jaxcr.parameters.arrays import Array, Scalar, Values
from jaxcr.parameters.parameter import RECRUITMENT, Parameter

WAITING = "not yet entered"
ENTRY = Parameter("entry", "multinomial logit", "entry", per_unit_time=True)
GROWTH = DerivedRate("growth", ("phi", "f"), operator.add, "growth", "phi + f, per unit of time")


def _of_inner(name: str) -> Any:
    return property(operator.attrgetter(f"inner.{name}"))


@dataclass(frozen=True)
class Wrapper(Process):
    """It is its `inner` process in all that a subclass leaves alone."""

    inner: Process

    surviving = _of_inner("surviving")
    has_one_code = _of_inner("has_one_code")
    final_events = _of_inner("final_events")
    needs_sampled = _of_inner("needs_sampled")
    derived = _of_inner("derived")
    scalable = _of_inner("scalable")
    hidden_states = _of_inner("hidden_states")
    parameters = _of_inner("parameters")
    states = _of_inner("states")
    events = _of_inner("events")

    def for_codes(self, codes: tuple[str, ...]) -> Self:
        return replace(self, inner=self.inner.for_codes(codes))

    def transition(self, chances: Values) -> Matrix:
        return self.inner.transition(chances)

    def emission(self, chances: Values) -> Matrix:
        return self.inner.emission(chances)

    def over(self, chances: Values, spans: Spans, xp: ModuleType) -> Values:
        return self.inner.over(chances, spans, xp)

    def initial(self, chances: Values) -> Matrix:
        return self.inner.initial(chances)

    def entering(self, chances: Values) -> Values:
        return self.inner.entering(chances)


@dataclass(frozen=True)
class WithStates(Wrapper):
    """An animal is in one of several states, such as sites, and a capture shows which.

    It survives by the state that it leaves, and then moves by psi (Arnason 1973). One that dies
    keeps its state, by which it may be reported.
    """

    codes: tuple[str, ...] = ("1",)
    unseen: tuple[str, ...] = ()  # The last states, in which no animal is caught.

    has_one_code = False

    def for_codes(self, codes: tuple[str, ...]) -> Self:
        others = {code for block in list(self.events.values())[1:] for code in block}
        seen = (code for code in codes if code not in (*self.unseen, *others))
        return replace(self, codes=(*seen, *self.unseen))

    @property
    def hidden_states(self) -> int:
        return len(self.unseen)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """`initial` is estimated only by a model that gives it a formula."""
        psi = Parameter("psi", "multinomial logit", "transition", outcomes=self.codes)
        initial = psi._replace(
            name="initial", acts="marking", axis="state", excluded=len(self.unseen)
        )
        return *self.inner.parameters, psi, initial

    @property
    def states(self) -> Mapping[str, tuple[str, ...]]:
        first, *others, last = self.inner.states
        elsewhere = {name: tuple(f"{name} ({code})" for code in self.codes) for name in others}
        return {first: self.codes} | elsewhere | one_each(last)

    @property
    def events(self) -> Mapping[str, tuple[str, ...]]:
        return {**self.inner.events, next(iter(self.inner.events)): self.codes}

    def initial(self, chances: Values) -> Matrix:
        return dict.fromkeys(self.inner.initial(chances), self._where_seen(np.ones((1, 1, 1))))

    def entering(self, chances: Values) -> Values:
        return {name: x * chances["initial"] for name, x in self.inner.entering(chances).items()}

    def transition(self, chances: Values) -> Matrix:
        moves = dict(self.inner.transition(chances))
        # The blocks of the living are those in which an animal can stay, but for the last.
        living = [name for name in list(self.states)[:-1] if (name, name) in moves]
        for (origin, to), chance in moves.items():
            if to in living:
                moves[origin, to] = (chance * np.ones((1, 1, 1)))[:, None] * chances["psi"]
        return moves

    def emission(self, chances: Values) -> Matrix:
        hidden = {}
        for name in (rate.name for rate in self.rates if rate.acts == "capture"):
            hidden[name] = self._where_seen(chances[name])
            hidden[f"1 - {name}"] = self._where_seen(chances[f"1 - {name}"], elsewhere=1)
        return self.inner.emission(chances | hidden)

    def _where_seen(self, chance: Array, elsewhere: int = 0) -> Array:
        """For all the states, from a chance of those that are seen."""
        if not self.unseen:
            return chance
        index = np.arange(len(self.codes))
        is_seen = (index < len(index) - len(self.unseen))[:, None, None]
        return chance[index.clip(max=len(chance) - 1)] * is_seen + elsewhere * ~is_seen


@dataclass(frozen=True)
class WithRecruits(Wrapper):
    """Animals enter in proportion to those that are there (Pradel 1996)."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *self.inner.parameters, RECRUITMENT

    @property
    def derived(self) -> tuple[DerivedRate, ...]:
        return *self.inner.derived, GROWTH


@dataclass(frozen=True)
class WithEntry(Wrapper):
    """Every animal begins in a state of waiting, which it leaves with the chance `entry`."""

    @property
    def states(self) -> Mapping[str, tuple[str, ...]]:
        return {**one_each(WAITING), **self.inner.states}

    def transition(self, chances: Values) -> Matrix:
        moves = {(WAITING, WAITING): chances["1 - entry"]}
        for name, share in self.entering(chances).items():
            enters = chances["entry"] * share
            moves[WAITING, name] = enters[None] if len(self.states[name]) > 1 else enters
        return {**moves, **self.inner.transition(chances)}

    def emission(self, chances: Values) -> Matrix:
        return {(WAITING, UNSEEN): 1.0, **self.inner.emission(chances)}


_ALL = 1 - 1e-6


def entry_shares(
    log_phi: Array, log_f: Array, gaps: Array, xp: ModuleType, removed: Scalar = 0.0
) -> Array:
    """The share that enters on each occasion, from each interval's rates per unit of time.

    With f recruits for each animal alive, they are as 1, f, f (phi + f), f (phi + f)^2, ...
    (Pradel 1996). A share of the population is `removed` at the start of each interval, and
    recruits no more.
    """
    log_survival, log_growth = gaps * log_phi, gaps * xp.logaddexp(log_phi, log_f)
    log_steps = log_growth + xp.log1p(-xp.minimum(removed, _ALL))
    first = xp.zeros_like(log_steps[:1])
    log_sizes = xp.concatenate([first, xp.cumsum(log_steps, axis=0)])
    are_new = xp.concatenate([first + 1, first - xp.expm1(log_survival - log_growth)])
    entries = are_new * xp.exp(log_sizes - log_sizes.max(axis=0))
    return entries / entries.sum(axis=0)


def waiting_chances(shares: Array, xp: ModuleType) -> Values:
    """From the share that enters at each step, to the chance for one that is still waiting."""
    later = xp.concatenate([xp.cumsum(shares[:0:-1], axis=0)[::-1], xp.zeros_like(shares[:1])])
    waiting = xp.maximum(shares + later, 1e-15)
    return {"entry": shares / waiting, "1 - entry": later / waiting}
