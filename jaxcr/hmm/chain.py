"""A declared `Process` as a Markov chain: its blocks' sizes, its matrices, and its shortcuts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import accumulate
from types import ModuleType

import numpy as np

from jaxcr.errors import ModelError, listed
from jaxcr.hmm.combinators import WithEntry
from jaxcr.hmm.process import UNSEEN, Matrix, Process
from jaxcr.parameters.arrays import Array, Values


@dataclass(frozen=True)
class MarkovChain:
    """A process, with what the rest of an open model needs to know of it.

    Attributes:
        has_entry: Whether animals enter unmarked, from a state of waiting that comes before all
            the process's own. Otherwise each is followed from its marking.
        reveals: Whether each event shows the state. Then a history can be cut at every capture.
        marks_by_chance: Whether the event of marking is modelled, instead of taken as given.
        is_conjugate: Whether every chance is a product of rates and their complements, so that
            given the states each rate has a binomial likelihood.
    """

    process: Process
    has_entry: bool
    reveals: bool = False
    marks_by_chance: bool = False
    is_conjugate: bool = False

    @cached_property
    def _whole(self) -> Process:
        return WithEntry(self.process) if self.has_entry else self.process

    @cached_property
    def states(self) -> dict[str, int]:
        """The size of each block. Before the first occasion, every animal is in the first state."""
        return {name: len(labels) for name, labels in self._whole.states.items()}

    @cached_property
    def events(self) -> dict[str, int]:
        """The same for all but `UNSEEN`."""
        return {name: len(codes) for name, codes in self.process.events.items()}

    @cached_property
    def outcomes(self) -> dict[str, int]:
        return self.events | {UNSEEN: 1}

    @cached_property
    def codes(self) -> tuple[str, ...]:
        return tuple(code for codes in self.process.events.values() for code in codes)

    @cached_property
    def living(self) -> list[str]:
        """The blocks of animals that have entered, and have not come to their end."""
        return list(self.process.states)[:-1]

    @cached_property
    def is_final(self) -> np.ndarray:
        """(1 + events,): for each code of a history, whether nothing is recorded after it."""
        blocks = np.repeat(list(self.events), list(self.events.values()))
        return np.r_[False, np.isin(blocks, self.process.final_events)]

    @cached_property
    def marks(self) -> np.ndarray:
        """(events,): whether an animal can be marked by each."""
        return self._at_marking.sum(axis=1) > 0

    @cached_property
    def revealed(self) -> np.ndarray:
        """(events, states): 1 where the state can give the event, at marking or later."""
        return 1.0 * (self._at_marking | self._after_marking)

    @cached_property
    def revealing(self) -> Matrix:
        """The same, by block."""
        chances = example_chances(self.process)
        pairs = *self.emission(chances), *self.process.initial(chances)
        return {pair: 1.0 for pair in pairs if pair[1] != UNSEEN}

    @cached_property
    def has_dead_ends(self) -> bool:
        """Whether some event cannot directly follow another. A history may then be impossible."""
        moves = self.dense(self.transition(example_chances(self.process)), self.states)[..., 0, 0]
        return not (self.revealed[~self.is_final[1:]] @ moves @ self._after_marking.T).all()

    @cached_property
    def _at_marking(self) -> np.ndarray:
        initial = self.process.initial(example_chances(self.process))
        return np.asarray(self.dense(initial, self.events))[..., 0, 0].T > 0

    @cached_property
    def _after_marking(self) -> np.ndarray:
        emission = self.emission(example_chances(self.process))
        return np.asarray(self.dense(emission, self.outcomes))[:, :-1, 0, 0].T > 0

    def transition(self, chances: Values) -> Matrix:
        return self._whole.transition(chances)

    def emission(self, chances: Values) -> Matrix:
        return self._whole.emission(chances)

    def dense(self, matrix: Matrix, columns: Mapping[str, int], xp: ModuleType = np) -> Array:
        """(states, columns, releases, nodes), with its zeros written out."""
        shape = np.broadcast_shapes((1, 1), *(np.shape(entry)[-2:] for entry in matrix.values()))

        def block(row: str, column: str) -> Array:
            entry, sizes = matrix.get((row, column), 0.0), (self.states[row], columns[column])
            if np.ndim(entry) == 4 or sizes == (1, 1):
                return xp.full(sizes + shape, entry)
            pattern = (
                np.eye(sizes[0]) if min(sizes) > 1 and (row, column) in matrix else np.ones(sizes)
            )
            return xp.broadcast_to(entry, sizes[:1] + shape)[:, None] * pattern[..., None, None]

        rows = [
            xp.concatenate([block(row, column) for column in columns], axis=1)
            for row in self.states
        ]
        return xp.concatenate(rows)


@lru_cache(maxsize=64)
def chain_of(process: Process, has_entry: bool) -> MarkovChain:
    """Check a declaration, and find the shortcuts that it allows. No other place chooses them."""
    chain = MarkovChain(process, has_entry)
    first, second = example_chances(process), example_chances(process, seed=1)
    both = {name: first[name] * second[name] for name in first}
    ones = {name: np.ones_like(value) for name, value in first.items()}
    is_conjugate = True
    for method, columns in (chain.transition, chain.states), (chain.emission, chain.outcomes):
        _check_blocks(chain, method(first), columns)
        x, y, xy, one = (
            chain.dense(method(chances), columns) for chances in (first, second, both, ones)
        )
        wrong = ~np.isclose(x.sum(axis=1), 1).ravel()
        if wrong.any():
            state = np.repeat(list(chain.states), list(chain.states.values()))[np.argmax(wrong)]
            raise ModelError(f"The {method.__name__} chances from {state} do not sum to 1.")
        is_conjugate &= np.allclose(x * y, xy * one)  # Only products of powers multiply so.
    _check_blocks(chain, process.initial(first), chain.events)
    totals = chain.dense(process.initial(first), chain.events).sum(axis=0)
    marks_by_chance = not np.allclose(totals[totals > 0], 1)
    if marks_by_chance and not np.isclose(totals.sum(), 1):
        raise ModelError("The initial chances must sum to 1, for each event or over them all.")
    reveals = not marks_by_chance and bool((chain.revealed.sum(axis=1) <= 1).all())
    return replace(
        chain, reveals=reveals, marks_by_chance=marks_by_chance, is_conjugate=bool(is_conjugate)
    )


def example_chances(process: Process, seed: int = 0) -> Values:
    """For one step, and with no special values."""
    rng, chances = np.random.default_rng(seed), {}
    for name in "entry", "sampled", *(rate.name for rate in process.rates):
        chances[name] = rng.uniform(0.2, 0.8, (1, 1, 1))
        chances[f"1 - {name}"] = 1 - chances[name]
    for shares in (parameter for parameter in process.parameters if parameter.sums_to_one):
        count = len(shares.outcomes)
        rows = rng.dirichlet(np.full(count - shares.excluded, 5), count)
        rows = np.pad(rows, ((0, 0), (0, shares.excluded)))[..., None, None]
        chances[shares.name] = rows if shares.acts == "transition" else rows[0]
    return chances


def spans(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Where each block lies among them all."""
    ends = accumulate(sizes.values())
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


def _check_blocks(chain: MarkovChain, matrix: Matrix, columns: Mapping[str, int]) -> None:
    for row, column in matrix:
        if row not in chain.states or column not in columns:
            raise ModelError(
                f"A chance leads from {row!r} to {column!r}, but must lead from one of "
                f"{listed(chain.states)} to one of {listed(columns)}."
            )
