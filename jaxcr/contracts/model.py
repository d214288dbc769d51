"""What the rest of jaxcr asks of a model."""

import dataclasses
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxcr.contracts import Offers
from jaxcr.contracts.assessment import Assessment, Itemised
from jaxcr.contracts.likelihood import Parameters
from jaxcr.contracts.marginal import Marginal
from jaxcr.errors import ModelError
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.levels import ON_DIFFERENCES
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.priors import Fixed, Priors, write_prior
from jaxcr.parameters.random_effects import MAY_BE_LARGE
from jaxcr.parameters.randomness import Random

_SINCE_FORMAT_5 = re.compile(f"{ON_DIFFERENCES}|{MAY_BE_LARGE}|typical (interval|effort)")

Data = TypeVar("Data")
"""What a family's reader returns."""

Truth = Mapping[str, Any]
"""The true value of each parameter. One that differs by label is a dict by label."""

StudyDesign = Mapping[str, Any]
"""The other arguments of `simulate`, such as `occasions`."""

Simulator = Callable[[np.random.Generator], Any]


class Revision(NamedTuple):
    """Arguments of a model that the user left open, as the data settle them."""

    arguments: Mapping[str, Any]
    reason: str  # A note for the fit, unless they only write out what was meant.
    for_any_method: bool = True  # Or else the methods for latent covariates go without it.
    keeps_meanings: bool = True  # Whether each name in the draws means what it did.
    unless_given: str = ""  # An argument that an earlier revision may have set, but not the user.


class Alternative(NamedTuple):
    """The same model without the covariates' distribution, whose N is a check on the fit's."""

    build: Callable[[], Marginal]
    advice: str  # What to do if the two disagree.
    revision: Revision | None = None  # What is done instead, if the user left it open.
    total: str = "N"  # The draws whose sum that N is.


class Response(NamedTuple):
    """A parameter with a formula, as a plot of its effects needs it."""

    predictor: Predictor
    label: str
    values: Callable[[Mapping[str, np.ndarray], pd.DataFrame], np.ndarray]  # (draws, rows)
    held: tuple[str, ...] = ()  # The variables that `values` sets itself.


def as_drawn(random: Random, values: Values) -> Values:
    """For a model in which nothing follows from the draws."""
    return values


@dataclass(frozen=True)
class Bound:
    """A model joined to one data set."""

    offers: Offers
    priors: dict[str, str]
    order: tuple[str, ...] = ()  # In which to show the names in the draws.
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    coords: dict[str, list] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)  # Of those names that have one.
    warnings: tuple[str, ...] = ()
    forewarnings: tuple[str, ...] = ()  # To be given before the wait, since it may be long.
    notes: tuple[str, ...] = ()  # What was decided for the user, such as a buffer.
    fingerprint: str = ""  # Of whatever the model reads that could change behind its back.
    # The draws with what follows from them, such as D, and without any whose name starts with _.
    derive: Callable[[Random, Values], Values] = field(default=as_drawn)
    # Warnings and further notes, from the draws along one leading axis.
    review: Callable[[Values], tuple[str, ...]] = field(default=lambda draws: ())
    remarks: Callable[[Values], tuple[str, ...]] = field(default=lambda draws: ())
    empirical: Alternative | None = None  # If N rests on a distribution of covariates.
    # Warnings of ridges, from those draws; or else the records' likelihoods, in which to look.
    confounded: Callable[[Values], tuple[str, ...]] | None = None
    itemised: Itemised | None = None
    parameters: Parameters | None = None  # If its likelihood has a closed form.
    # Defaults that these data overrule, in order; and any that the draws overrule.
    revisions: Sequence[Revision] = ()
    revised_by: Callable[[Values], Revision | None] = field(default=lambda draws: None)
    refusal: str = ""  # Why these data can say nothing of it. A saved fit still opens.
    since: int = 1  # The first format of fits in which the model had this likelihood for them.


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(ABC, Generic[Data]):
    """A frozen description. It holds no data, and computes nothing until it is bound to some."""

    priors: Priors = field(default_factory=dict)
    fixed: Fixed = field(default_factory=dict)

    _title: ClassVar[str] = "a capture-recapture model"  # For a paragraph of methods,
    _source: ClassVar[tuple[str, str]] = "", ""  # with the authors and year, and where to find it.
    _instead_of_total: ClassVar[str] = ""  # What to tell a user who asks it for an N that it lacks.

    def __post_init__(self) -> None:
        self._freeze("priors", "fixed")
        both = set(self.priors) & set(self.fixed)
        if both:
            raise ModelError(f"{both.pop()} is in both priors= and fixed=. Choose one.")

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self._shown().items())
        return f"{type(self).__name__}({settings})"

    def __reduce__(self) -> tuple:
        settings = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        plain = {k: dict(v) if isinstance(v, Mapping) else v for k, v in settings.items()}
        return _rebuild, (type(self), plain)

    @abstractmethod
    def _bind(self, data: Data) -> Bound:
        """Check the model against the data, and build its densities."""

    @abstractmethod
    def _assess(self, data: Data) -> Assessment:
        """What is needed to check a fit to these data, and to compare it with others."""

    @abstractmethod
    def _simulator(self, truth: Truth, design: StudyDesign) -> Simulator:
        """Check the truth and the study's design, which holds the arguments of `simulate`."""

    @abstractmethod
    def _truths(self, design: StudyDesign, count: int, rng: np.random.Generator) -> list[dict]:
        """Truths for `_simulator`, drawn from the priors."""

    @abstractmethod
    def _predict(
        self, data: Data, draws: Mapping[str, np.ndarray], new: pd.DataFrame
    ) -> np.ndarray:
        """(draws, rows of `new`) of the model's real-scale value. `draws` has one leading axis."""

    def _layout(self, truth: Truth, design: StudyDesign) -> Any:
        """Its formulas' `Layout` in a study that is to be simulated, if it has any."""
        return None

    def _is_set(self, argument: str) -> bool:
        return bool(getattr(self, argument))

    def _answers(self, data: Data) -> dict[str, str]:
        """What users report, in the field's words, by its name in the draws. The chief is first."""
        return {"N": "Abundance", "N_group": "Abundance by group", "p": "Chance of capture"}

    def _responses(self, data: Data) -> list[Response]:
        """Its parameters that have formulas."""
        return []

    @classmethod
    def _earlier_defaults(cls, version: int, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that make explicit what these settings meant in a fit of this format.

        Each is given only where it could matter.
        """
        return {}

    @classmethod
    def _migrated(
        cls, version: int, settings: Mapping[str, Any], priors: Mapping[str, str]
    ) -> dict[str, Any]:
        """Today's arguments for a saved fit, which has its priors in words."""
        return {**settings, **cls._earlier_defaults(version, settings)}

    def _is_as_in_format(self, version: int, bound: Bound) -> bool:
        """Whether a study of this model, with these priors today, meant the same in that format."""
        has_new_priors = any(_SINCE_FORMAT_5.search(words) for words in bound.priors.values())
        return version >= bound.since and (version > 4 or not has_new_priors)

    def _in_format(self, version: int, arguments: Mapping[str, Any]) -> "Model":
        """The model that was meant in an earlier format, by a study that gives these arguments."""
        return dataclasses.replace(self, **self._earlier_defaults(version, self._settings()))

    def _implied(self, truth: Truth, design: StudyDesign) -> dict[str, Any]:
        """The true values of further draws, which follow from a truth under a design."""
        by_group = truth.get("N_group")
        return {"N": sum(by_group.values())} if isinstance(by_group, Mapping) else {}

    def _drawable(self) -> "Model":
        """The model whose every prior `_truths` can draw from, if the user's priors allow one.

        The default prior of a difference between labels is scaled to the data. So unless the user
        has set one, the covariates are taken as independent.
        """
        has_choice = "independent_covariates" in (f.name for f in dataclasses.fields(self))
        if not has_choice or any("_by_" in name for name in (*self.priors, *self.fixed)):
            return self
        return dataclasses.replace(self, **{"independent_covariates": True})  # type: ignore

    def _meanings(self) -> dict[str, object]:
        """A name means the same in two models that differ only if its entry is equal in both."""
        return dict.fromkeys(["D", "N", "N_group"])

    def _settings(self) -> dict[str, Any]:
        """The arguments that would make this model again, as plain data."""
        fields = sorted(dataclasses.fields(self), key=lambda f: f.kw_only is True)
        arguments = {
            f.name: getattr(self, f.name) for f in fields if f.name not in ("priors", "fixed")
        }
        settings = arguments | {
            "priors": {name: write_prior(prior) for name, prior in self.priors.items()},
            "fixed": {name: np.asarray(value).tolist() for name, value in self.fixed.items()},
        }
        return {k: dict(v) if isinstance(v, Mapping) else v for k, v in settings.items() if v}

    def _every_setting(self) -> dict[str, Any]:
        """With the defaults written out too, so that a later change of one changes no saved fit."""
        given = self._settings()
        empty = (f.name for f in dataclasses.fields(self) if f.name not in given)
        values = {name: getattr(self, name) for name in empty}
        return given | {k: {} if isinstance(x, Mapping) else x for k, x in values.items() if not x}

    def _form(self) -> str:
        """The model in words, without its priors and fixed values."""
        form = {k: v for k, v in self._shown().items() if k not in ("priors", "fixed")}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in form.items())})"

    def _shown(self) -> dict[str, str]:
        return {name: repr(value) for name, value in self._settings().items()}

    def _freeze(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if value is not None and not isinstance(value, Mapping):
                raise ModelError(f"{name}= takes a dict by name, not {value!r}.")
            object.__setattr__(self, name, MappingProxyType(dict(value or {})))


def _rebuild(family: type[Model], settings: dict[str, Any]) -> Model:
    return family(**settings)
