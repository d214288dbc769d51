"""Survival and recruitment per animal, and so a population's growth (Pradel 1996)."""

import operator
from dataclasses import dataclass

from jaxcr.models.open.fieldwork import Censuses
from jaxcr.models.open.model import Open
from jaxcr.models.open.process import DerivedRate, Process, Rate
from jaxcr.models.open.settings import OpenSettings
from jaxcr.models.open.survival import CAPTURE, SURVIVAL, Survival

RECRUITMENT = Rate("f", "recruitment", plot="recruitment", meaning="number of recruits per animal")
GROWTH = DerivedRate("growth", ("phi", "f"), operator.add, "growth", "phi + f, per unit of time")


@dataclass(frozen=True)
class Recruitment(Survival):
    """Animals enter in proportion to those that are there."""

    derived = (GROWTH,)

    @property
    def rates(self) -> tuple[Rate, ...]:
        return SURVIVAL, CAPTURE, RECRUITMENT


@dataclass(frozen=True, repr=False)
class Pradel(Open):
    """Survival, recruitment and population growth, from first captures as well as recaptures.

    The draws have `growth`, which is phi + f; and abundance, as after `JollySeber`.

    Args:
        phi, p: As in `JollySeber`.
        f: The formula for the log of the recruits in a unit of time, for each animal alive.
        intervals, typical_interval, priors, fixed: As in `CJS`.
        covariates, independent_covariates, mixtures: Likewise.
        heterogeneity: Likewise.

    Example:
        >>> data = jaxcr.read_histories("newts.csv")
        >>> jaxcr.fit(jaxcr.Pradel(), data, seed=1)
    """

    phi: str = "~ 1"
    p: str = "~ 1"
    f: str = "~ 1"
    heterogeneity: bool | str = False

    _title = "a model of survival and recruitment"
    _source = ("Pradel 1996", "Biometrics 52: 703-709")
    _fieldwork = Censuses()

    @property
    def _process(self) -> Process:
        return Recruitment()

    @property
    def _parsed(self) -> OpenSettings:
        return super()._parsed._replace(counted=True)
