"""The parameters of a spatial model, given its detectors, its habitat and its animals' classes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxcr.data.spatial.cells import Cells
from jaxcr.data.spatial.container import Spatial
from jaxcr.errors import DataError, ModelError
from jaxcr.individuals.covariates import Spread
from jaxcr.layout import Layout
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.curves import SHAPE
from jaxcr.parameters.design_data import DesignData, grid_cells, grid_shape
from jaxcr.parameters.links import LOG_RATE, LOGIT, SLOPE_SD, Link, log_scale
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.rate_map import RateMap
from jaxcr.parameters.space import Declaration
from jaxcr.parameters.terms import Scaling
from jaxcr.parameters.timescale import (
    median_interval,
)
from jaxcr.spatial import secr_names
from jaxcr.spatial.design_data import (
    DETECTION,
    TURNOVER,
    DistinctRows,
    SpatialSettings,
    SurveyDesignData,
)
from jaxcr.spatial.detection import SpatialForm, SpatialRateMap
from jaxcr.spatial.raster import Raster

INTERVAL = "interval"
_LOG_RATIO = Link("log", partial(dist.Normal, 0.0, SLOPE_SD), "on each log ratio of {0}")
_BLOCKS = 4096  # Of pixels, in each survey. In sums over the habitat, a block has one x and one y.


@dataclass(frozen=True, eq=False)
class SpatialLayout(Layout[SpatialRateMap]):
    """Its `variables` are the animals' covariates, whose labels' combinations are the classes."""

    settings: SpatialSettings
    design_data: SurveyDesignData
    raster: Raster
    spreads: Mapping[str, Spread]  # Of the animals' numbers.
    spread: float  # About where sigma lies.

    has_survival_per_unit = True

    @property
    def data(self) -> Spatial:
        """Its captures are not used here, but for their number."""
        return self.design_data.data

    @cached_property
    def grounds(self) -> np.ndarray:
        """Which of the raster's layers each detector stands on. An open population has but one."""
        return self.design_data.surveys * (not self.settings.is_open)

    @cached_property
    def detector_xy(self) -> np.ndarray:
        """The detectors', from the raster's corner."""
        return self.data.detectors[["x", "y"]].to_numpy() - self.raster.origin

    @cached_property
    def groups(self) -> np.ndarray:
        """Of the pixels. Each group has an N."""
        return self.raster.surveys * self.settings.grouped

    @cached_property
    def kinds(self) -> np.ndarray:
        """(detectors, occasions): the case of an animal not yet seen; 0 where one was off."""
        kinds = np.zeros(self.data.effort.shape, dtype=int)
        kinds[self.data.effort > 0] = self.working.row_index
        return kinds

    def cases(self, kinds: np.ndarray, responses: Values) -> np.ndarray:
        """For animals in these states of response, each of which is True or False."""
        states = 0
        for name in self.design_data.responses:
            states = 2 * states + responses[name]
        return states * len(self.working.weights) + kinds

    @property
    def case_count(self) -> int:
        return 2 ** len(self.design_data.responses) * len(self.working.weights)

    @cached_property
    def working(self) -> DistinctRows:
        """The occasions on which each detector worked, by what detection depends on."""
        design_data, slots = self.design_data, np.nonzero(self.data.effort)
        if not len(slots[0]):
            raise DataError(f"{self.data._source}: every detector is off on every occasion.")
        others = *design_data.of_animals, *design_data.responses
        names = (name for name in self.settings.variables(*DETECTION) if name not in others)
        variables = {name: design_data.at_detectors(name, *slots) for name in names}
        return DistinctRows.build(variables, np.ones(len(slots[0])))

    @cached_property
    def intervals(self) -> DistinctRows:
        """Those between the surveys, by what survival and recruitment depend on."""
        design_data = self.design_data
        names = (k for k in self.settings.variables(*TURNOVER) if k not in design_data.of_animals)
        variables = {name: design_data.in_intervals(name) for name in names}
        return DistinctRows.build(variables, np.ones(len(self.data.surveys) - 1))

    @cached_property
    def habitats(self) -> DistinctRows:
        """The pixels, by what their density depends on."""
        raster, block = self.raster, 1
        if not isinstance(self.settings.habitat, Cells):
            block = max(math.isqrt(len(raster.cover) // raster.shape[0] // _BLOCKS), 1)
        places = (raster.squares[:, 1:] // block + 0.5) * block * raster.side + raster.origin
        variables = {
            name: self.design_data.in_habitat(name, raster.surveys, raster.sources, places)
            for name in self.settings.variables("density")
        }
        return DistinctRows.build(variables, raster.areas)

    @cached_property
    def predictors(self) -> dict[str, Predictor]:
        settings, variables, found = self.settings, self.variables, {}
        responses = {name: [0, 1] for name in self.design_data.responses}
        for parameter in settings.parameters:
            name, of_animals = parameter.name, parameter.acts != "habitat"
            table = self._table_of(name)
            design_data = DesignData.over_factors(
                settings.formulas[name],
                table.levels | variables.labels | responses if of_animals else table.levels,
                in_cells=table.typical,
                individual=variables.numbers if of_animals else (),
                observed={**table.columns, **variables.observed} if of_animals else table.columns,
                has_mixture=variables.has_mixture,
            )
            found[name] = settings.predictor(parameter, design_data, self._link_of(name))
        return found

    @property
    def others(self) -> list[Declaration]:
        return [SHAPE] if self.settings.curve == "HR" else []

    @property
    def totals(self) -> list[str]:
        return ["N", "N_group"] if self.settings.grouped else ["N"]

    @cached_property
    def held(self) -> dict[str, float]:
        """The coefficients of density for which N stands, and which are therefore held at 0."""
        terms = self.predictors["density"].design.terms
        absorbed = [term for term in terms if term in ("Intercept", "survey", "C(survey)")]
        if not absorbed or (self.settings.grouped and absorbed == ["Intercept"]):
            raise ModelError(
                "The density's formula needs its intercept, and survey alone beside any "
                "interaction with it: write it like '~ forest' or '~ survey * forest'."
            )
        return {f"density_{term}": 0.0 for term in absorbed}

    @property
    def typical_interval(self) -> float:
        is_open = "phi" in self.settings.formulas
        return median_interval(np.diff(self.design_data.times)) if is_open else 1.0

    @property
    def shown_axes(self) -> dict[str, dict[str, list]]:
        if "phi" not in self.predictors:
            return super().shown_axes
        turnover = {name: self._turnover_axes(name) for name in TURNOVER}
        return super().shown_axes | turnover | {"growth": self._turnover_axes(*TURNOVER)}

    def _turnover_axes(self, *parameters: str) -> dict[str, list]:
        """Those over which phi or f is reported, or their sum."""
        used = self.settings.variables(*parameters)
        axes = {name: levels for name, levels in self.variables.labels.items() if name in used}
        changes = any(name in self.intervals.columns for name in used)
        return axes | ({INTERVAL: list(self.data.surveys[:-1])} if changes else {})

    def _extended(self, rate_map: RateMap, typical: Values) -> SpatialRateMap:
        form = SpatialForm(self.settings.curve, self.settings.on_hazard, rate_map.monomials)
        return SpatialRateMap(**vars(rate_map), habitats=self._density, form=form)

    @property
    def _taken(self) -> list[str]:
        return ["D", "group"] if self.settings.grouped else ["D"]

    def _check_given(self, names: list[str], role: str) -> None:
        secr_names.check_parameters(self.settings.given - set(names))
        super()._check_given(names, role)

    @cached_property
    def _typical_effort(self) -> float:
        """Of a detector on an occasion."""
        return float(np.median(self.data.effort[self.data.effort > 0]))

    def _table_of(self, name: str) -> DistinctRows:
        if name == "density":
            return self.habitats
        return self.working if name in DETECTION else self.intervals

    def _link_of(self, name: str) -> Link | None:
        if name == "baseline":
            link, effort = LOG_RATE if self.settings.on_hazard else LOGIT, self._typical_effort
            shifted = link._replace(
                prior=partial(dist.Logistic, -math.log(effort), 1.0),
                remark=f"on each {link.name} of {{0}}, which suits a typical effort of {effort:g}",
            )
            return link if effort == 1 else shifted
        return {"sigma": log_scale(self.spread), "density": _LOG_RATIO}.get(name)

    @cached_property
    def _bases(self) -> dict[str, Float[np.ndarray, "classes cases monomials columns"]]:
        """The cases of phi and f are the intervals themselves."""
        distinct = self._distinct_bases.items()
        return {k: x[:, self.intervals.row_index] if k in TURNOVER else x for k, x in distinct}

    @cached_property
    def _distinct_bases(self) -> dict[str, np.ndarray]:
        bases, labels = {}, self.variables.labels
        for name in (name for name in self.predictors if name != "density"):
            table = self._table_of(name)
            responses = self.design_data.responses if name in DETECTION else ()
            axes = labels | dict.fromkeys(responses, (0, 1)) | {"": range(len(table.weights))}
            cells = grid_cells(axes)
            cells |= {key: values[cells[""]] for key, values in table.columns.items()}
            basis = self.predictors[name].basis_at(cells, len(cells[""]))
            bases[name] = basis.reshape(math.prod(grid_shape(labels)), -1, *basis.shape[1:])
        return bases

    @cached_property
    def _density(self) -> Float[np.ndarray, "kinds columns"]:
        return self.predictors["density"].rows(self.habitats.columns, len(self.habitats.weights))

    @cached_property
    def typical_numbers(self) -> dict[str, np.ndarray]:
        """The animals', at which baseline and the like are reported."""
        return self.variables.typical(self.spreads)

    def _mean_design(self, name: str, typical: Values) -> np.ndarray:
        return self._reported(typical)[name]

    def _reported(self, typical: Values) -> dict[str, np.ndarray]:
        reported = {name: self.predictors[name].at(typical) for name in DETECTION}
        for name in self.predictors.keys() & TURNOVER:
            for key, axes in (
                (name, self._turnover_axes(name)),
                (f"{name} in growth", self._turnover_axes(*TURNOVER)),
            ):
                cells, shape = grid_cells(axes), grid_shape(axes)
                rows = self.intervals.row_index[
                    cells.get(INTERVAL, np.zeros(math.prod(shape), int))
                ]
                cells |= {k: values[rows] for k, values in self.intervals.columns.items()}
                matrix = self.predictors[name].rows(cells | typical, len(rows))
                reported[key] = matrix.reshape(*shape, -1)
        return reported

    def scaling(self, name: str) -> Scaling:
        detections, animals = len(self.data.captures), len(self.data.animals)
        if name == "density":
            return Scaling(self._density_sample(), 0.0, animals)
        basis, weights = self._distinct_bases[name], self._table_of(name).weights
        weights = np.resize(weights, basis.shape[1]) * len(weights) / math.prod(basis.shape[:2])
        sample = np.einsum("am,ckmj,k->ckaj", self._features(name), basis, np.sqrt(weights))
        sample = sample.reshape(-1, basis.shape[-1])
        if name == "baseline":
            return Scaling(sample, -2.0 - math.log(self._typical_effort), detections / 2)
        if name == "sigma":
            return Scaling(sample, math.log(self.spread), detections)
        return Scaling(sample, math.log(0.6 / 0.4 if name == "phi" else 0.4), animals / 8)

    def _features(self, name: str) -> np.ndarray:
        """A matrix whose cross-product is the mean one of the animals' monomials."""
        if not self.variables.observed:
            return np.ones((1, 1))
        numbers = {
            key: np.where(np.isnan(values), self.typical_numbers[key], values)
            for key, values in self.variables.observed.items()
        }
        count = len(next(iter(numbers.values())))
        return np.linalg.qr(self.predictors[name].features(numbers, count) / math.sqrt(count)).R

    def _density_sample(self) -> np.ndarray:
        """Centred, because no intercept is free to follow a slope."""
        rows, design = self._density, self.predictors["density"].design
        numbers = np.zeros(rows.shape[1], dtype=bool)
        numbers[: len(design.columns)] = list(map(design.is_number, design.columns))
        centred = rows - numbers * (self.habitats.weights @ rows)
        centred[:, numbers & (np.ptp(rows, axis=0) == 0)] = 0
        return centred * np.sqrt(self.habitats.weights)[:, None]
