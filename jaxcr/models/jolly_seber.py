"""Open populations in which first captures count too: by shares of entry, or by recruitment."""

from dataclasses import dataclass
from typing import Any

from jaxcr.hmm.combinators import WithRecruits
from jaxcr.hmm.model import ByState, Open, shares_formula
from jaxcr.hmm.process import Process, Survival
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.study_design import Censuses
from jaxcr.parameters.formula import parse_formula


@dataclass(frozen=True, repr=False)
class JollySeber(ByState):
    """Survival, recruitment and abundance. N is the number alive on at least one occasion.

    Args:
        phi, p: As in `CJS`, but without age. Unmarked animals are like the marked.
        entry: "~ 0 + time" for a free share of N that enters by each occasion; another formula for
            the log of the later entries over those present at first; None if no animal enters.
        heterogeneity, intervals, typical_interval, fixed: As in `CJS`.
        covariates, independent_covariates, priors: As in `Closed`, but none may vary in time.
        mixtures: As in `CJS`.
        psi, forbidden: As in `Multistate`. `N_t` is then by state, and the draws have `initial`,
            the states' shares among the animals that enter by each occasion.

    Example:
        >>> data = jaxcr.read_histories("newts.csv")
        >>> jaxcr.fit(jaxcr.JollySeber(), data, seed=1)
    """

    phi: str = "~ 1"
    p: str = "~ 1"
    entry: str | None = "~ 0 + time"
    heterogeneity: bool | str = False

    _title = "a Jolly-Seber model"
    _source = ("Schwarz and Arnason 1996", "Biometrics 52: 860-873")
    _fieldwork = Censuses()

    @property
    def _process(self) -> Process:
        return self._with_states(Survival())

    @property
    def _parsed(self) -> OpenSettings:
        settings = super()._parsed
        entry = {} if self.entry is None else {"entry": shares_formula(self.entry)}
        if self.psi is not None:  # Recruits are seldom in the same states as those already there.
            entry["initial"] = parse_formula("~ 1" if self.entry is None else "~ 0 + time")
        return settings.changed(formulas=settings.formulas | entry, counted=True)

    def _settings(self) -> dict[str, Any]:
        """None is not entry's default, so it must be kept."""
        return super()._settings() | {"entry": self.entry}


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
        return super()._parsed.changed(counted=True)
