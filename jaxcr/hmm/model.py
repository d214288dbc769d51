"""What every open model has: its arguments, and the way from them to its binding."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxcr.contracts.assessment import Assessment
from jaxcr.contracts.model import Bound, Model, Response, Simulator, StudyDesign, Truth
from jaxcr.data.histories.container import Histories
from jaxcr.data.tables.cells import cell_text
from jaxcr.errors import ModelError, positive_number, whole_number
from jaxcr.hmm import binding, simulation
from jaxcr.hmm.assessment import assess
from jaxcr.hmm.combinators import WithStates
from jaxcr.hmm.process import Process, Survival
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.study_design import RECAPTURES, Fieldwork
from jaxcr.individuals.variables import (
    KINDS,
    check_kinds,
    checked_mixtures,
    independent_in_format_1,
)
from jaxcr.parameters.formula import ANIMAL, Formula, parse_formula
from jaxcr.parameters.timescale import checked_intervals, median_interval

_EFFECTS = {False: (), True: ("p",), "p": ("p",), "phi": ("phi",), "both": ("phi", "p")}


@dataclass(frozen=True, kw_only=True, repr=False)
class Open(Model[Histories]):
    """A model of marked animals whose fates are independent, and follow a hidden Markov chain.

    A subclass names its `_process`, and has an argument with a formula for each of its rates.
    """

    covariates: Mapping[str, str] | None = None
    independent_covariates: bool = False
    intervals: float | Sequence[float] | None = None
    typical_interval: float | None = None
    mixtures: int | None = None

    _fieldwork: ClassVar[Fieldwork] = RECAPTURES
    _instead_of_total = "JollySeber does."

    def __post_init__(self) -> None:
        super().__post_init__()
        self._freeze("covariates")
        if hasattr(self, "forbidden"):
            object.__setattr__(self, "forbidden", _checked_moves(self.forbidden))
        object.__setattr__(self, "intervals", self._checked_intervals())
        if self.typical_interval is not None:
            interval = positive_number("typical_interval", self.typical_interval)
            object.__setattr__(self, "typical_interval", interval)
        check_kinds(self._parsed.kinds, list(self._parsed.names), KINDS)

    @property
    def _process(self) -> Process:
        return Survival()

    def _formula(self, name: str) -> str:
        """That of a rate."""
        return getattr(self, name)

    def _checked_intervals(self) -> float | tuple[float, ...] | None:
        return checked_intervals(self.intervals)

    def _adapted(self, data: Histories) -> tuple[OpenSettings, Histories]:
        """The settings as these data complete them, and the data in the process's own terms."""
        return self._parsed, data

    def _designed(self, design: StudyDesign) -> tuple[OpenSettings, StudyDesign]:
        """Likewise for a study that is to be simulated."""
        return self._parsed, design

    @property
    def _parsed(self) -> OpenSettings:
        """Arguments that a model lacks have their defaults."""
        formulas = {x.name: parse_formula(self._formula(x.name)) for x in self._process.rates}
        psi, forbidden = getattr(self, "psi", None), getattr(self, "forbidden", ())
        if forbidden and psi is None:
            raise ModelError("forbidden= is for a model with states. Give psi='~ 1' too.")
        return OpenSettings(
            process=self._process,
            fieldwork=self._fieldwork,
            formulas=formulas if psi is None else formulas | {"psi": shares_formula(psi)},
            forbidden=forbidden,
            initial_age=_checked_column(getattr(self, "initial_age", None)),
            age_classes=_checked_classes(getattr(self, "age_classes", None)),
            age_in_occasions=bool(getattr(self, "age_in_occasions", False)),
            effects=_effects(getattr(self, "heterogeneity", False), formulas),
            mixtures=checked_mixtures(self.mixtures, list(formulas.values())),
            kinds=self.covariates or {},
            intervals=self.intervals,  # type: ignore
            priors=self.priors,
            fixed=self.fixed,
            independent=bool(self.independent_covariates),
            typical_interval=self.typical_interval,
        )

    @classmethod
    def _earlier_defaults(cls, version: int, settings: Mapping[str, Any]) -> dict[str, Any]:
        """In format 1, phi's formula and priors are per unit, and `Age` counts occasions."""
        if version > 1:
            return {}
        formulas = [settings[name] for name in ("phi", "p", "psi", "entry") if settings.get(name)]
        intervals = np.atleast_1d(settings.get("intervals") or 1)
        implied: dict[str, Any] = {**independent_in_format_1(version, formulas)}
        if median_interval(intervals) != 1:
            implied["typical_interval"] = 1.0
        by_age = any("Age" in parse_formula(text).variables for text in formulas)
        if by_age and (intervals != 1).any() and hasattr(cls, "age_in_occasions"):
            implied["age_in_occasions"] = True
        return implied

    def _meanings(self) -> dict[str, object]:
        settings = self._parsed
        meanings = {
            name: (formula[1:], self.intervals, settings.age_classes, settings.initial_age)
            for name, formula in settings.formulas.items()
        }
        return super()._meanings() | meanings

    def _bind(self, data: Histories) -> Bound:
        return binding.bind(*self._adapted(data))

    def _assess(self, data: Histories) -> Assessment:
        return assess(*self._adapted(data), data)

    def _simulator(self, truth: Truth, design: StudyDesign) -> Simulator:
        return simulation.simulator(truth, *self._designed(design))

    def _layout(self, truth: Truth, design: StudyDesign) -> Any:
        settings, design = self._designed(design)
        return simulation.layout_for(settings, dict(truth), design)[0]

    def _truths(self, design: StudyDesign, count: int, rng: np.random.Generator) -> list[dict]:
        return simulation.truths(*self._designed(design), count, rng)

    def _predict(
        self,
        data: Histories,
        draws: Mapping[str, np.ndarray],
        new: pd.DataFrame,
        name: str | None = None,
    ) -> np.ndarray:
        layout, _, _, population, *_ = binding.join(*self._adapted(data))
        return layout.predicted(population.rate_map, name or next(iter(layout.grids)), draws, new)

    def _answers(self, data: Histories) -> dict[str, str]:
        settings = self._parsed
        dated = self.intervals is None and data._origin.interval_unit
        per = f"per {dated or ('interval' if self.intervals is None else 'unit of time')}"
        words = {"N_t": "Animals present", "N": "Animals present at any time"}
        for rate in settings.rates.values():
            is_per_unit = rate.per_unit_time
            words[rate.name] = f"{rate.meaning.capitalize()} {per * is_per_unit}".strip()
        return words | {
            "psi": "Chance of each move",
            "growth": f"Population growth {per}",
            f"{settings.survival}_overall": (
                f"Chance of surviving {settings.overall or 'all the'} {dated or 'interval'}s"
            ),
        }

    def _responses(self, data: Histories) -> list[Response]:
        layout, _, _, population, *_ = binding.join(*self._adapted(data))
        return layout.responses(population.rate_map)


@dataclass(frozen=True, kw_only=True, repr=False)
class ByAge(Open):
    """One that takes the arguments of `CJS` for age."""

    age_classes: int | None = None
    age_in_occasions: bool = False
    initial_age: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class ByState(Open):
    """One that has the states of `Multistate` if it is given a formula for their moves."""

    psi: str | None = None
    forbidden: Sequence[Sequence[str | int]] = ()

    def _with_states(self, process: Process) -> Process:
        return process if self.psi is None else WithStates(process)


def _checked_classes(given: object) -> int | None:
    return None if given is None else whole_number("age_classes", given, 2)


def _checked_moves(given: Any) -> tuple[tuple[str, ...], ...]:
    pairs: list[Any] = list(given) if np.iterable(given) else [None]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise ModelError(f"forbidden= is a list of pairs like [('A', 'C')], not {given!r}.")
    return tuple(tuple(map(cell_text, pair)) for pair in pairs)


def _checked_column(given: object) -> str | None:
    if given is not None and not isinstance(given, str):
        raise ModelError(f"initial_age= is the name of a column, not {given!r}.")
    return given


def shares_formula(text: str) -> Formula:
    formula = parse_formula(text)
    if formula.by_animal:
        raise ModelError(f"Only a rate such as phi or p takes (1 | {ANIMAL}), and not {text!r}.")
    return formula


def _effects(given: object, formulas: Mapping[str, Formula]) -> tuple[str, ...]:
    if not isinstance(given, bool | str) or given not in _EFFECTS:
        raise ModelError(f"heterogeneity is False, 'p', 'phi' or 'both', not {given!r}.")
    return tuple(
        name for name, formula in formulas.items() if formula.by_animal or name in _EFFECTS[given]
    )
