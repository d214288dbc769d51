"""The rates that several parts of a joint model use, each as one formula over all their cells.

Cells are matched by their labels. A part keeps its own design, and is lent the coefficients that
give its cells the joint model's values. So no family needs to know that it is a part.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcr.contracts.model import Model
from jaxcr.errors import DataError, ModelError, listed, suggest
from jaxcr.layout import Layout
from jaxcr.models.joint.counts import Counts, lent_by_year, rate_of
from jaxcr.models.joint.tables import Lent, TableLayout, cell_table, in_places
from jaxcr.parameters.design_data import DesignData, checked_axes, grid_cells
from jaxcr.parameters.labels import levels_of, places_of
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.priors import write_prior
from jaxcr.parameters.random_effects import RandomEffects
from jaxcr.parameters.settings import Settings
from jaxcr.parameters.terms import coefficients_of

_BEFORE_A_NAME = re.compile(f"{coefficients_of('')}|_?")


def prefixed(key: str, name: str) -> str:
    """A part's name for something, as the joint model has it. A leading _ stays in front."""
    return _BEFORE_A_NAME.sub(lambda found: f"{found[0]}{key}_", name, count=1)


def unprefixed(key: str, name: str) -> str | None:
    """None if it is not of that part."""
    found = re.match(rf"({_BEFORE_A_NAME.pattern}){re.escape(key)}_", name)
    return found and found[1] + name[found.end() :]


def is_about(rate: str, name: str) -> bool:
    """Whether a name such as phi_Intercept or phi[3] is of this rate."""
    return bool(re.match(rf"_?{re.escape(rate)}($|[_ \[])", name))


class Pool(NamedTuple):
    layout: TableLayout  # Of the rates with formulas that are shared, or that a population uses
    owners: dict[str, dict[str, str]]  # For each of those, its name in each part that has a formula
    lent: dict[str, list[Lent]]  # By part

    def has(self, name: str, key: str | None = None) -> bool:
        """Whether a name of the joint model, or of one part, is of such a rate's formula."""
        rates = self.owners if key is None else [x[key] for x in self.owners.values() if key in x]
        return any(_is_of_the_formula(rate, name) for rate in rates)


class Planned(NamedTuple):
    """By part."""

    models: dict[str, Model]  # With all that the joint model says of them
    made: dict[str, Any]  # Their `Bound`s, if they have data
    layouts: dict[str, Layout]  # If they have formulas
    pool: Pool


@contextmanager
def within(key: str) -> Iterator[None]:
    try:
        yield
    except (DataError, ModelError) as error:
        raise type(error)(f"In {key}: {error}") from None


def owners_of(
    parts: Mapping[str, Model], shared: Sequence[str], layouts: Mapping[str, Layout]
) -> dict[str, dict[str, str]]:
    """A rate that only one part has keeps its name, if the `Counts` call it by that."""
    every = {(key, name) for key, layout in layouts.items() for name in layout.predictors}
    found = {name: {key: name for key in parts if (key, name) in every} for name in shared}
    by_part = {prefixed(key, name): {key: name} for key, name in sorted(every)}
    for counts in (part for part in parts.values() if isinstance(part, Counts)):
        for rate in (rate_of(cell) for cell in counts._borrowed if rate_of(cell) not in found):
            having = {key: rate for key in parts if (key, rate) in every}
            if len(having) > 1:
                raise ModelError(
                    f"The Counts use {rate}, which {listed(having)} each have. Put it in shared=, "
                    f"or say whose, as in {prefixed(next(iter(having)), rate)}."
                )
            found[rate] = having or by_part.get(rate, {})
    known = sorted({name for _, name in every})
    for name in (name for name, owners in found.items() if not owners and name not in shared):
        raise ModelError(
            f"The Counts use {name!r}, for which no part has a formula. If it is the population's "
            f"own, name it in parameters=. {suggest(name, known)}"
        )
    pairs = [pair for owners in found.values() for pair in owners.items()]
    for key, name in (pair for pair in pairs if pairs.count(pair) > 1):
        raise ModelError(
            f"The Counts use {prefixed(key, name)}, which is also called {name}. Use that."
        )
    return {name: owners for name, owners in found.items() if owners}


def pooled(
    joint: Model,
    parts: Mapping[str, Model],
    shared: Sequence[str],
    owners: dict[str, dict[str, str]],
    layouts: Mapping[str, Layout],
    years: Mapping[str, pd.DataFrame],
    interval: float,
) -> Pool:
    """The one formula of each rate, and what each part is lent of it.

    Args:
        years: For each part that is `Counts`, a row for each year: its `time` and covariates.
        interval: The typical one between occasions.
    """
    each = {
        rate: {key: layouts[key].predictors[name] for key, name in of.items()}
        for rate, of in owners.items()
    }
    formulas = {rate: next(iter(predictors.values())).formula for rate, predictors in each.items()}
    priors, fixed = (_said(kind, joint, parts, shared, owners) for kind in ("priors", "fixed"))
    settings, predictors = Settings(formulas=formulas, kinds={}, priors=priors, fixed=fixed), []
    for name in priors.keys() & fixed.keys():
        raise ModelError(f"The parts disagree about {name}: it is fixed, and has a prior too.")
    lent: dict[str, list[Lent]] = {key: [] for key in parts}
    cells = {key: part._borrowed for key, part in parts.items() if isinstance(part, Counts)}
    for rate, of_parts in each.items():
        _check_agreement(rate, of_parts, parts)
        wanted = {key: x[:-1] for key, x in years.items() if rate in map(rate_of, cells[key])}
        tables = _on_one_clock(rate, {key: cell_table(x) for key, x in of_parts.items()}, wanted)
        first, design_data = next(iter(of_parts.values())), _design_data(rate, of_parts, tables)
        whole = settings.predictor(first.parameter._replace(name=rate), design_data, first.link)
        predictors.append(replace(whole, is_ordered=first.is_ordered))
        for key, predictor in of_parts.items():
            matrix = _coefficients_from(whole, predictor, tables[key], key)
            lent[key].append(Lent(matrix, coefficients_of(predictor.name), rate, ""))
    layout = TableLayout.of(settings, predictors, interval=interval)
    for key, table in years.items():
        lent[key] += [lent_by_year(layout, x, table["time"].to_numpy()) for x in cells[key]]
    return Pool(layout, owners, lent)


def _is_of_the_formula(rate: str, name: str) -> bool:
    """The sd of the animals' own effects is not."""
    return is_about(rate, name) and name != f"{rate}_sd"


def _said(
    kind: str,
    joint: Model,
    parts: Mapping[str, Model],
    shared: Sequence[str],
    owners: Mapping[str, Mapping[str, str]],
) -> dict[str, Any]:
    """The priors, or the fixed values, that the joint model or any part gives those rates."""
    found: dict[str, Any] = {}
    for rate, names in owners.items():
        sayers = [
            (x, names.get(key, rate)) for key, x in parts.items() if key in names or rate in shared
        ]
        for model, own in (joint, rate), *sayers:
            said = getattr(model, kind)
            for name in (name for name in said if _is_of_the_formula(own, name)):
                first = write_prior(
                    found.setdefault(whole := rate + name.removeprefix(own), said[name])
                )
                if first != write_prior(said[name]):
                    raise ModelError(
                        f"The parts disagree about {whole}: {first} or {write_prior(said[name])}, "
                        f"in {kind}=. Give it once."
                    )
    return found


def _check_agreement(
    rate: str, predictors: Mapping[str, Predictor], parts: Mapping[str, Model]
) -> None:
    (first, one), *others = predictors.items()
    if others and one.parameter.acts == "habitat":
        raise ModelError(f"{rate} cannot be shared, since each part's follows from its own N.")
    for key, other in others:
        ours, theirs = _aspects(one, parts[first]), _aspects(other, parts[key])
        if one.formula[1:] == other.formula[1:]:  # However they are written
            del ours["its formula"]
        for aspect in (aspect for aspect in ours if ours[aspect] != theirs[aspect]):
            raise ModelError(
                f"The parts disagree about {rate}, in {aspect}: {ours[aspect]} in {first}, but "
                f"{theirs[aspect]} in {key}."
            )


def _aspects(predictor: Predictor, model: Any) -> dict[str, object]:
    """All that must be the same, for a rate to be."""
    parameter, used = predictor.parameter, predictor.formula.variables
    return {
        "its meaning": parameter.meaning or parameter.name,
        "its link": parameter.link,
        "its formula": repr(predictor.formula.text),
        "what it varies by": listed(sorted({*predictor.axes, *predictor.factors.keys() & used})),
        "age_classes=": "age" in predictor.axes and getattr(model, "age_classes", None),
        "the curve": parameter.acts == "detection" and model._parsed.curve,
    }


def _on_one_clock(
    rate: str, tables: Mapping[str, pd.DataFrame], years: Mapping[str, pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """With the populations' years too, if it varies in time. `Time` runs from the first of all."""
    if "time" not in next(iter(tables.values())):
        return dict(tables)
    tables = {
        **tables,
        **{key: x.assign(Time=x["time"] - x["time"].min()) for key, x in years.items()},
    }
    firsts = {key: int(table["time"].min()) for key, table in tables.items()}
    if min(firsts.values()) < 1000 < max(firsts.values()):
        raise ModelError(
            f"The parts are aligned by their years, but {rate} has "
            f"{listed(f'{first} first in {key}' for key, first in firsts.items())}. Read histories "
            "with first_year=, or number the years alike."
        )
    origins = [np.unique(x["time"] - x["Time"]) for x in tables.values() if "Time" in x]
    if any(len(origin) > 1 for origin in origins):  # The labels do not tell the time.
        return dict(tables)
    return {
        k: x.assign(Time=x["time"].astype(float) - min(origins)[0]) if "Time" in x else x
        for k, x in tables.items()
    }


def _design_data(
    rate: str, predictors: Mapping[str, Predictor], tables: Mapping[str, pd.DataFrame]
) -> DesignData:
    first, every = next(iter(predictors.values())), predictors.values()

    def labels(name: str) -> list:
        """In the parts' own order, if they have the same."""
        each = [x.factors[name] for x in every]
        if name == "time":
            each += [table[name].tolist() for table in tables.values() if name in table]
        union = [label for own in each for label in own]
        if not isinstance(union[0], str):
            return sorted(set(union))
        return (
            each[0] if all(own == each[0] for own in each) else levels_of(np.array(union, object))
        )

    def occurs(name: str, own: Predictor) -> np.ndarray:
        places = places_of(np.array(own.factors[name], object), labels(name))
        return places[own.design_data.occurring[name]]

    axes = checked_axes({name: labels(name) for name in first.axes}, first.formula)
    levels = {k: labels(k) for k in first.design_data.levels if k in first.formula.variables}
    cells = pd.DataFrame({k: np.array(axes[k], object)[x] for k, x in grid_cells(axes).items()})
    in_cells = {}
    for name in (k for k in tables[next(iter(predictors))] if k not in axes):
        values = _in_every_cell(rate, name, cells, tables, predictors)
        in_cells[name] = places_of(values, levels[name]) if name in levels else values.astype(float)
    observed = {
        k: np.concatenate([x.numbers[k] for x in every]) for k in first.numbers if k not in in_cells
    }
    known = (k for k in (*axes, *levels) if all(k in x.design_data.occurring for x in every))
    occurring = {name: np.concatenate([occurs(name, x) for x in every]) for name in known}
    changes = {"in_cells": in_cells, "levels": levels, "observed": observed, "shown": None}
    return replace(first.design_data, axes=axes, occurring=occurring, **changes)  # type: ignore


def _in_every_cell(
    rate: str,
    name: str,
    cells: pd.DataFrame,
    tables: Mapping[str, pd.DataFrame],
    predictors: Mapping[str, Predictor],
) -> np.ndarray:
    """A variable such as a year's rainfall, from whichever part has it for those labels."""

    def varies_along(axis: str, table: pd.DataFrame) -> bool:
        others = [other for other in cells if other != axis]
        return (
            table.groupby(others)[name].nunique().max() if others else table[name].nunique()
        ) > 1

    along = [axis for axis in cells if any(varies_along(axis, tables[key]) for key in predictors)]
    columns = [*(along := along or list(cells)), name]
    known = pd.concat(x[columns].astype(object) for x in tables.values() if set(columns) <= set(x))
    known = known.dropna().drop_duplicates()
    values = cells.merge(known.drop_duplicates(along), how="left", on=along)[name]
    for _, row in known[known.duplicated(along)].iterrows():
        raise ModelError(
            f"The parts disagree about {name} where {_where(row[along])}, and {rate} uses it. If "
            f"it differs between them, {rate} cannot be shared."
        )
    for _, row in cells[values.isna()].iterrows():
        raise ModelError(f"{rate} uses {name}, which no part has where {_where(row[along])}.")
    return values.to_numpy()


def _where(labels: pd.Series) -> str:
    return " and ".join(f"{axis} is {label}" for axis, label in labels.items())


def _coefficients_from(
    whole: Predictor, part: Predictor, table: pd.DataFrame, key: str
) -> Float[np.ndarray, "part whole"]:
    """Random effects go by their levels' labels, and the rest by least squares, which is exact."""
    wanted = whole.basis_at(in_places(whole, table), len(table)).reshape(-1, whole.basis.shape[-1])
    basis = part.basis.reshape(-1, part.basis.shape[-1])
    matrix, is_left = np.zeros((basis.shape[1], wanted.shape[1])), np.ones(basis.shape[1], bool)
    for theirs, ours in zip(whole.penalised, part.penalised, strict=True):
        matrix[ours.end - 1, theirs.end - 1], is_left[ours.end - 1] = 1, False
        if isinstance(ours, RandomEffects):
            effects = np.arange(ours.start, ours.end - 1)
            matrix[effects, theirs.start + places_of(np.array(ours.levels), theirs.levels)] = 1
            is_left[effects] = False
    if part.monomials == whole.monomials:
        matrix[is_left] = np.linalg.lstsq(basis[:, is_left], wanted - basis @ matrix)[0].round(12)
        if np.allclose(basis @ matrix, wanted, atol=1e-7 * np.abs(wanted).max()):
            return matrix
    raise ModelError(
        f"In {key}, {part.formula.text!r} cannot give {whole.name} the values that it has in the "
        "other parts. A smooth needs the same values of its variable in each, and a single cell "
        "is fixed, or given a prior, in each part that has it."
    )
