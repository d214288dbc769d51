"""Survival and recruitment per animal, and so a population's growth (Pradel 1996)."""

from dataclasses import dataclass

from jaxcr.models.open.combinators import WithRecruits
from jaxcr.models.open.fieldwork import Censuses
from jaxcr.models.open.model import Open
from jaxcr.models.open.process import Process
from jaxcr.models.open.settings import OpenSettings
from jaxcr.models.open.survival import Survival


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
        return WithRecruits(Survival())

    @property
    def _parsed(self) -> OpenSettings:
        return super()._parsed._replace(counted=True)
