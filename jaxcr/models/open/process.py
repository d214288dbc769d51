"""What an open model declares: its states, what can be recorded, and the chances of both.

That makes a hidden Markov model (Pradel 2005). Its likelihood, the m-array, state probabilities,
Gibbs steps, simulation and the check of identifiability all follow from the declaration.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Self

from jaxcr.design.arrays import Array, Values

UNSEEN = "unseen"
"""The event that every process has, which a history writes as 0."""

Matrix = Mapping[tuple[str, str], Array | float]
"""The chances from one block to another. Any that is left out is 0, and costs nothing.

An entry is a number, or is made from the arrays that a `Process` is given. Between two blocks of
several states it is the chance of keeping one's place in the block, unless it has an axis for each
of the two, as psi has.
"""


class Rate(NamedTuple):
    """A chance that has a formula for its logit.

    Attributes:
        name: That of its argument, its draws and its priors.
        kind: "survival" is per unit of time, and is raised to the length of each interval. An
            "interval" chance holds from one occasion to the next, however far apart they are. A
            "capture" chance holds on an occasion, and is 0 if that was not sampled.
        plot: The name of its plot.
        meaning: For that plot's axis.
    """

    name: str
    kind: Literal["survival", "interval", "capture"]
    plot: str
    meaning: str


@dataclass(frozen=True)
class Process(ABC):
    """An animal changes state over each interval, and may then be recorded.

    States and events come in named blocks, each with the labels of its members. Most blocks have
    one; the sites of a multistate model are a block of several. Animals are marked in the first
    block of states, and end in the last, which has one. The labels of events are their codes in a
    history.

    The methods are given one step's chances by name, such as `chances["phi"]`, and each one's
    complement as `chances["1 - phi"]`, which keeps the digits that a subtraction would lose. Each
    is (states or 1, releases, nodes), and psi is (from, to, releases, nodes).
    """

    rates: ClassVar[tuple[Rate, ...]]  # Exactly one is of the kind "survival".
    surviving: ClassVar[str] = "surviving and staying in the study"  # What that one means.
    has_one_code: ClassVar[bool] = False  # Whether a second code in the data must be a slip.

    @classmethod
    def for_codes(cls, codes: tuple[str, ...]) -> Self:
        """For data that hold these codes besides 0."""
        return cls()

    @property
    @abstractmethod
    def states(self) -> Mapping[str, tuple[str, ...]]: ...

    @property
    @abstractmethod
    def events(self) -> Mapping[str, tuple[str, ...]]: ...

    @abstractmethod
    def transition(self, chances: Values) -> Matrix:
        """From each state to the next."""

    @abstractmethod
    def emission(self, chances: Values) -> Matrix:
        """From each state to what is recorded: an event, or `UNSEEN`."""

    def initial(self, chances: Values) -> Matrix:
        """For a state and an event, the chance that an animal which is marked so is in that state.

        By default, marking is the first event, and shows that the animal is in the first state.
        """
        return {(next(iter(self.states)), next(iter(self.events))): 1.0}


def one_each(*names: str) -> dict[str, tuple[str, ...]]:
    """Blocks of one state."""
    return {name: (name,) for name in names}
