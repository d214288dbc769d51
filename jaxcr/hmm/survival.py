"""The process of the Cormack-Jolly-Seber and the Jolly-Seber models."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from jaxcr.hmm.process import UNSEEN, Matrix, Process, Rate, one_each
from jaxcr.parameters.arrays import Values

SURVIVAL = Rate("phi", "survival", plot="survival", meaning="apparent survival")
TRUE_SURVIVAL = SURVIVAL._replace(name="S", meaning="survival")
CAPTURE = Rate("p", "capture", plot="capture", meaning="chance of capture")


@dataclass(frozen=True)
class Survival(Process):
    """An animal lives until it dies or leaves for good, and may be caught while it lives."""

    codes: tuple[str, ...] = ("1",)

    has_one_code = True

    def for_codes(self, codes: tuple[str, ...]) -> Self:
        return replace(self, codes=codes)

    @property
    def rates(self) -> tuple[Rate, ...]:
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
