"""Contract 3: full conditional distributions that can be drawn from."""

from collections.abc import Sequence
from typing import Protocol

from jaxcr.design.arrays import Array, Values
from jaxcr.design.randomness import Random


class Update(Protocol):
    def __call__(self, key: Array, position: Array, rest: Array) -> tuple[Array, Array]:
        """Draw one block given the others. Pure."""


class Blocks(Protocol):
    """A pytree whose leaves are the data. Its state is a `position`, and `rest` for counts."""

    @property
    def updates(self) -> Sequence[Update]: ...

    @property
    def rule(self) -> str:
        """The updates, in words."""

    @property
    def work(self) -> int:
        """Roughly the array elements in one sweep."""

    def starts(self, random: Random, count: int) -> tuple[Array, Array]:
        """Dispersed states, a row for each, on the host."""

    def values(self, position: Array) -> Values: ...
    def complete(self, random: Random, rest: Array) -> Values: ...
