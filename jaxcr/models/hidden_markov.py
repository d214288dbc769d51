"""A user's own hidden Markov model: states, events, and matrices of chances (Pradel 2005)."""

import keyword
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxcr.data.histories.container import Histories
from jaxcr.data.tables.cells import cell_text
from jaxcr.errors import ModelError, listed, suggest
from jaxcr.hmm.model import ByAge
from jaxcr.hmm.process import UNSEEN, Matrix, Process, one_each
from jaxcr.hmm.settings import OpenSettings
from jaxcr.models.written_matrices import parsed, written
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.expressions import Expression
from jaxcr.parameters.formula import parse_formula
from jaxcr.parameters.parameter import Acts, Parameter

_TAKEN = "psi", "entry", "initial", "sampled", "chain", "draw", "N"
_TRIES = 200
_ZERO = Expression("number", (0,))

Entries = Sequence[Any] | Callable[..., Any]
Table = tuple[tuple[Expression, ...], ...]


@dataclass(frozen=True)
class UsersProcess(Process):
    """An animal is marked in a state by `start`, and then has one of that state's events."""

    names: tuple[str, ...]
    codes: tuple[str, ...]  # The first is for unseen.
    chances: tuple[str, ...]  # The parameters that are in no row of shares.
    survivals: tuple[str, ...]
    start: tuple[Expression, ...]
    moves: Table
    records: Table
    shares: tuple[tuple[str, tuple[str, ...]], ...] = ()  # Each row's name, and its entries'

    needs_sampled = True
    surviving = "surviving"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        def acts(name: str) -> Acts:
            if name in self.survivals:
                return "interval"
            if name in _used(*self.moves):
                return "move"
            before, after = (self._at_random(changed) for changed in ("", name))
            is_same = all(np.allclose(x, after[pair]) for pair, x in before.items())
            return "occasion" if is_same else "marking"

        rates = (
            Parameter(name, "logit", acts(name), "chance", name, name in self.survivals)
            for name in self.chances
        )
        rows = (
            Parameter(
                name,
                "multinomial logit",
                "marking" if _used(*self.moves).isdisjoint(labels) else "interval",
                outcomes=labels,
                axis=f"{name}_share",
            )
            for name, labels in self.shares
        )
        return *rates, *rows

    @property
    def states(self) -> Mapping[str, tuple[str, ...]]:
        return one_each(*self.names)

    @property
    def events(self) -> Mapping[str, tuple[str, ...]]:
        return one_each(*self.codes[1:])

    def initial(self, chances: Values) -> Matrix:
        chances = self._with_shares(chances)
        found: dict[tuple[str, str], Any] = {}
        for name, share, row in zip(self.names, self.start, self.records, strict=True):
            if _evaluated([name], [share], chances):
                events = _evaluated(self.codes[1:], row[1:], chances)
                seen = sum(events.values()) + 1e-30
                # With one event there is no choice, whatever its chance.
                given_seen = {k: 1.0 if len(events) == 1 else x / seen for k, x in events.items()}
                found |= {(name, k): share.evaluate(chances, np) * x for k, x in given_seen.items()}
        return found

    def transition(self, chances: Values) -> Matrix:
        chances, rows = self._with_shares(chances), zip(self.names, self.moves, strict=True)
        return {
            (k, to): x for k, row in rows for to, x in _evaluated(self.names, row, chances).items()
        }

    def emission(self, chances: Values) -> Matrix:
        chances = self._with_shares(chances)
        found: dict[tuple[str, str], Any] = {}
        for name, row in zip(self.names, self.records, strict=True):
            events = _evaluated((UNSEEN, *self.codes[1:]), row, chances)
            found |= {(name, event): chances["sampled"] * x for event, x in events.items()}
            found[name, UNSEEN] = found.get((name, UNSEEN), 0) + chances["1 - sampled"]
        return found

    def check(self) -> None:
        """At many values of the parameters, each row must sum to 1 and have nothing below 0."""
        chances = self._with_shares(self._random_chances(_TRIES))
        rows = {"initial=": self.start}
        for matrix, table in ("transition=", self.moves), ("emission=", self.records):
            rows |= {
                f"the row for {k!r} in {matrix}": x for k, x in zip(self.names, table, strict=True)
            }
        for label, row in rows.items():
            entries = np.array(
                [entry.evaluate(chances, np) * np.ones((1, _TRIES)) for entry in row]
            )[:, 0]
            wrong = ~np.isclose(entries.sum(axis=0), 1, rtol=1e-6) | (entries < -1e-9).any(axis=0)
            for place in np.flatnonzero(wrong):
                at = listed(f"{k} = {chances[k][0, place]:.2f}" for k in chances if k in _used(row))
                raise ModelError(
                    f"The chances of {label} must each be 0 or more, and sum to 1. They are "
                    f"{listed(f'{x:.3g}' for x in entries[:, place])}{at and f' where {at}'}. "
                    "For a choice among three or more, name its entries in shares=."
                )
        for name, share, row in zip(self.names, self.start, self.records, strict=True):
            if share != _ZERO and set(row[1:]) == {_ZERO}:
                raise ModelError(f"initial= marks animals as {name!r}, in which none is ever seen.")
        used = _used(self.start, *self.moves, *self.records)
        used |= {name for name, labels in self.shares if used & {*labels}}
        for name in {*self.chances, *dict(self.shares)} - used:
            raise ModelError(f"The parameter {name} is in none of the matrices.")

    def _at_random(self, changed: str) -> Matrix:
        chances = self._random_chances(5)
        swapped = {changed: chances.get(f"1 - {changed}"), f"1 - {changed}": chances.get(changed)}
        return self.initial(chances | swapped)

    def _with_shares(self, chances: Values) -> Values:
        """Each entry of a row of shares is a chance of its own in the matrices."""
        entries = {
            label: chances[name][place : place + 1]
            for name, labels in self.shares
            for place, label in enumerate(labels)
        }
        return chances | entries | {f"1 - {label}": 1 - x for label, x in entries.items()}

    def _random_chances(self, count: int) -> Values:
        rng = np.random.default_rng(0)
        values = rng.uniform(0.01, 0.99, (len(self.chances), 1, count))
        chances = dict(zip(self.chances, values, strict=True))
        chances |= {f"1 - {name}": 1 - x for name, x in chances.items()}
        return chances | {k: rng.dirichlet([1] * len(x), count).T for k, x in self.shares}


@dataclass(frozen=True, repr=False)
class HiddenMarkov(ByAge):
    """Your own model of marked animals, whose states change and are seen only in part.

    Each entry of a matrix is a number, or arithmetic on the parameters such as "phi * (1 - loss)".
    One entry in a row may be "*", for what the others leave. A matrix may also be a function that
    takes parameters by name, and returns its rows.

    Args:
        states: Their names.
        events: The codes in the histories. The first is 0, for not seen.
        parameters: The formula for the logit of each, as in `CJS`.
        initial: The share of each state at marking. The event at marking follows `emission`, given
            that the animal was seen.
        transition: A row for each state, with the chance of each on the next occasion.
        emission: A row for each state, with the chance of each event.
        survival: The parameters that are per unit of time, and so are scaled to `intervals`.
        shares: Rows of chances that sum to 1, as in `{"move": ["stay", "north", "south"]}`. The
            matrices use the entries' names. A row takes a Dirichlet prior, and a formula in
            `parameters` for the labels by which it differs.
        intervals, typical_interval, priors, fixed: As in `CJS`.
        covariates, independent_covariates, mixtures: Likewise.
        age_classes, age_in_occasions, initial_age: Likewise.

    Example:
        >>> cjs = jaxcr.HiddenMarkov(
        ...     states=["alive", "dead"],
        ...     events=[0, 1],
        ...     parameters={"phi": "~ 1", "p": "~ 1"},
        ...     initial=[1, 0],
        ...     transition=[["phi", "*"], [0, 1]],
        ...     emission=[["*", "p"], [1, 0]],
        ... )
        >>> jaxcr.fit(cjs, jaxcr.read_histories("bands.csv"), seed=1)
    """

    states: Sequence[str] = ()
    events: Sequence[str | int] = ()
    parameters: Mapping[str, str] = field(default_factory=dict)
    initial: Entries = ()
    transition: Entries = ()
    emission: Entries = ()
    survival: str | Sequence[str] = ()
    shares: Mapping[str, Sequence[str]] = field(default_factory=dict, kw_only=True)

    _title = "a multievent, or hidden Markov, model"
    _source = ("Pradel 2005", "Biometrics 61: 442-447")

    def __post_init__(self) -> None:
        self._freeze("parameters", "shares")
        rows = {name: _labels("shares", labels) for name, labels in self.shares.items()}
        object.__setattr__(self, "shares", MappingProxyType(rows))
        for name in "states", "events", "survival":
            object.__setattr__(self, name, _labels(name, getattr(self, name)))
        object.__setattr__(self, "events", tuple(str(code).upper() for code in self.events))
        self._check_names()
        states, events = len(self.states), len(self.events)
        shapes = {
            "initial": (states,),
            "transition": (states, states),
            "emission": (states, events),
        }
        for name, shape in shapes.items():
            object.__setattr__(self, name, written(name, getattr(self, name), self._symbols, shape))
        self._process.check()
        super().__post_init__()

    @cached_property
    def _process(self) -> UsersProcess:
        def table(name: str, rows: Any) -> Table:
            return tuple(parsed(name, row, self._symbols) for row in rows)

        return UsersProcess(
            names=tuple(self.states),
            codes=tuple(map(str, self.events)),
            chances=self._rates,
            survivals=tuple(self.survival),
            start=table("initial", [self.initial])[0],
            moves=table("transition", self.transition),
            records=table("emission", self.emission),
            shares=tuple((name, tuple(labels)) for name, labels in self.shares.items()),
        )

    @property
    def _rates(self) -> tuple[str, ...]:
        return tuple(name for name in self.parameters if name not in self.shares)

    @property
    def _symbols(self) -> list[str]:
        """The names that the matrices may use."""
        return [*self._rates, *(label for labels in self.shares.values() for label in labels)]

    @property
    def _parsed(self) -> OpenSettings:
        settings = super()._parsed
        rows = {name: parse_formula(self.parameters.get(name, "~ 1")) for name in self.shares}
        return settings.changed(formulas=settings.formulas | rows)

    def _answers(self, data: Histories) -> dict[str, str]:
        chances = {name: f"The chance {name}" for name in self._rates}
        return chances | {name: f"The shares {name}" for name in self.shares}

    def _formula(self, name: str) -> str:
        return self.parameters[name]

    def _check_names(self) -> None:
        if len(self.states) < 2 or not self._rates:
            raise ModelError(
                "HiddenMarkov needs two or more states=, and a formula in parameters=."
            )
        if (
            len(self.events) < 2
            or self.events[0] != "0"
            or any(len(str(x)) != 1 for x in self.events)
        ):
            raise ModelError(
                f"events= lists the codes in the histories, with 0 first, like [0, 1, 2]; not "
                f"{list(self.events)}."
            )
        for name in (name for name, labels in self.shares.items() if len(labels) < 2):
            raise ModelError(f"In shares=, {name} needs the names of two or more entries.")
        names = [*self._symbols, *self.shares]
        for name in names:
            if (
                names.count(name) > 1
                or not str(name).isidentifier()
                or keyword.iskeyword(name)
                or name in _TAKEN
                or name[0] == "_"
            ):
                raise ModelError(f"A parameter cannot be called {name!r}. Give it another name.")
        for name in set(self.survival) - set(self._rates):
            raise ModelError(f"survival= names {name!r}. {suggest(name, self.parameters)}")


def _labels(name: str, given: Any) -> tuple[str, ...]:
    labels = tuple(
        map(cell_text, [given] if isinstance(given, str) or not np.iterable(given) else given)
    )
    if len(set(labels)) < len(labels):
        raise ModelError(f"{name}= repeats a label: {list(labels)}.")
    return labels


def _evaluated(columns: Iterable[str], row: Iterable[Expression], chances: Values) -> Values:
    """The entries that are not 0."""
    return {k: x.evaluate(chances, np) for k, x in zip(columns, row, strict=True) if x != _ZERO}


def _used(*rows: Iterable[Expression]) -> set[str]:
    return {name.removeprefix("1 - ") for row in rows for entry in row for name in entry.variables}
