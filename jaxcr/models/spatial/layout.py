"""The parameters of a spatial model, given its detectors and habitat."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxcr.data.spatial.cells import Cells
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.habitat import Habitat
from jaxcr.design.formula import Formula
from jaxcr.design.labels import as_labels, levels_of, places_of
from jaxcr.design.links import LOG_RATE, LOGIT, SLOPE_SD, Link, log_scale
from jaxcr.design.parameters import Declaration, check_names
from jaxcr.design.predictor import MIXTURE, Predictor, grid_cells, grid_shape
from jaxcr.design.priors import Fixed, Priors
from jaxcr.design.terms import Coefficients, Scaling
from jaxcr.errors import DataError, ModelError, suggest
from jaxcr.models.covariates import declare_shares
from jaxcr.models.curves import SHAPE
from jaxcr.models.naming import check_clashes, is_factor, matching
from jaxcr.models.spatial.detection import SpatialPredictors
from jaxcr.models.spatial.raster import Raster

BUILT_IN = ("time", "Time", "b", "survey")
_LOG_RATIO = Link("log", partial(dist.Normal, 0.0, SLOPE_SD), "on each log ratio of {0}")


class SpatialSettings(NamedTuple):
    """An `SCR`, with its formulas parsed and its habitat read."""

    curve: str
    on_hazard: bool
    formulas: dict[str, Formula]  # For baseline, sigma and density.
    habitat: Habitat | None
    buffer: float | None
    spacing: float | None
    kinds: Mapping[str, str]
    priors: Priors
    fixed: Fixed
    habitat_crs: str | None = None
    mixtures: int = 2

    @property
    def variables(self) -> list[str]:
        """Those on which detection depends."""
        own = (self.formulas[name].variables for name in ("baseline", "sigma"))
        return list(dict.fromkeys(name for names in own for name in names))

    @property
    def grouped(self) -> bool:
        """Whether each survey has an N of its own."""
        return "survey" in self.formulas["density"].variables

    def is_factor(self, name: str) -> bool:
        return name in self.kinds or is_factor(name, *self.formulas.values())

    def has_mixture(self, data: Spatial) -> bool:
        columns = [*data.covariates, *data.detector_covariates]
        return MIXTURE in self.variables and matching(MIXTURE, columns) is None

    def of_animals(self, data: Spatial) -> list[str]:
        """The variables that are neither built in nor the detectors'."""
        others = (name for name in self.variables if name not in BUILT_IN)
        return [name for name in others if matching(name, data.detector_covariates) is None]


class DistinctRows(NamedTuple):
    """The distinct rows of some variables: numbers, and for factors the level's place."""

    columns: dict[str, np.ndarray]
    levels: dict[str, list]
    weights: np.ndarray  # Of each row, summing to 1.
    places: np.ndarray  # The row of each thing that was tabulated.

    @classmethod
    def build(
        cls, columns: Mapping[str, np.ndarray], levels: dict[str, list], weights: np.ndarray
    ) -> "DistinctRows":
        places = np.zeros(len(weights), dtype=int)
        for column in columns.values():
            distinct, codes = np.unique(column, return_inverse=True)
            places = np.unique(places * len(distinct) + codes, return_inverse=True)[1]
        first = np.unique(places, return_index=True)[1]
        shares = np.bincount(places, weights) / weights.sum()
        return cls({name: x[first] for name, x in columns.items()}, levels, shares, places)

    @property
    def typical(self) -> dict[str, float]:
        return {k: self.weights @ x for k, x in self.columns.items() if k not in self.levels}


@dataclass(frozen=True)
class SpatialLayout:
    settings: SpatialSettings
    data: Spatial  # Only its detectors are used.
    raster: Raster
    labels: dict[str, list[str]]  # The animals' factors. Their combinations are the classes.
    spread: float  # About where sigma lies.

    @cached_property
    def surveys(self) -> np.ndarray:
        return survey_places(self.data, self.data.detectors)

    @cached_property
    def places(self) -> np.ndarray:
        """The detectors', from the raster's corner."""
        return self.data.detectors[["x", "y"]].to_numpy() - self.raster.origin

    @cached_property
    def groups(self) -> np.ndarray:
        """Of the pixels."""
        return self.raster.surveys * self.settings.grouped

    @cached_property
    def kinds(self) -> np.ndarray:
        """(detectors, occasions): which row of parameters holds; 0 where a detector was off."""
        kinds = np.zeros(self.data.effort.shape, dtype=int)
        kinds[self.data.effort > 0] = self._slots.places
        return kinds

    @cached_property
    def habitats(self) -> DistinctRows:
        """The pixels, by what their density depends on."""
        cells, columns, levels = self.settings.habitat, {}, {}
        for name in self.settings.formulas["density"].variables:
            if name == "survey":
                columns[name], levels[name] = self.raster.surveys, list(self.data.surveys)
                continue
            known = cells.covariates if isinstance(cells, Cells) else {}
            column = matching(name, known)
            if not isinstance(cells, Cells) or column is None:
                raise ModelError(
                    f"The density's formula uses {name!r}, which is not a column of a table "
                    f"given as habitat=. {suggest(name, ['survey', *known])}"
                )
            values = known[column][self.raster.sources]
            columns[name] = self._coded(name, values, "habitat cell", cells.problems, levels)
        return DistinctRows.build(columns, levels, self.raster.areas)

    @cached_property
    def linears(self) -> dict[str, Predictor]:
        formulas, slots, habitats = self.settings.formulas, self._slots, self.habitats
        levels = slots.levels | self._conditions
        links = LOG_RATE if self.settings.on_hazard else LOGIT, log_scale(self.spread)
        settings = self.settings
        mixed = [name for name, formula in formulas.items() if MIXTURE in formula.variables]
        ordered = mixed[0] if settings.has_mixture(self.data) else ""
        set_by_user = {"given": {*settings.priors, *settings.fixed}, "known": settings.fixed}
        linears = [
            Predictor.over_factors(
                name,
                formulas[name],
                link,
                levels,
                slots.typical,
                observed=slots.columns,
                is_ordered=name == ordered,
                **set_by_user,
            )
            for name, link in zip(("baseline", "sigma"), links, strict=True)
        ]
        density = Predictor.over_factors(
            "density",
            formulas["density"],
            _LOG_RATIO,
            habitats.levels,
            habitats.typical,
            observed=habitats.columns,
            by_cell=False,
            **set_by_user,
        )
        return {linear.name: linear for linear in (*linears, density)}

    @cached_property
    def absorbed(self) -> dict[str, float]:
        """The coefficients of density for which N stands, and which are therefore held at 0."""
        terms = self.linears["density"].design.terms
        own = [term for term in terms if term in ("Intercept", "survey", "C(survey)")]
        if not own or (self.settings.grouped and own == ["Intercept"]):
            raise ModelError(
                "The density's formula needs its intercept, and survey alone beside any "
                "interaction with it: write it like '~ forest' or '~ survey * forest'."
            )
        return {f"density_{term}": 0.0 for term in own}

    def declare(
        self, priors: Priors, fixed: Fixed, role: str = "fixed="
    ) -> tuple[list[Declaration], SpatialPredictors]:
        """`absorbed` is among the parameters, and is for the caller to fix."""
        settings, linears = self.settings, self.linears
        others = [SHAPE] if settings.curve == "HR" else []
        others += [declare_shares(name, len(levels), ()) for name, levels in self.labels.items()]
        names = [
            *("N", *(["N_group"] if settings.grouped else [])),
            *(name for own in ("baseline", "sigma") for name in linears[own].names),
            *(name for name in linears["density"].labels if name not in self.absorbed),
            *(declared.name for declared in others),
        ]
        check_names("priors=", priors, names)
        check_names(role, fixed, names)
        factors = [name for linear in linears.values() for name in linear.axes]
        check_clashes(factors, [*names, *linears, "D", *(["group"] if settings.grouped else [])])
        guesses = {"baseline": -2.0, "sigma": math.log(self.spread), "density": 0.0}
        detections = len(self.data.captures)
        information = {
            "baseline": detections / 2,
            "sigma": detections,
            "density": len(self.data.animals),
        }
        declared, coefficients = [], dict[str, Coefficients]()
        for name, linear in linears.items():
            own, coefficients[name] = linear.declare(
                Scaling(self._sample(name), guesses[name], information[name]),
                priors,
                {**fixed, **self.absorbed},
            )
            declared += own
        grids = {name: linears[name].grid_basis[..., 0, :] for name in ("baseline", "sigma")}
        form = settings.curve, settings.on_hazard, tuple(self.labels)
        return [*declared, *others], SpatialPredictors(coefficients, self._rows, grids, *form)

    @cached_property
    def _conditions(self) -> dict[str, list]:
        return self.labels | ({"b": [0, 1]} if "b" in self.settings.variables else {})

    @cached_property
    def _slots(self) -> DistinctRows:
        """The occasions on which each detector worked, by what detection depends on."""
        data, used, columns, levels = self.data, self.settings.variables, {}, {}
        detectors, occasions = np.nonzero(data.effort)
        if not len(detectors):
            raise DataError(f"{data._source}: every detector is off on every occasion.")
        for name in (name for name in used if name not in self._conditions):
            if name == "time":
                times, columns[name] = np.unique(occasions, return_inverse=True)
                levels[name] = [str(t + 1) for t in times]
            elif name == "Time":
                columns[name] = occasions.astype(float)
            elif name == "survey":
                columns[name], levels[name] = self.surveys[detectors], list(data.surveys)
            else:
                values = data.detector_covariates[matching(name, data.detector_covariates)]
                values = values.to_numpy()[detectors]
                columns[name] = self._coded(name, values, "detector", data._problems, levels)
        return DistinctRows.build(columns, levels, np.ones(len(detectors)))

    @cached_property
    def _rows(self) -> dict[str, np.ndarray]:
        """The design matrices, as `SpatialPredictors` holds them."""
        kinds = len(self._slots.weights)
        cells = grid_cells(self._conditions | {"": range(kinds)})
        columns = cells | {name: x[cells[""]] for name, x in self._slots.columns.items()}
        shape = math.prod(grid_shape(self.labels)), 1 + ("b" in cells), kinds
        rows = {
            name: self.linears[name].rows(columns, math.prod(shape)).reshape(*shape, -1)
            for name in ("baseline", "sigma")
        }
        habitats = self.habitats.columns, len(self.habitats.weights)
        return rows | {"density": self.linears["density"].rows(*habitats)}

    def _sample(self, name: str) -> np.ndarray:
        rows = self._rows[name]
        if name != "density":
            weights = self._slots.weights / math.prod(rows.shape[:2])
            return (rows * np.sqrt(weights)[:, None]).reshape(-1, rows.shape[-1])
        # Centred, because no intercept is free to follow a slope.
        numbers = np.zeros(rows.shape[1], dtype=bool)
        columns = self.linears[name].design.columns
        numbers[: len(columns)] = list(map(self.linears[name].design.is_number, columns))
        centred = rows - numbers * (self.habitats.weights @ rows)
        centred[:, numbers & (np.ptp(rows, axis=0) == 0)] = 0
        return centred * np.sqrt(self.habitats.weights)[:, None]

    def _coded(
        self, name: str, values: np.ndarray, owner: str, problems: Mapping[str, str], levels: dict
    ) -> np.ndarray:
        """Numbers, or places among labels, which are then added to `levels`."""
        column = matching(name, problems)
        if column and not self.settings.is_factor(name):
            raise DataError(problems[column])
        if pd.isna(values).any():
            raise DataError(f"{name} is missing for a {owner}. Each one that is used needs it.")
        if values.dtype == float and not self.settings.is_factor(name):
            return values
        labels = as_labels(values)
        levels[name] = levels_of(labels)
        return places_of(labels, levels[name])


def survey_places(data: Spatial, table: pd.DataFrame) -> np.ndarray:
    return places_of(table["survey"].to_numpy(), list(data.surveys))
