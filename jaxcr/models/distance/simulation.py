"""Simulated distance surveys: their transects and strata, and truths drawn from the priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcr.contracts.model import StudyDesign, Truth
from jaxcr.data.distance.read import Distances
from jaxcr.data.distance.transects import transect_table
from jaxcr.data.tables.cells import cell_text
from jaxcr.data.tables.columns import frame_of
from jaxcr.data.tables.units import SQUARE_KILOMETRES, checked_area_unit, checked_unit
from jaxcr.errors import ModelError, listed, positive_number, whole_number
from jaxcr.individuals.drawn_covariates import check_simulable, draw_covariates, usual_values
from jaxcr.individuals.truths import (
    MOST_ANIMALS,
    check_design,
    numbered_labels,
    total_of,
    unpack,
)
from jaxcr.individuals.variables import Variables
from jaxcr.models.distance.clumping import CLUMPING, LEAST_CV
from jaxcr.models.distance.layout import DistanceLayout, DistanceSettings, Strip
from jaxcr.models.distance.region import Strata
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.curves import log_curve
from jaxcr.parameters.space import check_names, checked_value

_OF_A_STRATUM = "transects", "effort", "area"
_MOST_TRANSECTS = 1_000_000


class SurveyDesign(NamedTuple):
    """Each field is as in `Distances`."""

    unit: str
    effort: float | None
    effort_unit: str
    transects: pd.DataFrame | None


def read_design(design: StudyDesign) -> SurveyDesign:
    """From the arguments of `simulate`."""
    check_design(design, [], [*_OF_A_STRATUM, "strata", "effort_unit", "unit", "area_unit"])
    unit = checked_unit(design.get("unit", "m"))
    effort_unit = checked_unit(design.get("effort_unit", unit), "effort_unit")
    square_kilometres = SQUARE_KILOMETRES[checked_area_unit(design.get("area_unit", "km2"))]
    single = {name: design[name] for name in _OF_A_STRATUM if design.get(name) is not None}
    strata = design.get("strata")
    if strata is None and set(single) <= {"effort"}:
        effort = positive_number("effort", single["effort"]) if single else None
        return SurveyDesign(unit, effort, effort_unit, None)
    if strata is None:
        strata = {"": single}
    elif single or not isinstance(strata, Mapping) or not strata:
        raise ModelError(
            "strata= is a dict in which each stratum has its own transects, effort and area, like "
            "{'north': {'transects': 10, 'effort': 5000, 'area': 40}, ...}."
        )
    tables = [_stratum(cell_text(name), x, square_kilometres) for name, x in strata.items()]
    transects = pd.concat(tables, ignore_index=True)
    if transects["area"].isna().nunique() > 1:
        raise ModelError("Give an area for every stratum, or for none.")
    return SurveyDesign(unit, float(transects["effort"].sum()), effort_unit, transects)


def _stratum(name: str, given: Any, square_kilometres: float) -> pd.DataFrame:
    whose = f"The stratum {name}" if name else "The design"
    if not isinstance(given, Mapping):
        raise ModelError(f"{whose} is a dict of its transects, effort and area, not {given!r}.")
    check_names(whose, given, _OF_A_STRATUM)
    transects: Any = given.get("transects")
    if np.ndim(transects) == 1 and len(transects) and "effort" not in given:
        efforts = np.array([positive_number("An effort", effort) for effort in transects])
    elif transects is not None and not np.ndim(transects) and "effort" in given:
        count = whole_number("transects", transects, 1, _MOST_TRANSECTS)
        efforts = np.full(count, positive_number("effort", given["effort"]) / count)
    else:
        raise ModelError(
            f"{whose} needs the number of transects and their total effort; or, as transects, a "
            "list of each one's effort."
        )
    area = positive_number("area", given["area"]) * square_kilometres if "area" in given else np.nan
    names = np.arange(1, len(efforts) + 1).astype(str).astype(object)
    strata, areas = np.full(len(efforts), name, dtype=object), np.full(len(efforts), area)
    return transect_table(strata, areas, names, efforts)


@dataclass(frozen=True)
class SurveySimulator:
    """Either N is fixed, or each stratum's density is."""

    layout: DistanceLayout
    strip: Strip
    design: SurveyDesign
    values: Values
    total: int | None
    strata: Strata | None = None
    densities: np.ndarray | None = None  # (strata,)
    cv: np.ndarray | None = None  # (strata,)

    def __call__(self, rng: np.random.Generator) -> Distances:
        transect_of = self._placed(rng)
        distances, columns = animals(self.layout, self.strip, len(transect_of), self.values, rng)
        seen = distances > 0
        return Distances(
            distances=distances[seen],
            covariates=frame_of({name: x[seen] for name, x in columns.items()}, seen.sum()),
            **self.design._asdict(),
            _source="Simulated data",
            _lines=np.arange(1, seen.sum() + 1),
            _notes=(),
            _problems={},
            _transect_of=None if self.strata is None else transect_of[seen],
        )

    @property
    def implied(self) -> dict[str, Any]:
        """The true values that follow from the strata's densities."""
        if self.strata is None or self.densities is None:
            return {}
        return self.strata.named(self.densities)

    def _placed(self, rng: np.random.Generator) -> np.ndarray:
        """The transect of each animal within the truncation."""
        if self.strata is None or self.cv is None:
            return np.zeros(self.total or 0, dtype=int)
        means = self.strata.covered * richness(self.cv[self.strata.of_transects], rng)
        if self.densities is None:
            counts = rng.multinomial(self.total or 0, means / means.sum())
        else:
            counts = rng.poisson(means * self.densities[self.strata.of_transects])
        return np.repeat(np.arange(len(counts)), counts)


def simulator(
    settings: DistanceSettings, truth: Truth, arguments: Mapping[str, Any]
) -> SurveySimulator:
    design = read_design(arguments)
    if settings.right is None:
        raise ModelError("To simulate, the model needs truncation=, within which N animals lie.")
    strip = Strip(settings.left or 0.0, settings.right, settings.power)
    truth = {**settings.fixed, **truth}
    layout = layout_for(settings.changed(priors={}, fixed=truth, any_shape=True), truth)
    strata, densities, cv = None, None, None
    if design.transects is not None:
        covered = strip.area(design.transects["effort"].to_numpy(), design.unit, design.effort_unit)
        strata = Strata.build(design.transects, covered)
        densities = _densities(truth, strata)
        cv = _by_stratum(CLUMPING.name, truth.pop(CLUMPING.name, 0.0), strata)
    elif "D_stratum" in truth or CLUMPING.name in truth:
        name = "D_stratum" if "D_stratum" in truth else CLUMPING.name
        raise ModelError(f"For a true {name}, the design needs transects= or strata=.")
    elif "D" in truth:
        if design.effort is None:
            raise ModelError("For a true D, the design needs effort=.")
        truth["N"] = total_of(truth, strip.area(design.effort, design.unit, design.effort_unit))
    values, _ = layout.true_values(*(["N"] if densities is None else []))
    total = whole_number("N", truth["N"], 0, MOST_ANIMALS) if densities is None else None
    return SurveySimulator(layout, strip, design, values, total, strata, densities, cv)


def truths(
    settings: DistanceSettings, arguments: Mapping[str, Any], count: int, rng: np.random.Generator
) -> list[dict]:
    transects, clumping = read_design(arguments).transects, []
    if transects is not None and len(transects) > 1:
        strata = transects["stratum"].nunique()
        clumping = [CLUMPING._replace(guess=np.zeros(strata if strata > 1 else ()))]
    layout = layout_for(settings, numbered_labels(settings.priors, settings.fixed))
    return layout.truths(count, rng, clumping)


def richness(cv: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each transect's density over its stratum's."""
    shape = 1 / np.maximum(cv, LEAST_CV) ** 2
    return np.maximum(rng.gamma(shape, 1 / shape), 1e-300)


def detections(
    curve: str, strip: Strip, log_sigma: np.ndarray, values: Values, rng: np.random.Generator
) -> np.ndarray:
    """The distance of each animal that lies anywhere within the truncation; 0 if it is missed."""
    count, inner = len(log_sigma), (strip.left / strip.right) ** strip.power
    distances = strip.right * (inner + (1 - inner) * rng.random(count)) ** (1 / strip.power)
    chances = np.exp(log_curve(curve, distances, log_sigma, values.get("z"), np))
    return distances * (rng.random(count) < chances)


def animals(
    layout: DistanceLayout, strip: Strip, total: int, values: Values, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The distances of so many, as `detections` gives them, and their covariates."""
    group = np.zeros(total, dtype=int)
    label_index, columns = draw_covariates(layout.variables, values, group, None, rng)
    columns |= dict(zip(layout.variables.labels, label_index.T[1:], strict=True))
    log_sigma = layout.sigma.rows(columns, total) @ layout.sigma.vector(
        layout.sigma.with_effects(values, rng)
    )
    distances = detections(layout.settings.curve, strip, log_sigma, values, rng)
    for name, levels in layout.variables.labels.items():
        columns[name] = np.array(levels, dtype=object)[columns[name]]
    return distances, columns


def _densities(truth: dict[str, Any], strata: Strata) -> np.ndarray | None:
    """Take D or D_stratum out of the truth. None if it has N instead."""
    given = [name for name in ("N", "D", "D_stratum") if name in truth]
    if len(given) != 1:
        raise ModelError("The truth takes one of N, D and D_stratum.")
    if given == ["N"]:
        return None
    value = truth.pop(given[0])
    value = positive_number("The true D", value) if given == ["D"] else value
    densities = _by_stratum(given[0], value, strata)
    expected = densities @ strata.summed(strata.covered)
    if expected > MOST_ANIMALS:
        raise ModelError(f"That density puts {expected:.3g} animals on the transects: too many.")
    return densities


def _by_stratum(name: str, value: Any, strata: Strata) -> np.ndarray:
    """From one number for all, a list, or a dict by the strata's names."""
    if isinstance(value, Mapping):
        by_name = {cell_text(label): x for label, x in value.items()}
        if set(by_name) != set(strata.names):
            raise ModelError(f"The true {name} needs a value for each of: {listed(strata.names)}.")
        value = [by_name[label] for label in strata.names]
    declared = CLUMPING._replace(name=name, guess=np.zeros(len(strata.names)))
    return checked_value(declared, value, "The true value")


def layout_for(settings: DistanceSettings, truth: dict[str, Any]) -> DistanceLayout:
    """Simulated numbers are normal, unless the user has named another distribution."""
    check_simulable(settings.kinds)
    kinds = {
        name: settings.kind(name, "categorical" if f"{name}_prob" in truth else "normal")
        for name in settings.names
    }
    labels = {name: unpack(truth, f"{name}_prob") for name in kinds if kinds[name] == "categorical"}
    observed = usual_values(kinds, truth)
    variables = Variables([], kinds, labels, {}, settings.independent, observed=observed)
    return DistanceLayout(settings, variables, 1.0)
