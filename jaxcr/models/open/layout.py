"""The parameters of an open model, given its occasions, states and variables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxcr.design.arrays import Values
from jaxcr.design.parameters import Declaration, check_names
from jaxcr.design.predictor import MIXTURE, Predictor
from jaxcr.design.priors import Fixed, Priors
from jaxcr.design.terms import Scaling
from jaxcr.errors import ModelError, suggest
from jaxcr.models.covariates import Spread, check_defined, declare_effect
from jaxcr.models.naming import check_clashes
from jaxcr.models.open.chain import MarkovChain
from jaxcr.models.open.given_labels import ages_meant
from jaxcr.models.open.grid import Grid
from jaxcr.models.open.moves import Moves, for_each_move
from jaxcr.models.open.predictors import OffGrid, OpenPredictors, Resolved
from jaxcr.models.open.settings import OpenSettings
from jaxcr.models.open.shares import Shares
from jaxcr.models.open.timescale import (
    Conversion,
    entry_link,
    is_per_unit,
    median_interval,
    rescaled_logit,
    survival_link,
)
from jaxcr.models.variables import Variables

_OWN_NAMES = "psi", "entry", "entries", "N_t"
_OWN_DIMENSIONS = "interval", "occasion", "capture_age", "from", "to"
_OLDEST = 200


@dataclass(frozen=True)
class OpenLayout:
    """`described` has only the covariates whose distributions are part of the model."""

    settings: OpenSettings
    occasions: tuple[int, ...]
    chain: MarkovChain
    sampled: Bool[np.ndarray, "groups occasions"]
    variables: Variables
    described: Variables

    def __post_init__(self) -> None:
        if len(self.occasions) < 2 or not self.sampled[:, 1:].any():
            raise ModelError("An open population needs captures on two or more occasions.")
        if self.settings.counted and self.variables.walks:
            raise ModelError(
                f"{self.variables.walks[0]} varies in time, which JollySeber cannot follow before "
                "an animal's first capture. Use CJS, or give one value for each animal."
            )
        for formula in self.settings.formulas.values():
            check_defined(formula, self.described.kinds)

    @property
    def states(self) -> tuple[str, ...]:
        """Those of the first block, which are the levels of `state` in a formula."""
        return next(iter(self.chain.process.states.values()))

    @cached_property
    def lengths(self) -> np.ndarray:
        return self.settings.lengths(self.occasions)

    @property
    def clock(self) -> np.ndarray:
        """The time of each occasion since the first."""
        return np.r_[0, np.cumsum(self.lengths[1:])]

    @cached_property
    def typical_interval(self) -> float:
        return self.settings.typical_interval or median_interval(self.lengths[1:])

    @property
    def timeless(self) -> bool:
        """Whether every step is like every other, for a marked animal on a sampled occasion."""
        axes = {axis for grid in self.grids.values() for axis in grid.axes}
        changing = {"time", "age", "cohort", "transient", *self.variables.changing}
        return not (self.settings.counted or axes & changing or np.ptp(self.lengths[1:]))

    @cached_property
    def grids(self) -> dict[str, Grid]:
        """For each formula."""
        return {name: self._grid(name) for name in self.settings.formulas}

    @cached_property
    def shares(self) -> dict[str, Shares]:
        """Those of psi and entry that have a Dirichlet prior in each cell."""
        found, count = {}, len(self.occasions)
        psi = self.grids.get("psi")
        if psi and not psi.moves:
            shape = *self.cells("psi").shape, *self._allowed.shape
            found["psi"] = Shares("psi", shape, tuple(map(tuple, self._allowed.tolist())))
        entry = self.grids.get("entry")
        if entry:
            if len(entry.predictor.monomials) > 1:
                raise ModelError(
                    f"In {entry.formula.text!r}, an animal's covariate must be a label."
                )
            if "time" in entry.formula.variables and _by_cell(entry):
                shape = *self.cells("entry").shape, count
                found["entry"] = Shares("entry", shape, ((True,) * count,))
        given = self.settings.priors, self.settings.fixed
        return {name: own.with_cells(self._axes[name], *given) for name, own in found.items()}

    @cached_property
    def linears(self) -> dict[str, Grid]:
        """The parameters that have coefficients."""
        return {name: grid for name, grid in self.grids.items() if name not in self.shares}

    def cells(self, name: str) -> Grid:
        """The grid with a cell for each whole matrix of psi, or each set of shares of entry."""
        grid = self.grids[name]
        return replace(grid, omitted="move" if grid.moves else "state" if name == "psi" else "time")

    def places(self, classes: np.ndarray, cohorts: np.ndarray, caught_last: Any = False) -> Values:
        """`Grid.places` for all the parameters."""
        found: Values = {}
        for name, grid in self.grids.items():
            own = grid if name in self.settings.rates or grid.moves else self.cells(name)
            found |= own.places(classes, cohorts, caught_last)
        return found

    @property
    def by_last_capture(self) -> bool:
        return "B" in self.variables.built_in

    def with_effects(self, values: Values, rng: np.random.Generator) -> Values:
        """As `Predictor.with_effects`."""
        for grid in self.linears.values():
            values = grid.predictor.with_effects(values, rng)
        return values

    def resolved(self, predictors: OpenPredictors, values: Values) -> Resolved:
        """From values under the names that users see, on the host."""
        values = self.as_modelled(predictors, values)
        vectors = {name: grid.predictor.vector(values) for name, grid in self.linears.items()}
        shares = {name: values[name] for name in self.shares}
        return predictors.completed(Resolved(vectors, shares, values), np)

    def as_modelled(
        self, predictors: OpenPredictors, values: Values, lead: tuple[int, ...] = ()
    ) -> Values:
        """Values that users see, with survival's coefficients on the scale of its formula."""
        if predictors.conversion is None:
            return values
        name, sd = self.settings.survival, f"{self.settings.survival}_sd"
        vector, slope = predictors.conversion.per_interval(
            self.grids[name].predictor.vector(values, lead)
        )
        spread = {sd: values[sd] * slope} if sd in values else {}
        return values | predictors.coefficients[name].by_term(vector) | spread

    def declare(
        self,
        scaling: Callable[[Grid], Scaling],
        spreads: Mapping[str, Spread],
        priors: Priors,
        fixed: Fixed,
        role: str = "fixed=",
        per_unit: bool = False,
    ) -> tuple[list[Declaration], OpenPredictors]:
        """The parameters, and the map from them to the chances.

        Args:
            scaling: Gives what the data say of each predictor.
            per_unit: Whether phi's formula must be per unit of time, whatever the user has set.
        """
        others = [*map(declare_effect, self.settings.effects), *self.described.declare(spreads)]
        names = []
        if self.settings.counted:
            names = ["N", "N_group"] if self.variables.groups else ["N"]
        for grid in self.linears.values():
            grid.predictor.fixed_effects.check_settable({*priors, *fixed})
            names += grid.predictor.names
        names += [
            *(x for own in self.shares.values() for x in own.names),
            *(d.name for d in others),
        ]
        # A simulation needs the shares of labels that a fit takes as given.
        names += [
            f"{name}_prob"
            for name in (*self.variables.given, self.settings.initial_age)
            if name and name[0] != "_"
        ]
        check_names("priors=", priors, names)
        check_names(role, fixed, names)
        check_clashes(
            self.variables.labels, [*names, *self.settings.rates, *_OWN_NAMES, *_OWN_DIMENSIONS]
        )

        interval, survival = self.typical_interval, self.grids[self.settings.survival].predictor
        per_unit = per_unit or interval == 1 or is_per_unit(survival, priors, fixed)
        declared, coefficients = [], {}
        for name, grid in self.linears.items():
            predictor, level = self._on_timescale(grid.predictor, per_unit)
            scaled = scaling(grid)._replace(level=level)
            own, coefficients[name] = predictor.declare(scaled, priors, fixed)
            declared += [d._replace(ends=d.ends or d.name == name) for d in own]
        declared += [d for shares in self.shares.values() for d in shares.declare(priors, fixed)]
        typical = {name: spreads[name].mean for name in self.variables.walks}
        statics = self.variables.statics
        means = statics.named(np.array([[spreads[name].mean for name in statics.names]]), np)
        designs = {name: grid.predictor.at(typical | means) for name, grid in self.linears.items()}
        psi = self.linears.get("psi")
        by_step = {name: grid.predictor for name, grid in self.linears.items() if name != "entry"}
        lengths = np.r_[1, self.lengths[1:] / (1 if per_unit else interval)]
        predictors = OpenPredictors(
            coefficients=coefficients,
            bases={name: predictor.basis for name, predictor in by_step.items()},
            off_grid=tuple(
                OffGrid.build(own, term, typical | means)
                for own in by_step.values()
                for term in own.off_grid
            ),
            moves=psi.moves.cells if psi and psi.moves else None,
            typical=designs,
            reported={
                name: grid.shown.predictor.at(typical | means)
                for name, grid in self.linears.items()
                if grid.shown is not grid
            },
            lengths=lengths if (lengths != 1).any() else None,
            conversion=None
            if per_unit
            else Conversion.build(survival.fixed_effects, designs[survival.name], interval),
            shares=tuple(self.shares.values()),
            monomials=tuple((name, predictor.monomials) for name, predictor in by_step.items()),
            rates=self.settings.process.rates,
            counted=self.settings.counted,
            steps=len(self.occasions),
            entry_by_time="time" in getattr(self.linears.get("entry"), "axes", ()),
        )
        return [*declared, *others], predictors

    @property
    def _axes(self) -> dict[str, dict[str, list]]:
        """Of each parameter in the draws."""
        axes = {name: self.grids[name].labelled for name in self.settings.rates}
        if "psi" in self.grids:
            states = list(self.states)
            axes["psi"] = self.cells("psi").labelled | {"from": states, "to": states}
        by_occasion = {"occasion": list(self.occasions)}
        if "entry" in self.grids:
            axes["entry"] = self.cells("entry").labelled | by_occasion
        groups = {"group": self.variables.groups} if self.variables.groups else {}
        return axes | dict.fromkeys(["N_t", "entries"], groups | by_occasion)

    def labelled(self) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
        """The trailing dimensions of each name in the draws, and the labels along each."""
        axes = self._axes
        dims, coords = self.described.dims(), self.variables.class_axes | self.described.coords()
        for name, own in axes.items():
            dims[name], coords = tuple(own), coords | own
        for grid in self.linears.values():
            own_dims, own_coords = grid.predictor.labelled(axes[grid.name])
            dims, coords = dims | own_dims, coords | own_coords
        return dims, coords

    def _grid(self, name: str) -> Grid:
        settings, steps = self.settings, np.arange(len(self.occasions))
        mixed = [k for k in reversed(settings.rates) if MIXTURE in settings.formulas[k].variables]
        grid = partial(
            Grid,
            *(name, settings.formulas[name], self.variables, self.occasions),
            clock=self.clock,
            given={*settings.priors, *settings.fixed},
            known=settings.fixed,
            is_ordered=self.variables.has_mixture and [name] == mixed[:1],
        )
        if name == "entry":
            return grid(times=steps[1:], lag=0)
        initial = np.zeros(1, int) if self._initial_ages is None else self._initial_ages
        youngest, reached = int(initial.min()), len(steps) - 1 + int(np.ptp(initial))
        count = 0 if settings.counted else min(settings.age_classes or reached, reached)
        ages = range(youngest, youngest + count)
        age_step = None if np.ptp(self.lengths[1:]) else float(self.lengths[1])
        by_age = partial(
            grid,
            states=self.states if settings.has_states else (),
            age_step=1.0 if settings.age_in_occasions else age_step,
            capped=count < reached,
            initial_ages=self._initial_ages,
        )
        if name == "psi" or settings.rates[name].kind != "capture":
            own = by_age(times=steps[:-1], lag=1, ages=ages)
            if name != "psi" or _by_cell(own):
                return own
            return replace(
                own, formula=for_each_move(own.formula), moves=Moves(self.states, self._allowed)
            )
        # No capture on the first occasion is modelled, unless animals are counted.
        sampled = self.sampled.any(axis=0) & ((steps > 0) | settings.counted)
        return by_age(times=steps[sampled], lag=0, ages=range(ages.start + 1, ages.stop + 1))

    @cached_property
    def _initial_ages(self) -> np.ndarray | None:
        """In occasions, for each level of their label."""
        if not self.variables.initial_age:
            return None
        settings, names = self.settings, self.settings.request.names
        if not {"age", "Age"} & set(names):
            raise ModelError("initial_age= changes only age and Age, but no formula has either.")
        if "Age" in names and np.ptp(self.lengths[1:]) and not settings.age_in_occasions:
            raise ModelError(
                "With uneven intervals and initial_age=, Age must count occasions: give "
                "age_in_occasions=True, or keep each skipped occasion as an unsampled one."
            )
        ages = ages_meant(self.variables.labels[self.variables.initial_age])
        if ages.dtype == float and not settings.age_in_occasions:
            ages = ages / median_interval(self.lengths[1:])
        if not np.allclose(ages, ages.round(), atol=0.1) or ages.max() > _OLDEST:
            raise ModelError(
                f"Each initial age must be a whole number of intervals, up to {_OLDEST}. It is in "
                "the unit of intervals=, or in occasions if age_in_occasions=True."
            )
        return ages.round().astype(int)

    def _on_timescale(self, predictor: Predictor, per_unit: bool) -> tuple[Predictor, float]:
        """With default priors for a typical interval; and the centre of those, to start from."""
        interval = self.typical_interval
        if interval == 1 or predictor.name not in ("entry", self.settings.survival):
            return predictor, 0.0
        if predictor.name == "entry":
            return replace(predictor, link=entry_link(interval)), -np.log(interval)
        half_survive = float(rescaled_logit(0.0, 1 / interval, np)) if per_unit else 0.0
        return replace(predictor, link=survival_link(interval, per_unit)), half_survive

    @cached_property
    def _allowed(self) -> np.ndarray:
        allowed = np.ones((len(self.states),) * 2, dtype=bool)
        for pair in self.settings.forbidden:
            for state in set(pair) - set(self.states):
                raise ModelError(
                    f"forbidden= names the state {state!r}. {suggest(state, self.states)}"
                )
            allowed[self.states.index(pair[0]), self.states.index(pair[1])] = False
        for state in np.array(self.states)[~allowed.any(axis=1)]:
            raise ModelError(f"forbidden= leaves an animal in state {state} nowhere to go.")
        return allowed


def _by_cell(grid: Grid) -> bool:
    """Whether its formula is the full cross of its axes."""
    factors = set(grid.formula.variables) <= set(grid.axes)
    return (
        factors
        and grid.predictor.fixed_effects.cells is not None
        and len(grid.predictor.basis) == grid.predictor.basis.shape[-1]
    )
