"""The descriptions of the models with errors of identification."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxcr.api.fit import Fit, Plots
from jaxcr.contracts.assessment import Assessment
from jaxcr.contracts.latent import ErrorModel
from jaxcr.contracts.model import Bound, Model, Response, Simulator, StudyDesign, Truth
from jaxcr.data.histories.container import Histories, pooled, simulated
from jaxcr.errors import ModelError, listed, whole_number
from jaxcr.hmm.fit import SurvivalFit
from jaxcr.hmm.process import Survival
from jaxcr.individuals.reading_variables import check_histories
from jaxcr.individuals.truths import checked_truth, occasion_table
from jaxcr.individuals.variables import matching
from jaxcr.models.cjs import CJS
from jaxcr.models.closed.model import Closed
from jaxcr.models.misidentified.alpha import ALPHA, AlphaPrior
from jaxcr.models.misidentified.binding import bind_ghosts, bind_misreads
from jaxcr.models.misidentified.ghosts import Ghosts, with_ghosts
from jaxcr.models.misidentified.misreads import Misreads, misread
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.formula import ANIMAL, parse_formula


@dataclass(frozen=True, kw_only=True, repr=False)
class Misidentified(Model[Histories]):
    """A capture model, and a model of the errors that are made in recording its captures."""

    validation: Sequence[int] | None = None

    _errors: ClassVar[type[ErrorModel]]
    _formulas: ClassVar[tuple[str, ...]]
    _built_in: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._plain()
        given = self.validation
        if given is None:
            return
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise ModelError(f"validation= is (read correctly, read), like (8, 9), not {given!r}.")
        right = whole_number("The number read correctly", given[0], 0)
        read = whole_number("In validation=, the number read", given[1], max(right, 1))
        object.__setattr__(self, "validation", (right, read))
        if "alpha" in self.fixed:
            raise ModelError("A fixed alpha cannot learn from validation=. Choose one.")

    @abstractmethod
    def _plain(self, *without: str) -> Model:
        """The capture model."""

    @abstractmethod
    def _recorded(self, true: Histories, alpha: float, rng: np.random.Generator) -> Histories: ...

    @property
    def _belief(self) -> AlphaPrior:
        return AlphaPrior.build(self.priors, self.fixed, self.validation)  # type: ignore

    def _shared(self, *without: str) -> dict[str, Any]:
        """The arguments that go to the capture model."""
        given = {"priors": self.priors, "fixed": self.fixed}
        shared = {k: _without(names, "alpha", *without) for k, names in given.items()}
        return shared | {name: getattr(self, name) for name in self._formulas}

    def _check(self, data: Histories) -> None:
        check_histories(data)
        self._check_formulas(data.occasion_covariates.columns)

    def _check_formulas(self, by_occasion: Iterable[str]) -> None:
        for formula in (parse_formula(getattr(self, name)) for name in self._formulas):
            for name in (*formula.variables, *[ANIMAL] * formula.by_animal):
                if name not in self._built_in and not matching(name, by_occasion):
                    raise ModelError(
                        f"{formula.text!r} uses {name!r}, but {type(self).__name__} takes only "
                        f"{listed(self._built_in)} and covariates of the occasions: nothing of an "
                        "animal's own can be trusted where it may be another."
                    )

    def _answers(self, data: Histories) -> dict[str, str]:
        return self._plain()._answers(data) | {"alpha": "Chance of a correct identification"}

    def _meanings(self) -> dict[str, object]:
        return self._plain()._meanings() | {"alpha": type(self)}

    def _assess(self, data: Histories) -> Assessment:
        """The errors tie the records together, so none has a likelihood of its own."""
        plain = self._plain("N")._assess(self._as_read(data))

        def replicate(values: Values, rng: np.random.Generator) -> Histories:
            alpha = float({**self.fixed, **values}["alpha"])
            return self._recorded(plain.replicate(values, rng), alpha, rng)  # type: ignore

        return replace(plain, replicate=replicate, itemised=None)

    def _as_read(self, data: Histories) -> Histories:
        """What the capture model is given."""
        return data

    def _simulator(self, truth: Truth, design: StudyDesign) -> Simulator:
        if "occasions" in design:
            self._check_formulas(occasion_table(design).columns)
        alpha = float(checked_truth({**self.fixed, **truth}, [ALPHA])["alpha"])
        if not alpha or "N_group" in truth:
            raise ModelError("The truth needs an alpha above 0, and takes no N_group.")
        return partial(self._simulate, self._plain()._simulator(_without(truth), design), alpha)

    def _simulate(self, plain: Simulator, alpha: float, rng: np.random.Generator) -> Histories:
        return self._recorded(plain(rng), alpha, rng)

    def _truths(self, design: StudyDesign, count: int, rng: np.random.Generator) -> list[dict]:
        belief, truths = self._belief, self._plain()._truths(design, count, rng)
        alphas = belief.quantiles(rng.random(count), belief.log_masses)
        return [truth | {"alpha": alpha} for truth, alpha in zip(truths, alphas, strict=True)]

    def _predict(
        self,
        data: Histories,
        draws: Mapping[str, np.ndarray],
        new: pd.DataFrame,
        **which: str | None,
    ) -> np.ndarray:
        return self._plain()._predict(data, draws, new, **which)

    def _responses(self, data: Histories) -> list[Response]:
        return self._plain("N")._responses(self._as_read(data))


@dataclass(frozen=True, repr=False)
class MtAlpha(Misidentified):
    """A closed population in which a misidentified animal is recorded as a new one, a ghost.

    That suits genotypes and natural marks. No ghost is ever seen twice (Link et al. 2010).

    Args:
        p: The formula for the logit of capture, over `time`, `Time` and covariates of occasions.
        validation: (read correctly, read) among animals whose identity was known, like (8, 9).
        priors, fixed: As in `Closed`. alpha, the chance of a correct identification, needs a
            prior, a fixed value or `validation`.

    Example:
        >>> data = jaxcr.read_histories("scats.csv")
        >>> jaxcr.fit(jaxcr.MtAlpha(validation=(45, 50)), data, seed=1)
    """

    p: str = "~ 0 + time"

    _title = "a closed-population model with misidentification"
    _source = ("Link et al. 2010", "Biometrics 66: 178-185")
    _errors, _formulas, _built_in = Ghosts, ("p",), ("time", "Time")

    def _plain(self, *without: str) -> Closed:
        return Closed(**self._shared(*without))

    def _bind(self, data: Histories) -> Bound:
        self._check(data)
        return bind_ghosts(self._plain("N"), self._belief, (self.priors, self.fixed), data)

    def _as_read(self, data: Histories) -> Histories:
        return pooled(data)

    def _recorded(self, true: Histories, alpha: float, rng: np.random.Generator) -> Histories:
        return simulated(with_ghosts(true.histories, alpha, rng), {}, true.occasion_covariates)


@dataclass(frozen=True, repr=False)
class BandReadError(Misidentified):
    """Survival where a recaptured animal's mark may be misread as that of another marked animal.

    That suits bands and brands (Bonner, Schofield, Noren and Price 2016).

    Args:
        phi, p: Formulas as in `CJS`, over `time`, `Time`, `group` and covariates of occasions. If
            one uses `group`, marks are misread only within a group.
        intervals, typical_interval: As in `CJS`.
        validation, priors, fixed: As in `MtAlpha`.

    Example:
        >>> model = jaxcr.BandReadError(phi="~ time", validation=(45, 50))
    """

    phi: str = "~ 1"
    p: str = "~ 1"
    intervals: float | Sequence[float] | None = None
    typical_interval: float | None = field(default=None, kw_only=True)

    _title = "a Cormack-Jolly-Seber model with misread marks"
    _source = ("Bonner et al. 2016", "Annals of Applied Statistics 10: 246-263")
    _process = Survival()
    _errors, _formulas, _built_in = Misreads, ("phi", "p"), ("time", "Time", "group")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "intervals", self._plain().intervals)

    @classmethod
    def _earlier_defaults(cls, version: int, settings: Mapping[str, Any]) -> dict[str, Any]:
        return CJS._earlier_defaults(version, {"intervals": settings.get("intervals")})

    def _plain(self, *without: str) -> CJS:
        times: dict[str, Any] = {
            "intervals": self.intervals,
            "typical_interval": self.typical_interval,
        }
        return CJS(**self._shared(*without), **times)

    def _bind(self, data: Histories) -> Bound:
        self._check(data)
        return bind_misreads(self._plain(), self._belief, data)

    def _recorded(self, true: Histories, alpha: float, rng: np.random.Generator) -> Histories:
        grouped = "group" in self._plain()._parsed.names
        groups = pd.factorize(true.covariates["group"])[0] if grouped else 0 * true.counts
        return replace(true, histories=misread(true.histories, groups, alpha, rng))


def _without(given: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in given.items() if name not in ("alpha", *names)}


class MisidentifiedFit(Fit):
    """A fit whose `plot` can show "errors", "alpha", "capture" and any "survival"."""

    model: Misidentified

    def _plots(self) -> Plots:
        from jaxcr.hmm.plots import overview
        from jaxcr.models.misidentified.plots import panels

        return overview(self, Survival(), panels(self, self.model._belief)) | super()._plots()


class BandReadFit(MisidentifiedFit, SurvivalFit):
    """Its `predict` gives survival or capture."""
