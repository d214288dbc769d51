"""A family that jaxcr lacks, written as docs/architecture.md says: live recaptures and dead finds.

A history has 1 for a capture, and 2 if the animal was found dead since the occasion before.
"""

from dataclasses import dataclass

from jaxcr import flags
from jaxcr.families import Family
from jaxcr.hmm.fit import OpenFit
from jaxcr.hmm.model import Open
from jaxcr.hmm.process import UNSEEN, Process, one_each
from jaxcr.parameters.parameter import CAPTURE, SURVIVAL, Parameter

REPORTING = Parameter("r", "logit", "interval", "chance that a death is reported", "reporting")


@dataclass(frozen=True)
class LifeAndDeath(Process):
    parameters = SURVIVAL, CAPTURE, REPORTING

    @property
    def states(self):
        return one_each("alive", "newly dead", "dead")

    @property
    def events(self):
        return {"caught": ("1",), "found": ("2",)}

    def transition(self, chances):
        return {
            ("alive", "alive"): chances["phi"],
            ("alive", "newly dead"): chances["1 - phi"],
            ("newly dead", "dead"): 1.0,
            ("dead", "dead"): 1.0,
        }

    def emission(self, chances):
        return {
            ("alive", "caught"): chances["p"],
            ("alive", UNSEEN): chances["1 - p"],
            ("newly dead", "found"): chances["r"],
            ("newly dead", UNSEEN): chances["1 - r"],
            ("dead", UNSEEN): 1.0,
        }


@dataclass(frozen=True, repr=False)
class FoundDead(Open):
    """Survival from recaptures, and from the animals that are found dead."""

    phi: str = "~ 1"
    p: str = "~ 1"
    r: str = "~ 1"

    _process = LifeAndDeath()


FAMILY = Family(FoundDead, OpenFit, settings=(flags.PHI, flags.P, flags.INTERVALS))
