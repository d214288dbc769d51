"""What a model declares of each thing that it estimates. It never sees a formula or a prior."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

Acts = (
    Literal["interval", "move", "transition"]
    | Literal["occasion", "capture", "marking", "start", "entry"]
    | Literal["detection", "habitat"]
)
"""Where a parameter holds, and so which cells it has.

- "interval": from one occasion to the next. A "move" does too, but only a later capture can show
  it. A "transition" is a matrix of moves between states.
- "occasion": on each after marking. A "capture" is the same, but is 0 where nobody looked, and
  "marking" holds on the occasion of marking too. "start" is for the study's first occasion alone.
- "entry": once in a life, with the occasions as its outcomes.
- "detection": at a detector, or from a transect; and "habitat": at each place in it.
"""


class Parameter(NamedTuple):
    """Such as phi, psi, entry, sigma or density.

    Attributes:
        name: That of its argument, its draws and its priors.
        link: The scale of its formula. Under a multinomial logit it is chances that sum to 1.
        meaning, plot: For the axis of its plot, and the name of that.
        per_unit_time: Whether it is scaled to the length of each interval.
        first: The place of the first interval in which it can act.
        outcomes, axis: The labels of the chances that sum to 1, and their dimension in the draws.
        excluded: How many of the last of those are always 0.
    """

    name: str
    link: Literal["logit", "log", "multinomial logit"]
    acts: Acts
    meaning: str = ""
    plot: str = ""
    per_unit_time: bool = False
    first: int = 0
    outcomes: tuple[str, ...] = ()
    axis: str = ""
    excluded: int = 0

    @property
    def sums_to_one(self) -> bool:
        return self.link == "multinomial logit"

    @property
    def is_survival(self) -> bool:
        return self.per_unit_time and self.link == "logit"

    @property
    def is_recruitment(self) -> bool:
        return self.per_unit_time and self.link == "log"

    @property
    def is_on_occasions(self) -> bool:
        return self.acts in ("capture", "occasion", "marking", "start", "entry")


SURVIVAL = Parameter("phi", "logit", "interval", "apparent survival", "survival", True)
RECRUITMENT = Parameter(
    "f", "log", "interval", "number of recruits per animal", "recruitment", True
)
CAPTURE = Parameter("p", "logit", "capture", "chance of capture", "capture")
SIGMA = Parameter("sigma", "log", "detection")


def sole_survival(parameters: Iterable[Parameter]) -> str:
    """The name of the rate of survival; or "" if there is none, or several."""
    names = [parameter.name for parameter in parameters if parameter.is_survival]
    return names[0] if len(names) == 1 else ""
