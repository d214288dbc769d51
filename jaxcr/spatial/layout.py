"""The parameters of a spatial model, given its detectors, its habitat and its animals' classes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxcr.data.spatial.cells import Cells
from jaxcr.data.spatial.container import Spatial
from jaxcr.errors import DataError, ModelError
from jaxcr.hmm.timescale import (
    Conversion,
    MeanSurvival,
    PerUnit,
    entry_link,
    is_per_unit,
    median_interval,
    over_a_typical_interval,
    survival_link,
)
from jaxcr.individuals.covariates import Spread
from jaxcr.individuals.variables import Variables, check_clashes
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.curves import SHAPE
from jaxcr.parameters.links import LOG_RATE, LOGIT, SLOPE_SD, Link, log_scale, to_link
from jaxcr.parameters.predictor import MIXTURE, Predictor, grid_cells, grid_shape
from jaxcr.parameters.priors import Fixed, Priors
from jaxcr.parameters.space import Declaration, check_names
from jaxcr.parameters.terms import Coefficients, Scaling
from jaxcr.spatial import secr_names
from jaxcr.spatial.design_data import DistinctRows, Meanings
from jaxcr.spatial.detection import SpatialForm, SpatialPredictors
from jaxcr.spatial.raster import Raster
from jaxcr.spatial.settings import DETECTION, TURNOVER, SpatialSettings

INTERVAL = "interval"
_LOG_RATIO = Link("log", partial(dist.Normal, 0.0, SLOPE_SD), "on each log ratio of {0}")
_BLOCKS = 4096  # Of pixels, in each survey. In sums over the habitat, a block has one x and one y.


@dataclass(frozen=True)
class SpatialLayout:
    meanings: Meanings
    raster: Raster
    variables: Variables  # The animals' covariates. Their labels' combinations are the classes.
    spreads: Mapping[str, Spread]  # Of their numbers.
    spread: float  # About where sigma lies.

    @property
    def settings(self) -> SpatialSettings:
        return self.meanings.settings

    @property
    def data(self) -> Spatial:
        """Its captures are not used here, but for their number."""
        return self.meanings.data

    @property
    def is_empirical(self) -> bool:
        return "empirical" in self.settings.kinds.values()

    @cached_property
    def grounds(self) -> np.ndarray:
        """Which of the raster's layers each detector stands on. An open population has but one."""
        return self.meanings.surveys * (not self.settings.is_open)

    @cached_property
    def places(self) -> np.ndarray:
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
        kinds[self.data.effort > 0] = self.working.places
        return kinds

    def cases(self, kinds: np.ndarray, responses: Values) -> np.ndarray:
        """For animals in these states of response, each of which is True or False."""
        states = 0
        for name in self.meanings.responses:
            states = 2 * states + responses[name]
        return states * len(self.working.weights) + kinds

    @property
    def case_count(self) -> int:
        return 2 ** len(self.meanings.responses) * len(self.working.weights)

    @cached_property
    def working(self) -> DistinctRows:
        """The occasions on which each detector worked, by what detection depends on."""
        meanings, slots = self.meanings, np.nonzero(self.data.effort)
        if not len(slots[0]):
            raise DataError(f"{self.data._source}: every detector is off on every occasion.")
        others = *meanings.of_animals, *meanings.responses
        names = (name for name in self.settings.variables(*DETECTION) if name not in others)
        variables = {name: meanings.at_detectors(name, *slots) for name in names}
        return DistinctRows.build(variables, np.ones(len(slots[0])))

    @cached_property
    def intervals(self) -> DistinctRows:
        """Those between the surveys, by what survival and recruitment depend on."""
        meanings = self.meanings
        names = (k for k in self.settings.variables(*TURNOVER) if k not in meanings.of_animals)
        variables = {name: meanings.in_intervals(name) for name in names}
        return DistinctRows.build(variables, np.ones(len(self.data.surveys) - 1))

    @cached_property
    def habitats(self) -> DistinctRows:
        """The pixels, by what their density depends on."""
        raster, block = self.raster, 1
        if not isinstance(self.settings.habitat, Cells):
            block = max(math.isqrt(len(raster.cover) // raster.shape[0] // _BLOCKS), 1)
        places = (raster.squares[:, 1:] // block + 0.5) * block * raster.side + raster.origin
        variables = {
            name: self.meanings.in_habitat(name, raster.surveys, raster.sources, places)
            for name in self.settings.variables("density")
        }
        return DistinctRows.build(variables, raster.areas)

    @cached_property
    def linears(self) -> dict[str, Predictor]:
        settings, variables = self.settings, self.variables
        mixed = [name for name, own in settings.formulas.items() if MIXTURE in own.variables]
        responses = {name: [0, 1] for name in self.meanings.responses}
        linears = {}
        for name, formula in settings.formulas.items():
            table = self._table_of(name)
            is_density = name == "density"
            linears[name] = Predictor.over_factors(
                name,
                formula,
                self._link_of(name),
                table.levels if is_density else table.levels | variables.labels | responses,
                table.typical,
                individual=() if is_density else variables.numbers,
                observed=table.columns if is_density else {**table.columns, **variables.observed},
                by_cell=not is_density,
                given={*settings.priors, *settings.fixed},
                known=settings.fixed,
                is_ordered=self.meanings.has_mixture and name == mixed[0],
            )
        return linears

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

    def shown_axes(self, *parameters: str) -> dict[str, list]:
        """Those over which phi or f is reported, or their sum."""
        used = self.settings.variables(*parameters)
        axes = {name: levels for name, levels in self.variables.labels.items() if name in used}
        changes = any(name in self.intervals.columns for name in used)
        return axes | ({INTERVAL: list(self.data.surveys[:-1])} if changes else {})

    def declare(
        self, priors: Priors, fixed: Fixed, role: str = "fixed="
    ) -> tuple[list[Declaration], SpatialPredictors]:
        """`absorbed` is among the parameters, and is for the caller to fix."""
        settings, linears = self.settings, self.linears
        others = [SHAPE] if settings.curve == "HR" else []
        others += [] if self.is_empirical else self.variables.declare(self.spreads)
        self._check_names([declared.name for declared in others], priors, fixed, role)
        declared, coefficients = [], dict[str, Coefficients]()
        for name, linear in linears.items():
            if name in self._converted:
                linear = replace(
                    linear, link=over_a_typical_interval(LOGIT if name == "phi" else LOG_RATE)
                )
            own, coefficients[name] = linear.declare(
                self._scaling(name), priors, {**fixed, **self.absorbed}
            )
            declared += own
        monomials = tuple((name, linears[name].monomials) for name in self._bases)
        form = SpatialForm(settings.curve, settings.on_hazard, monomials)
        bases = dict(self._bases)
        for name in bases.keys() & TURNOVER:  # Their cases are the intervals themselves.
            bases[name] = bases[name][:, self.intervals.places]
        for name in self._converted:
            effects, design = linears[name].fixed_effects, linears[name].at(self.typical_numbers)
            conversion = Conversion.build(effects, design, self._typical_interval)
            mean = MeanSurvival.build(coefficients["phi"], self._reported["phi"])
            coefficients[name] = PerUnit.build(
                coefficients[name], conversion, mean if name == "f" else None
            )
        predictors = SpatialPredictors(coefficients, bases, self._density, self._reported, form)
        return [*declared, *others], predictors

    def _check_names(self, others: list[str], priors: Priors, fixed: Fixed, role: str) -> None:
        linears, grouped = self.linears, self.settings.grouped
        names = [
            *(["N", "N_group"] if grouped else ["N"]),
            *(name for own in self._bases for name in linears[own].names),
            *(name for name in linears["density"].labels if name not in self.absorbed),
            *others,
        ]
        secr_names.check_parameters(name for name in (*priors, *fixed) if name not in names)
        check_names("priors=", priors, names)
        check_names(role, fixed, names)
        factors = [name for linear in linears.values() for name in linear.axes]
        check_clashes(factors, [*names, *linears, "D", *(["group"] if grouped else [])])

    @cached_property
    def _typical_effort(self) -> float:
        """Of a detector on an occasion."""
        return float(np.median(self.data.effort[self.data.effort > 0]))

    @property
    def _typical_interval(self) -> float:
        return median_interval(np.diff(self.meanings.times))

    @cached_property
    def _converted(self) -> list[str]:
        """Those of phi and f whose default priors are for a typical interval, which is not 1."""
        given = self.settings.priors, self.settings.fixed
        return [
            name
            for name in TURNOVER
            if name in self.linears
            and self._typical_interval != 1
            and not is_per_unit(self.linears[name], *given)
        ]

    def _table_of(self, name: str) -> DistinctRows:
        if name == "density":
            return self.habitats
        return self.working if name in DETECTION else self.intervals

    def _link_of(self, name: str) -> Link:
        if name == "baseline":
            link, effort = LOG_RATE if self.settings.on_hazard else LOGIT, self._typical_effort
            shifted = link._replace(
                prior=partial(dist.Logistic, -math.log(effort), 1.0),
                remark=f"on each {link.name} of {{0}}, which suits a typical effort of {effort:g}",
            )
            return link if effort == 1 else shifted
        if name not in TURNOVER:
            return log_scale(self.spread) if name == "sigma" else _LOG_RATIO
        typical = self._typical_interval
        if typical == 1:
            return LOGIT if name == "phi" else LOG_RATE
        return survival_link(typical, per_unit=True) if name == "phi" else entry_link(typical)

    @cached_property
    def _bases(self) -> dict[str, Float[np.ndarray, "classes cases monomials columns"]]:
        bases, labels = {}, self.variables.labels
        for name in (name for name in self.linears if name != "density"):
            table = self._table_of(name)
            responses = self.meanings.responses if name in DETECTION else ()
            axes = labels | dict.fromkeys(responses, (0, 1)) | {"": range(len(table.weights))}
            cells = grid_cells(axes)
            cells |= {key: values[cells[""]] for key, values in table.columns.items()}
            basis = self.linears[name].basis_at(cells, len(cells[""]))
            bases[name] = basis.reshape(math.prod(grid_shape(labels)), -1, *basis.shape[1:])
        return bases

    @cached_property
    def _density(self) -> Float[np.ndarray, "kinds columns"]:
        return self.linears["density"].rows(self.habitats.columns, len(self.habitats.weights))

    @cached_property
    def typical_numbers(self) -> dict[str, np.ndarray]:
        """The animals', at which baseline and the like are reported."""
        statics = self.variables.statics
        means = np.array([[self.spreads[name].mean for name in statics.names]])
        return statics.named(means, np)

    @property
    def _reported(self) -> dict[str, np.ndarray]:
        reported = {name: self.linears[name].at(self.typical_numbers) for name in DETECTION}
        for name in self.linears.keys() & TURNOVER:
            for key, axes in (
                (name, self.shown_axes(name)),
                (f"{name} in growth", self.shown_axes(*TURNOVER)),
            ):
                cells, shape = grid_cells(axes), grid_shape(axes)
                rows = self.intervals.places[cells.get(INTERVAL, np.zeros(math.prod(shape), int))]
                cells |= {k: values[rows] for k, values in self.intervals.columns.items()}
                matrix = self.linears[name].rows(cells | self.typical_numbers, len(rows))
                reported[key] = matrix.reshape(*shape, -1)
        return reported

    def _scaling(self, name: str) -> Scaling:
        detections, animals = len(self.data.captures), len(self.data.animals)
        if name == "density":
            return Scaling(self._density_sample(), 0.0, animals)
        basis, weights = self._bases[name], self._table_of(name).weights
        weights = np.resize(weights, basis.shape[1]) * len(weights) / math.prod(basis.shape[:2])
        sample = np.einsum("am,ckmj,k->ckaj", self._features(name), basis, np.sqrt(weights))
        sample = sample.reshape(-1, basis.shape[-1])
        if name == "baseline":
            return Scaling(sample, -2.0 - math.log(self._typical_effort), detections / 2)
        if name == "sigma":
            return Scaling(sample, math.log(self.spread), detections)
        typical = 1.0 if name in self._converted else self._typical_interval
        guess = to_link("logit", np.array(0.6 ** (1 / typical)), np)
        return Scaling(
            sample, float(guess if name == "phi" else np.log(0.4 / typical)), animals / 8
        )

    def _features(self, name: str) -> np.ndarray:
        """A matrix whose cross-product is the mean one of the animals' monomials."""
        if not self.variables.observed:
            return np.ones((1, 1))
        numbers = {
            key: np.where(np.isnan(values), self.typical_numbers[key], values)
            for key, values in self.variables.observed.items()
        }
        count = len(next(iter(numbers.values())))
        return np.linalg.qr(self.linears[name].features(numbers, count) / math.sqrt(count)).R

    def _density_sample(self) -> np.ndarray:
        """Centred, because no intercept is free to follow a slope."""
        rows, design = self._density, self.linears["density"].design
        numbers = np.zeros(rows.shape[1], dtype=bool)
        numbers[: len(design.columns)] = list(map(design.is_number, design.columns))
        centred = rows - numbers * (self.habitats.weights @ rows)
        centred[:, numbers & (np.ptp(rows, axis=0) == 0)] = 0
        return centred * np.sqrt(self.habitats.weights)[:, None]
