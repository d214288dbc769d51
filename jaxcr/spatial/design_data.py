"""What a spatial model says, and the values of its formulas' variables wherever they are needed."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcr.data.spatial.cells import Cells
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.habitat import Habitat
from jaxcr.data.spatial.over_time import survey_times
from jaxcr.data.tables.cells import numbered
from jaxcr.errors import DataError, ModelError, listed, suggest
from jaxcr.individuals.variables import matching
from jaxcr.parameters.design_data import MIXTURE
from jaxcr.parameters.labels import as_labels, levels_of, places_of
from jaxcr.parameters.parameter import RECRUITMENT, SIGMA, SURVIVAL, Parameter
from jaxcr.parameters.settings import Settings
from jaxcr.spatial import secr_names

DETECTION = "baseline", "sigma"
TURNOVER = "phi", "f"


@dataclass(frozen=True, kw_only=True)
class SpatialSettings(Settings):
    curve: str
    on_hazard: bool
    habitat: Habitat | None
    buffer: float | None
    spacing: float | None
    habitat_crs: str | None = None
    is_open: bool = False  # Whether an animal keeps its name and its centre across the surveys.
    intervals: float | tuple[float, ...] | None = None

    @property
    def parameters(self) -> list[Parameter]:
        baseline = Parameter("baseline", "log" if self.on_hazard else "logit", "detection")
        every = baseline, SIGMA, Parameter("density", "log", "habitat"), SURVIVAL, RECRUITMENT
        return [parameter for parameter in every if parameter.name in self.formulas]

    @property
    def grouped(self) -> bool:
        """Whether each survey has an N of its own."""
        return "survey" in self.formulas["density"].fixed_variables

    def variables(self, *parameters: str) -> list[str]:
        """Those in the formulas of these parameters."""
        formulas = (self.formulas[name] for name in parameters if name in self.formulas)
        return list(dict.fromkeys(name for formula in formulas for name in formula.variables))

    def is_factor(self, name: str) -> bool:
        return self.kinds.get(name) == "categorical" or self.as_factor(name)


RESPONSES = "b", "B", "bk", "Bk"
"""Whether an animal was detected before, or on the occasion before; anywhere, or at this place."""

_ALWAYS = "time", "Time", "b", "survey"
_UNLESS_A_COLUMN = "B", "bk", "Bk", "Survey", MIXTURE
BUILT_IN = *_ALWAYS, *_UNLESS_A_COLUMN
COORDINATES = "x", "y"


class Variable(NamedTuple):
    values: np.ndarray  # Numbers, or places among the levels.
    levels: list[str] | None = None


class DistinctRows(NamedTuple):
    """The distinct rows of some variables: numbers, and for factors the level's place."""

    columns: dict[str, np.ndarray]
    levels: dict[str, list]
    weights: np.ndarray  # Of each row, summing to 1.
    row_index: np.ndarray  # The row of each thing that was tabulated.

    @classmethod
    def build(cls, variables: Mapping[str, Variable], weights: np.ndarray) -> "DistinctRows":
        index = np.zeros(len(weights), dtype=int)
        for variable in variables.values():
            distinct, codes = np.unique(variable.values, return_inverse=True)
            index = np.unique(index * len(distinct) + codes, return_inverse=True)[1]
        first = np.unique(index, return_index=True)[1]
        return cls(
            columns={name: variable.values[first] for name, variable in variables.items()},
            levels={
                name: variable.levels
                for name, variable in variables.items()
                if variable.levels is not None
            },
            weights=np.bincount(index, weights) / weights.sum(),
            row_index=index,
        )

    @property
    def typical(self) -> dict[str, float]:
        return {k: self.weights @ x for k, x in self.columns.items() if k not in self.levels}


@dataclass(frozen=True)
class SurveyDesignData:
    settings: SpatialSettings
    data: Spatial

    def owner(self, name: str) -> str:
        """Whose a variable of detection or of turnover is. By default it is the animals'."""
        owners = [owner for owner, names in self._columns.items() if matching(name, names)]
        if not owners and matching(name, self._series):
            owners = ["detector by occasion"]
        if len(owners) + (name in _ALWAYS) > 1:
            raise ModelError(f"{name} has two meanings in these data. Rename a column.")
        return owners[0] if owners else "built in" if name in BUILT_IN else "animal"

    @cached_property
    def responses(self) -> tuple[str, ...]:
        used = self.settings.variables(*DETECTION)
        return tuple(k for k in RESPONSES if k in used and self.owner(k) == "built in")

    @cached_property
    def has_mixture(self) -> bool:
        used = self.settings.variables(*DETECTION, *TURNOVER)
        return MIXTURE in used and self.owner(MIXTURE) == "built in"

    @cached_property
    def of_animals(self) -> list[str]:
        """Their covariates, and last any mixture."""
        used = self.settings.variables(*DETECTION, *TURNOVER)
        covariates = [name for name in used if self.owner(name) == "animal"]
        return [*covariates, MIXTURE] if self.has_mixture else covariates

    @cached_property
    def times(self) -> np.ndarray:
        """Of the surveys, from 0 at the first."""
        given, count = self.settings.intervals, len(self.data.surveys)
        if given is None:
            return survey_times(self.data.surveys)
        if np.shape(given) not in ((), (count - 1,)):
            raise ModelError(
                f"{count} surveys have {count - 1} intervals; intervals= gives {np.size(given)}."
            )
        return np.cumsum([0, *np.broadcast_to(given, count - 1)], dtype=float)

    @cached_property
    def surveys(self) -> np.ndarray:
        """Of the detectors."""
        return survey_places(self.data, self.data.detectors)

    def unknown(self, name: str) -> ModelError:
        secr_names.check_variable(name)
        known = [*BUILT_IN, *(k for names in self._columns.values() for k in names), *self._series]
        return ModelError(
            f"{name!r} is no covariate of the animals, the detectors, the occasions or the "
            f"surveys. {suggest(name, known)}"
        )

    def at_detectors(self, name: str, detectors: np.ndarray, occasions: np.ndarray) -> Variable:
        """A variable of detection, at each of these detectors on the occasion beside it."""
        owner, data = self.owner(name), self.data
        if owner == "detector":
            return self._coded(name, _column(name, data.detector_covariates)[detectors], owner)
        if owner == "occasion":
            rows = self.surveys[detectors] * data.effort.shape[1] + occasions
            return self._coded(name, _column(name, data.occasion_covariates)[rows], owner)
        if owner == "detector by occasion":
            return self._coded(name, self._by_occasion(name)[detectors, occasions], owner)
        if name == "time":
            times, index = np.unique(occasions, return_inverse=True)
            return Variable(index, [str(time + 1) for time in times])
        if name == "Time":
            return Variable(occasions.astype(float))
        return self._in_surveys(name, self.surveys[detectors])

    def in_intervals(self, name: str) -> Variable:
        """A variable of turnover. An interval has the value of the survey that begins it."""
        starts, owner = np.arange(len(self.data.surveys) - 1), self.owner(name)
        if owner == "survey" or name in ("time", "Time", "survey", "Survey"):
            values, levels = self._in_surveys(name, starts)
            return Variable(
                values, levels[:-1] if name in ("time", "survey") and levels else levels
            )
        raise ModelError(
            f"phi and f hold from one survey to the next, so they cannot depend on {name}. They "
            "take time, Time, and covariates of the surveys or of the animals."
        )

    def in_habitat(
        self, name: str, surveys: np.ndarray, sources: np.ndarray, places: np.ndarray
    ) -> Variable:
        """A variable of density: at these places, which lie in these rows of any table."""
        cells = self.settings.habitat
        known = cells.covariates if isinstance(cells, Cells) else {}
        column, is_of_surveys = matching(name, known), matching(name, self._columns["survey"])
        if column and is_of_surveys:
            raise ModelError(f"{name} has two meanings in these data. Rename a column.")
        if isinstance(cells, Cells) and column and name != "survey":
            return self._coded(name, known[column][sources], "habitat cell", cells.problems)
        if name in COORDINATES:
            return Variable(places[:, COORDINATES.index(name)])
        if name not in ("survey", "Survey") and not is_of_surveys:
            secr_names.check_variable(name)
            others = ["survey", "Survey", *COORDINATES, *known, *self._columns["survey"]]
            raise ModelError(
                f"The density's formula uses {name!r}, which is not a column of a table given as "
                f"habitat=, nor a covariate of the surveys. {suggest(name, others)}"
            )
        if self.settings.is_open:
            raise ModelError(
                f"In an open model, phi and f say how the density changes over the surveys. Put "
                f"{name} in their formulas, and not in the density's."
            )
        return self._in_surveys(name, surveys)

    @cached_property
    def _columns(self) -> dict[str, list[str]]:
        data = self.data
        frames = {"animal": data.covariates, "detector": data.detector_covariates}
        frames |= {"occasion": data.occasion_covariates, "survey": data.survey_covariates}
        return {owner: list(frame.columns) for owner, frame in frames.items()}

    @cached_property
    def _series(self) -> dict[str, list[tuple[int, str]]]:
        """The detectors' columns such as bait1, bait2, ..., by their stem."""
        return {
            k: series for k, series in numbered(self._columns["detector"]).items() if k not in "V"
        }

    def _by_occasion(self, name: str) -> np.ndarray:
        """(detectors, occasions)."""
        numbers, columns = zip(*self._series[str(matching(name, self._series))], strict=True)
        occasions = self.data.effort.shape[1]
        if list(numbers) != list(range(1, occasions + 1)):
            raise DataError(
                f"The detectors need a column of {name} for each of the occasions 1 to "
                f"{occasions}, but have {listed(columns)}."
            )
        for column in columns:
            self._check(column, name, self.data._problems)
        frame = self.data.detector_covariates[list(columns)]
        are_numbers = frame.dtypes.eq(float)
        if not are_numbers.all() and frame.loc[:, are_numbers].notna().any(axis=None):
            self._check(name, name, {name: f"{name} holds numbers on some occasions, and labels."})
        return frame.to_numpy(float if are_numbers.all() else object)

    def _in_surveys(self, name: str, surveys: np.ndarray) -> Variable:
        if matching(name, self._columns["survey"]):
            return self._coded(name, _column(name, self.data.survey_covariates)[surveys], "survey")
        if name in ("survey", "time"):
            return Variable(surveys, list(self.data.surveys))
        return Variable(self.times[surveys])

    def _coded(
        self, name: str, values: np.ndarray, owner: str, problems: Mapping[str, str] | None = None
    ) -> Variable:
        self._check(name, name, self.data._problems if problems is None else problems)
        if pd.isna(values).any():
            article = "an" if owner == "occasion" else "a"
            raise DataError(
                f"{name} is missing for {article} {owner}. Each one that is used needs it."
            )
        if values.dtype == float and not self.settings.is_factor(name):
            return Variable(values)
        labels = as_labels(values)
        levels = levels_of(labels)
        return Variable(places_of(labels, levels), levels)

    def _check(self, column: str, name: str, problems: Mapping[str, str]) -> None:
        found = matching(column, problems)
        if found and not self.settings.is_factor(name):
            raise DataError(problems[found])


def survey_places(data: Spatial, table: pd.DataFrame) -> np.ndarray:
    return places_of(table["survey"].to_numpy(), list(data.surveys))


def _column(name: str, frame: pd.DataFrame) -> np.ndarray:
    return frame[matching(name, frame)].to_numpy()
