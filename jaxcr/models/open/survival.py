"""The processes of the Cormack-Jolly-Seber and the Arnason-Schwarz models."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from jaxcr.design.arrays import Values
from jaxcr.models.open.process import UNSEEN, Matrix, Process, Rate, one_each

SURVIVAL = Rate("phi", "survival", plot="survival", meaning="chance of surviving")
CAPTURE = Rate("p", "capture", plot="capture", meaning="chance of capture")


@dataclass(frozen=True)
class Survival(Process):
    """An animal lives until it dies or leaves for good, and may be caught while it lives."""

    codes: tuple[str, ...]

    rates = SURVIVAL, CAPTURE
    has_one_code = True

    @classmethod
    def for_codes(cls, codes: tuple[str, ...]) -> Self:
        return cls(codes)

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


@dataclass(frozen=True)
class Movement(Survival):
    """A survivor then moves among several states, and a capture shows which it is in."""

    has_one_code = False

    @property
    def states(self) -> Mapping[str, tuple[str, ...]]:
        return {"alive": self.codes} | one_each("dead")

    def transition(self, chances: Values) -> Matrix:
        survives_and_moves = chances["phi"][:, None] * chances["psi"]
        return {**super().transition(chances), ("alive", "alive"): survives_and_moves}
