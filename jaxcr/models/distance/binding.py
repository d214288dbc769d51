"""Join a distance-sampling model to its data."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxcr.contracts import Offers
from jaxcr.contracts.empirical import Empirical, stratum_abundance
from jaxcr.contracts.integrated import Integrated
from jaxcr.contracts.marginal import Marginal
from jaxcr.data.distances import Distances
from jaxcr.data.units import KILOMETRES
from jaxcr.design.abundance import build_abundance
from jaxcr.design.arrays import Array, Values, pad, row_bucket
from jaxcr.design.labels import as_labels, levels_of, places_of
from jaxcr.design.parameters import build_space
from jaxcr.design.randomness import Random
from jaxcr.errors import DataError, ModelError, suggest
from jaxcr.models import cautions, empirical
from jaxcr.models.assessment import Itemised
from jaxcr.models.base import Bound
from jaxcr.models.covariates import Spread, coded_as_numbers
from jaxcr.models.curves import log_curve
from jaxcr.models.distance.layout import Layout, Settings
from jaxcr.models.distance.population import DistancePopulation
from jaxcr.models.linear import grid_shape, matching, new_column
from jaxcr.models.variables import Carried


class Used(NamedTuple):
    """The detections within the truncation."""

    layout: Layout
    width: float
    rows: np.ndarray
    columns: dict[str, np.ndarray]  # Numbers, and for labels their places.


def bind(settings: Settings, data: Distances) -> Bound:
    layout, width, rows, columns = used(settings, data)
    seen, statics, given = len(rows), layout.statics, (settings.priors, settings.fixed)
    numbers = np.reshape([columns[name] for name in statics.names], (-1, seen)).T
    numbers = statics.to_normal(numbers)
    spreads = {k: Spread(x.mean(), x.std()) for k, x in zip(statics.names, numbers.T, strict=True)}
    sample = layout.sigma.rows(columns, seen) / math.sqrt(seen)
    declared, coefficients = layout.declare(sample, spreads, *given)
    space, words = build_space(declared, *given)
    abundance, abundance_words = build_abundance(np.array([float(seen)]), *given)
    places = [columns[name] for name in layout.labels]
    classes = np.ravel_multi_index(places, grid_shape(layout.labels)) + np.zeros(seen, int)
    sizes, padded = _sizes(data, rows), partial(pad, size=row_bucket(seen))
    population = DistancePopulation(
        space=space,
        abundance=abundance,
        coefficients=coefficients,
        basis=layout.sigma.terms.basis,
        log_width=np.log(np.array(width)),
        distances=padded(data.distances[rows]),
        classes=padded(classes),
        numbers=padded(numbers),
        weights=padded(np.ones(seen), fill=0),
        sizes=None if sizes is None else padded(sizes),
        curve=settings.curve,
        power=settings.power,
        monomials=layout.sigma.terms.design.monomials,
        statics=statics,
        labels=tuple(layout.labels),
        empirical=False,
    )
    marginal: Marginal = Integrated.build(population)
    if settings.request.empirical:
        empirical.check_abundance(*given)
        marginal = _as_empirical(population)
    dims, coords = layout.sigma.labelled()
    area = covered_area(settings.power, width, data.unit, data.effort, data.effort_unit)
    described, measured = layout.described, {name: columns[name] for name in statics.names}
    doubts = [
        coded_as_numbers(k, columns[k]) for k in described.statics.names if k not in settings.kinds
    ]
    doubts += cautions.formula_doubts([settings.formula], measured, settings.kinds)
    doubts.append(_short_lines(settings, data, width))
    alternative = None
    if described.checkable:
        carried = Carried(classes[:, None], numbers, np.zeros((seen, 0, 0)))
        alternative = empirical.alternative(partial(_as_empirical, population), described, carried)
    notes = _notes(data, width, seen, area, sizes is not None)
    return Bound(
        Offers(marginal, None if settings.request.empirical else population),
        abundance_words | words,
        order=("D", "D_individuals", *layout.sigma.terms.places, "sigma"),
        dims=dims | described.dims(),
        coords=coords | described.coords(),
        warnings=tuple(filter(None, doubts)),
        forewarnings=cautions.size_doubts(space.size, seen, seen),
        notes=(*notes, empirical.NOTE) if settings.request.empirical else notes,
        derive=partial(_derive, area, seen, 0 if sizes is None else float(sizes.sum())),
        empirical=alternative,
        itemised=itemised(marginal, rows),
    )


def _short_lines(settings: Settings, data: Distances, width: float) -> str:
    """No survey's lines are, all together, shorter than a few widths of their strip."""
    if settings.power != 1 or data.effort is None or data.effort_unit != "m":
        return ""
    if data.effort * KILOMETRES["m"] > 5 * width * KILOMETRES[data.unit]:
        return ""
    return (
        f"The lines are {data.effort:g} m long in all, beside distances of up to {width:g} "
        f"{data.unit}. If their length is in km, give read_distances effort_unit='km'."
    )


def _as_empirical(population: DistancePopulation) -> Empirical:
    """The same model of detection, without the covariates' distribution."""
    population = replace(
        population,
        space=population.space.only([*population.coefficients.sources, "z"]),
        abundance=stratum_abundance(population.weights),
        empirical=True,
    )
    return Empirical(Integrated.build(population), population.weights[None])


def itemised(marginal: Marginal, rows: np.ndarray) -> Itemised:
    """The likelihood of each of these rows of the data."""
    animals, places = pd.Series(1, rows), np.arange(len(rows))
    if isinstance(marginal, Empirical):
        return Itemised(marginal.strata, animals, places, places, log_records=_log_records)
    return Itemised(marginal, animals, places, 0 * places, log_records=_log_records)


def _log_records(target: Integrated, values: Values) -> Array:
    return cast(DistancePopulation, target.population).log_records(values)


def used(settings: Settings, data: Distances) -> Used:
    if not isinstance(data, Distances):
        raise DataError(
            f"This model takes what jaxcr.read_distances returns, not a {type(data).__name__}."
        )
    width = settings.truncation or float(data.distances.max(initial=0))
    rows = np.flatnonzero(data.distances <= width)
    if not data.distances[rows].any():
        raise DataError(
            f"No distance is above 0 and within {width:g} {data.unit}, so there is nothing to fit."
        )
    kinds, labels, columns = {}, {}, {}
    for name in settings.formula.variables:
        kinds[name], values = _covariate(settings, data, name, rows)
        if kinds[name] == "categorical":
            labels[name] = levels_of(values := as_labels(values))
        columns[name] = places_of(values, labels[name]) if name in labels else values
    scale = math.sqrt(np.mean(data.distances[rows] ** 2) / settings.power)
    return Used(Layout(settings, kinds, labels, scale), width, rows, columns)


def covered_area(
    power: int, width: float, unit: str, effort: float | None, effort_unit: str
) -> float | None:
    """In km², on both sides of a line."""
    if effort is None:
        return None
    reach = width * KILOMETRES[unit]
    return effort * (2 * reach * KILOMETRES[effort_unit] if power == 1 else math.pi * reach**2)


def predict(
    settings: Settings, data: Distances, draws: Mapping[str, np.ndarray], new: pd.DataFrame
) -> np.ndarray:
    """(draws, rows) of the chance of being seen at `distance`."""
    values, distances = {**settings.fixed, **draws}, np.abs(new_column(new, "distance", None))
    log_sigma = used(settings, data).layout.sigma.predicted(values, new)
    z = np.reshape(values.get("z", 0), (-1, 1))
    return np.exp(log_curve(settings.curve, distances, log_sigma, z, np))


def average_curve(
    settings: Settings, data: Distances, draws: Mapping[str, np.ndarray], distances: np.ndarray
) -> np.ndarray:
    """(draws, distances): over the seen animals' covariates, each weighted by 1 / its chance."""
    layout, _, rows, columns = used(settings, data)
    values, count = {**settings.fixed, **draws}, len(draws["N"])
    design = layout.sigma.rows(columns, len(rows))[:: max(len(rows) // 200, 1)]
    z, total = np.reshape(values.get("z", 0), (-1, 1)), np.zeros((count, len(distances)))
    for log_sigma in design @ layout.sigma.terms.vector(values, (count,)).T:
        curves = np.exp(log_curve(settings.curve, distances, log_sigma[:, None], z, np))
        total += curves / (curves @ distances ** (settings.power - 1) + 1e-100)[:, None]
    return total / total[:, :1]


def _covariate(
    settings: Settings, data: Distances, name: str, rows: np.ndarray
) -> tuple[str, np.ndarray]:
    if (column := matching(name, data.covariates)) is None:
        raise ModelError(
            f"The formula {settings.formula.text!r} uses {name!r}, which is not a covariate in "
            f"{data._source}. {suggest(name, data.covariates.columns)}"
        )
    values = data.covariates[column].to_numpy()[rows]
    kind = settings.request.kind(name, "normal" if values.dtype == float else "categorical")
    if column in data._problems and settings.request.kind(name, "") != "categorical":
        raise DataError(data._problems[column])
    if kind != "categorical" and values.dtype != float:
        raise ModelError(f"{name} cannot be {kind}: its values are labels.")
    _reject(data, rows, column, pd.isna(values), "is missing. Give a value for each detection.")
    if kind == "lognormal":
        _reject(data, rows, column, values <= 0, f"is not positive, so {name} is not lognormal.")
    if len(pd.unique(values)) < 2:
        raise ModelError(f"{name} is constant in these data. Take it out of the formula.")
    return kind, values


def _sizes(data: Distances, rows: np.ndarray) -> np.ndarray | None:
    if (column := matching("size", data.covariates)) is None:
        return None
    sizes = pd.to_numeric(data.covariates[column], errors="coerce").to_numpy(float)[rows]
    reason = "is no number of animals in a group. If this column is something else, rename it."
    _reject(data, rows, column, ~(sizes > 0), reason)
    return sizes


def _reject(data: Distances, rows: np.ndarray, column: str, wrong: np.ndarray, why: str) -> None:
    if wrong.any():
        line = data._lines[rows[np.argmax(wrong)]]
        raise DataError(f"{data._source}, line {line}, column {column!r}: the value {why}")


def _notes(
    data: Distances, width: float, seen: int, area: float | None, grouped: bool
) -> tuple[str, ...]:
    within = f"N counts the {'groups' if grouped else 'animals'} within {width:g} {data.unit}"
    beyond = len(data.distances) - seen
    return (
        f"{within}, on {area:.4g} km²"
        if area
        else f"{within}; with no effort given, there is no D",
        *[f"left out {beyond:,} of the detections, which lie farther"] * bool(beyond),
    )


def _derive(
    area: float | None, seen: int, members: float, random: Random, values: Values
) -> Values:
    """The unseen groups' members are a gamma variate with the mean and variance of their sum."""
    values, xp = dict(values), random.xp
    if "_size" in values:
        mean, variance, mean_variance = xp.moveaxis(values.pop("_size"), -1, 0)
        unseen = values["N"] - seen
        scale = (variance + unseen * mean_variance) / mean + 1e-9
        drawn = scale * random.gamma(xp.maximum(unseen * mean / scale, 1e-9))
        values["N_individuals"] = xp.round(members + drawn)
    if area:
        values |= {
            "D" + name[1:]: values[name] / area for name in ("N", "N_individuals") if name in values
        }
    return values
