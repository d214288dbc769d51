"""`Blocks`: updates that each leave the posterior as it is, for one combinator to sweep."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.randomness import Random


class BlocksState(NamedTuple):
    """The last two are for Metropolis updates, under the names in `Blocks.aims`."""

    position: Array
    rest: Array  # Counts, such as N.
    hidden: Any = ()  # What the updates carry, but no draw keeps.
    scales: Any = None  # To be read: how bold each is to be, from 0 to 1.
    accepted: Any = None  # To be written: the share of its proposals that each has just accepted.

    def noting(self, name: str, accepted: Array) -> "BlocksState":
        return self._replace(accepted=self.accepted | {name: accepted})


class Update(Protocol):
    def __call__(self, key: Array, state: BlocksState) -> BlocksState:
        """Move one block, given the others. Pure."""


class Blocks(Protocol):
    """A pytree whose leaves are the data."""

    rule: str  # The updates, in words.

    @property
    def updates(self) -> Sequence[Update]: ...

    @property
    def aims(self) -> Mapping[str, float]:
        """The rate of acceptance to which each Metropolis update is tuned."""
        return {}

    @property
    def work(self) -> int:
        """Roughly the array elements in one sweep."""

    def starts(self, random: Random, count: int) -> tuple[Array, Array]:
        """Dispersed arguments for `init`, a row for each, on the host."""

    def init(self, position: Array, rest: Array) -> BlocksState:
        return BlocksState(position, rest)

    def values(self, position: Array) -> Values: ...
    def complete(self, random: Random, rest: Array) -> Values: ...
