"""What an open model declares: its states, what can be recorded, and the chances of both.

That makes a hidden Markov model (Pradel 2005). Its likelihood, the m-array, state probabilities,
Gibbs steps, simulation and the check of identifiability all follow from the declaration.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple, Self

from jaxcr.hmm.moves import Spans
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.parameter import CAPTURE, SURVIVAL, Parameter

UNSEEN = "unseen"
"""The event that every process has, which a history writes as 0."""

Matrix = Mapping[tuple[str, str], Array | float]
"""The chances from one block to another. Any that is left out is 0, and costs nothing.

An entry is a number, or is made from the arrays that a `Process` is given. Between two blocks of
several states it is the chance of keeping one's place in the block, unless it has an axis for each
of the two, as psi has.
"""


class DerivedRate(NamedTuple):
    """What users report that follows from some rates of intervals, cell by cell.

    Attributes:
        function: Of those rates, in order.
        is_per_unit: Whether it is given survival per unit of time, or else over each interval.
        is_running: Whether it is given all the intervals, on the last axis, and then the number of
            moves in each; and has a value for each period.
    """

    name: str
    rates: tuple[str, ...]
    function: Callable[..., Array]
    plot: str
    meaning: str
    is_per_unit: bool = True
    is_running: bool = False


@dataclass(frozen=True)
class Process(ABC):
    """An animal changes state over each interval, and may then be recorded.

    States and events come in named blocks, each with the labels of its members. Most blocks have
    one; the sites of a multistate model are a block of several. Animals are marked in the first
    block of states, and end in the last, which has one. The labels of events are their codes in a
    history.

    The methods are given one step's chances by name, such as `chances["phi"]`, and each one's
    complement as `chances["1 - phi"]`, which keeps the digits that a subtraction would lose. Each
    is (states or 1, releases, nodes); shares are (outcomes, releases, nodes), and psi is
    (from, to, releases, nodes). A step is an occasion, or a primary period of several.
    """

    @property
    def surviving(self) -> str:
        """What its survival is the chance of."""
        return "surviving and staying in the study"

    @property
    def has_one_code(self) -> bool:
        """Whether a second code in the data must be a slip."""
        return False

    @property
    def final_events(self) -> tuple[str, ...]:
        """The blocks after which an animal is followed no further."""
        return ()

    @property
    def needs_sampled(self) -> bool:
        """Whether "sampled" comes among the chances: 1 if the step's occasion was, or else 0."""
        return False

    @property
    def derived(self) -> tuple[DerivedRate, ...]:
        return ()

    def for_codes(self, codes: tuple[str, ...]) -> Self:
        """For data that hold these codes besides 0."""
        return self

    @property
    def scalable(self) -> tuple[str, ...]:
        """Those of its moves for which it knows what a longer interval does."""
        return ()

    @property
    def hidden_states(self) -> int:
        """How many, at the end of the first block, are never seen."""
        return 0

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]: ...

    @property
    def rates(self) -> tuple[Parameter, ...]:
        """The parameters that do not sum to 1."""
        return tuple(parameter for parameter in self.parameters if not parameter.sums_to_one)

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

    def over(self, chances: Values, spans: Spans, xp: ModuleType) -> Values:
        """The chances of its `scalable` moves over steps of these lengths. Each has all steps."""
        return {}

    def initial(self, chances: Values) -> Matrix:
        """For a state and an event, the chance that an animal which is marked so is in that state.

        By default, marking is the first event, and shows that the animal is in the first state.
        If the chances sum to 1 only over all the events together, they model that event too.
        """
        return {(next(iter(self.states)), next(iter(self.events))): 1.0}

    def entering(self, chances: Values) -> Values:
        """If first records are modelled: the share of each block among those that enter."""
        return {next(iter(self.states)): 1.0}


def one_each(*names: str) -> dict[str, tuple[str, ...]]:
    """Blocks of one state."""
    return {name: (name,) for name in names}


TRUE_SURVIVAL = SURVIVAL._replace(name="S", meaning="survival")


@dataclass(frozen=True)
class Survival(Process):
    """An animal lives until it dies or leaves for good, and may be caught while it lives."""

    codes: tuple[str, ...] = ("1",)

    has_one_code = True

    def for_codes(self, codes: tuple[str, ...]) -> Self:
        return replace(self, codes=codes)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return SURVIVAL, CAPTURE

    @property
    def states(self) -> Mapping[str, tuple[str, ...]]:
        return one_each("alive", "dead")

    @property
    def events(self) -> Mapping[str, tuple[str, ...]]:
        return {"caught": self.codes}

    def transition(self, chances: Values) -> Matrix:
        return {
            ("alive", "alive"): chances["phi"],
            ("alive", "dead"): chances["1 - phi"],
            ("dead", "dead"): 1.0,
        }

    def emission(self, chances: Values) -> Matrix:
        return {
            ("alive", "caught"): chances["p"],
            ("alive", UNSEEN): chances["1 - p"],
            ("dead", UNSEEN): 1.0,
        }
