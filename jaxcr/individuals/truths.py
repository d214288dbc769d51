"""What simulators share in reading a truth."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcr.contracts.model import StudyDesign, Truth
from jaxcr.data.histories.assemble import as_frame, read_by_occasion
from jaxcr.data.tables.table import LIMITS
from jaxcr.errors import ModelError, listed, positive_number, whole_number
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.labels import as_labels, levels_of
from jaxcr.parameters.prior_draws import draw_from_priors, shape_of
from jaxcr.parameters.priors import Fixed, Priors
from jaxcr.parameters.settings import Settings
from jaxcr.parameters.space import Declaration, check_names, checked_value
from jaxcr.parameters.terms import Coefficients

MOST_ANIMALS = 50_000_000


def occasion_table(design: StudyDesign) -> pd.DataFrame:
    """A row for each of a design's occasions, with its covariates."""
    occasions = whole_number("occasions", design["occasions"], 1, LIMITS["occasions"])
    return as_frame(read_by_occasion(design.get("occasion_covariates"), occasions), occasions)


def checked_truth(truth: Truth, declared: Sequence[Declaration], *totals: str) -> Values:
    """A value for each parameter. Some, such as correlations, are 0 unless they are given."""
    truth = {d.name: d.usually for d in declared if d.usually is not None} | {**truth}
    declared = [d for d in declared if not d.name.startswith("_")]
    absent = [name for name in (*totals, *(d.name for d in declared)) if name not in truth]
    if absent:
        raise ModelError(f"The truth needs a value for {', '.join(absent)}.")
    return {d.name: checked_value(d, truth[d.name], "The true value") for d in declared}


def total_name(is_grouped: bool) -> str:
    """That under which a truth gives abundance."""
    return "N_group" if is_grouped else "N"


def true_totals(truth: Truth, is_grouped: bool) -> list[int]:
    """The animals in each group."""
    name = total_name(is_grouped)
    sizes = np.ravel(truth[name]) if is_grouped else [truth[name]]
    return [whole_number(name, size, 0, MOST_ANIMALS) for size in sizes]


def unpack(truth: dict[str, Any], name: str) -> list[str]:
    """The labels of a dict in the truth, whose entry becomes a list in their order."""
    given = truth.get(name)
    if not isinstance(given, Mapping) or len(given) < 2:
        raise ModelError(f"In the truth, {name} must be a dict with a value for each label.")
    by_label = dict(zip(as_labels(list(given)), given.values(), strict=True))
    levels = levels_of(np.array(list(by_label), dtype=object))
    truth[name] = np.transpose([by_label[level] for level in levels])
    return levels


def mixture_in(truth: dict[str, Any], levels: list[str]) -> list[str]:
    """The classes' shares may be a list, or a dict by their numbers."""
    if isinstance(truth.get("mixture_prob"), Mapping) and unpack(truth, "mixture_prob") != levels:
        raise ModelError(f"mixture_prob needs a share for each of the classes {listed(levels)}.")
    return levels


def by_number(values: np.ndarray) -> dict[str, np.ndarray]:
    """A dict for a truth, whose labels are 1, 2, ..."""
    return {str(label): value for label, value in enumerate(np.atleast_1d(values).T, 1)}


def categories(shares: np.ndarray, group: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A level for each animal, from its group's row of shares."""
    edges = np.atleast_2d(shares).cumsum(axis=1)[group, :-1]
    return np.sum(edges < rng.random((len(group), 1)), axis=1)


def total_of(truth: dict[str, Any], area: float) -> int:
    """Take D out of the truth, and give the nearest N for an area in km²."""
    if "N" in truth or "N_group" in truth:
        raise ModelError("The truth takes N or D, not both.")
    return round(positive_number("The true D", truth.pop("D")) * area)


def check_design(design: StudyDesign, needed: list[str], optional: list[str]) -> None:
    check_names("The design", design, [*needed, *optional])
    absent = [name for name in needed if design.get(name) is None]
    if absent:
        raise ModelError(f"The design needs {absent[0]}=.")


def numbered_labels(priors: Priors, fixed: Fixed) -> dict[str, dict]:
    """A stand-in truth for the groups and labels: they are as many as their priors' shapes say."""
    names = (name for name in (*priors, *fixed) if name == "N_group" or name.endswith("_prob"))
    return {name: by_number(np.zeros(shape_of(name, priors, fixed))) for name in names}


def stand_in_truth(settings: Settings) -> dict[str, Any]:
    """From which to read the variables, where the truth is to be drawn from the priors."""
    return {**settings.priors, **settings.fixed, **numbered_labels(settings.priors, settings.fixed)}


def truths_from_priors(
    declared: Sequence[Declaration],
    maps: Iterable[Coefficients],
    priors: Priors,
    fixed: Fixed,
    count: int,
    rng: np.random.Generator,
    counted: bool = True,
) -> list[dict]:
    """Truths in the user's terms. `maps` lead from the priors' coordinates to the coefficients."""
    labelled = numbered_labels(priors, fixed)
    total = total_name("N_group" in labelled)
    drawn = draw_from_priors(declared, priors, fixed, count, rng, total if counted else None)
    for coefficients in maps:
        by_term = coefficients.by_term(np.asarray(jax.vmap(coefficients)(drawn)))
        # A parameter that was drawn cell by cell is a truth already.
        drawn |= {name: x for name, x in by_term.items() if name in coefficients.sources}
        effects = [name for name in by_term if f"_{name}" in coefficients.sources]
        drawn = {k: x for k, x in drawn.items() if k[1:] not in effects} | {
            k: by_term[k] for k in effects
        }
    return [
        {name: by_number(x[k]) if name in labelled else x[k] for name, x in drawn.items()}
        for k in range(count)
    ]
