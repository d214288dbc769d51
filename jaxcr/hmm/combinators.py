"""Processes that are made from another: with states, in periods, with recruits, with entry.

They are applied in that order, and any may be left out.
"""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Self

import numpy as np

from jaxcr.hmm.process import UNSEEN, Choice, DerivedRate, Matrix, Process, Rate, one_each
from jaxcr.hmm.spans import Spans
from jaxcr.parameters.arrays import Array, Values

WAITING = "not yet entered"
RECRUITMENT = Rate("f", "recruitment", plot="recruitment", meaning="number of recruits per animal")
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
    needs = _of_inner("needs")
    derived = _of_inner("derived")
    choices = _of_inner("choices")
    scalable = _of_inner("scalable")
    hidden_states = _of_inner("hidden_states")
    rates = _of_inner("rates")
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
    def choices(self) -> tuple[Choice, ...]:
        return *self.inner.choices, Choice("initial", "state", self.codes, len(self.unseen))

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
        for name in (rate.name for rate in self.rates if rate.kind == "capture"):
            hidden[name] = self._where_seen(chances[name])
            hidden[f"1 - {name}"] = self._where_seen(chances[f"1 - {name}"], elsewhere=1)
        return self.inner.emission(chances | hidden)

    def _where_seen(self, chance: Array, elsewhere: int = 0) -> Array:
        """For all the states, from a chance of those that are seen."""
        if not self.unseen:
            return chance
        places = np.arange(len(self.codes))
        is_seen = (places < len(places) - len(self.unseen))[:, None, None]
        return chance[places.clip(max=len(chance) - 1)] * is_seen + elsewhere * ~is_seen


@dataclass(frozen=True)
class InPeriods(Wrapper):
    """Nothing changes from one occasion to the next within a primary period (Pollock 1982)."""

    @property
    def needs(self) -> tuple[str, ...]:
        return *self.inner.needs, "elapsed"

    def transition(self, chances: Values) -> Matrix:
        between = self.inner.transition(chances)
        moves = {pair: chances["elapsed"] * chance for pair, chance in between.items()}
        for name, labels in self.states.items():
            staying = moves.get((name, name), 0.0)
            in_place = np.eye(len(labels))[..., None, None] if np.ndim(staying) == 4 else 1
            moves[name, name] = staying + chances["1 - elapsed"] * in_place
        is_absorbing = (pair for pair, chance in between.items() if isinstance(chance, float))
        return moves | {(origin, to): 1.0 for origin, to in is_absorbing if origin == to}


@dataclass(frozen=True)
class WithRecruits(Wrapper):
    """Animals enter in proportion to those that are there (Pradel 1996)."""

    @property
    def rates(self) -> tuple[Rate, ...]:
        return *self.inner.rates, RECRUITMENT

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
