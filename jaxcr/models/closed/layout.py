"""A closed model's parameters: what each variable of its formula is, and the cells they span.

A cell is a class of animal (its group and labels) under a condition (the occasion, and whether it
was caught before, or just before). Axes that the model does not need are left out of the grid.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxcr.errors import ModelError
from jaxcr.individuals.covariates import Spread, check_defined, declare_effect
from jaxcr.individuals.variables import Request, Variables, check_clashes
from jaxcr.parameters.formula import Formula
from jaxcr.parameters.links import LOGIT
from jaxcr.parameters.predictor import MIXTURE, Predictor, grid_cells
from jaxcr.parameters.priors import Fixed, Priors
from jaxcr.parameters.space import Declaration

MOST_CELLS = 20_000


class ClosedSettings(NamedTuple):
    """A `Closed`, with its formula parsed."""

    formula: Formula
    heterogeneity: bool
    kinds: Mapping[str, str]
    independent: bool
    priors: Priors
    fixed: Fixed
    mixtures: int = 2

    @property
    def request(self) -> Request:
        built_in, optional = ("time", "Time", "b"), ("B", MIXTURE)
        return Request(
            [self.formula], self.kinds, built_in, self.independent, optional, self.mixtures
        )


@dataclass(frozen=True)
class ClosedLayout:
    settings: ClosedSettings
    occasions: tuple[int, ...]
    sampled: Bool[np.ndarray, "groups occasions"]
    variables: Variables

    def __post_init__(self) -> None:
        formula = self.settings.formula
        cells = math.prod(self.shape)
        if cells > MOST_CELLS:
            raise ModelError(
                f"{formula.text!r} spans {cells:,} cells; the limit is {MOST_CELLS:,}."
            )
        check_defined(formula, self.variables.kinds)

    @property
    def described(self) -> Variables:
        """With only the covariates whose distributions are part of the model."""
        return self.variables.only(()) if self.settings.request.empirical else self.variables

    @cached_property
    def times(self) -> np.ndarray:
        """The places of the occasions that were sampled."""
        return np.flatnonzero(self.sampled.any(axis=0))

    @cached_property
    def condition_axes(self) -> dict[str, list]:
        used = set(self.settings.formula.variables)
        by_time = used & {"time", "Time", *self.variables.by_occasion, *self.variables.walks}
        axes = {"time": [self.occasions[t] for t in self.times]} if by_time else {}
        flags = (name for name in ("b", "B") if name in used & {"b", *self.variables.built_in})
        return axes | {name: [0, 1] for name in flags}

    @property
    def shown_axes(self) -> dict[str, list]:
        """Those that p varies with. A covariate's mean differs by group, and so then does p."""
        by_group = "group" in self.settings.formula.variables or self.variables.numbers
        return {name: levels for name, levels in self.axes.items() if name != "group" or by_group}

    @property
    def axes(self) -> dict[str, list]:
        return self.variables.class_axes | self.condition_axes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def classes(self) -> int:
        return math.prod(self.variables.sizes)

    @property
    def conditions(self) -> int:
        return math.prod(map(len, self.condition_axes.values()))

    @cached_property
    def predictor(self) -> Predictor:
        variables = self.variables
        time = grid_cells(self.axes).get("time", np.zeros(math.prod(self.shape), dtype=int))
        in_cells = {"Time": self.times[time].astype(float)}
        for name in variables.by_occasion:
            in_cells[name] = variables.on_occasions(name, self.times, self.occasions)[time]
        levels = variables.occasion_levels(self.times)
        settings = self.settings
        return Predictor(
            *("p", settings.formula, LOGIT, self.axes, in_cells, levels, variables.numbers),
            observed=variables.observed,
            given={*settings.priors, *settings.fixed},
            known=settings.fixed,
            shown=self.shown_axes,
            is_ordered=variables.has_mixture,
        )

    @property
    def basis(self) -> np.ndarray:
        """(classes, conditions, monomials, columns)."""
        basis = self.predictor.basis
        return basis.reshape(self.classes, self.conditions, *basis.shape[-2:])

    @property
    def condition_times(self) -> np.ndarray:
        """The place of each condition's occasion."""
        return np.ravel(self.predictor.in_cells["Time"])[: self.conditions].astype(int)

    def condition(
        self,
        occasion: np.ndarray | int,
        caught_before: np.ndarray,
        caught_last: np.ndarray | int = 0,
    ) -> np.ndarray:
        """The place among the conditions, from an occasion's place. The arguments broadcast."""
        time = np.minimum(np.searchsorted(self.times, occasion), len(self.times) - 1)
        place = 0 * time + 0 * caught_before
        for name, own in {"time": time, "b": caught_before, "B": caught_last}.items():
            if name in self.condition_axes:
                place = place * len(self.condition_axes[name]) + own
        return place


def declare_population(layout: ClosedLayout, spreads: Mapping[str, Spread]) -> list[Declaration]:
    """What describes how the animals differ."""
    effects = [declare_effect("p")] if layout.settings.heterogeneity else []
    return [*effects, *layout.described.declare(spreads)]


def parameter_names(layout: ClosedLayout, declared: list[Declaration]) -> list[str]:
    """Every name that takes a prior or a value."""
    totals = ["N", "N_group"] if layout.variables.groups else ["N"]
    names = [*totals, *layout.predictor.names, *(d.name for d in declared)]
    layout.predictor.fixed_effects.check_settable({*layout.settings.priors, *layout.settings.fixed})
    check_clashes(layout.variables.labels, [*names, "p"])
    return names


def label_draws(layout: ClosedLayout) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
    """The trailing dimensions of each name in the draws, and the labels along each."""
    dims, coords = layout.predictor.labelled(layout.shown_axes)
    return dims | layout.described.dims(), coords | layout.axes | layout.described.coords()
