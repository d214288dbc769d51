"""The parameters of an open model, given its occasions, states and variables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxcr.data.tables.periods import EVEN
from jaxcr.errors import ModelError
from jaxcr.hmm import derived
from jaxcr.hmm.chain import MarkovChain
from jaxcr.hmm.design_data import Grid
from jaxcr.hmm.formula_grids import FormulaGrids, has_a_coefficient_per_cell
from jaxcr.hmm.process import Choice
from jaxcr.hmm.rates import KNOWN_ENTRY, REMOVED, UNMARKED, OffGrid, OpenPredictors, Resolved
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.shares import Shares
from jaxcr.hmm.spans import Spans
from jaxcr.hmm.timescale import (
    Conversion,
    MeanSurvival,
    PerUnit,
    entry_link,
    is_per_unit,
    over_a_typical_interval,
    rescaled_logit,
    survival_link,
)
from jaxcr.hmm.timetable import Timetable
from jaxcr.individuals.covariates import Spread, check_defined, declare_effect
from jaxcr.individuals.variables import Variables, check_clashes
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.priors import Fixed, Priors
from jaxcr.parameters.space import Declaration, check_names
from jaxcr.parameters.terms import Scaling

_OWN_NAMES = "psi", "entry", "entries", "N_t"
_OWN_DIMENSIONS = "interval", "occasion", "capture_age", "from", "to"


@dataclass(frozen=True)
class OpenLayout:
    """The parameters, their cells and their names in the draws.

    Attributes:
        described: Only the covariates whose distributions are part of the model.
        oldest: As in `FormulaGrids`.
        removed: The share of each catch that was not released, if recruitment depends on it.
    """

    settings: OpenSettings
    occasions: tuple[int, ...]
    chain: MarkovChain
    sampled: Bool[np.ndarray, "groups occasions"]
    variables: Variables
    described: Variables
    oldest: int | None = None
    removed: Float[np.ndarray, "groups occasions"] | None = None

    def __post_init__(self) -> None:
        if len(self.occasions) < 2 or not self.sampled[:, 1:].any():
            raise ModelError("An open population needs captures on two or more occasions.")
        if self.settings.counted and self.variables.walks:
            raise ModelError(
                f"{self.variables.walks[0]} varies in time, which cannot be followed before an "
                "animal's first capture. Use CJS, or give one value for each animal."
            )
        for formula in self.settings.formulas.values():
            check_defined(formula, self.described.kinds)

    @cached_property
    def timetable(self) -> Timetable:
        return Timetable.build(self.settings, self.occasions)

    @cached_property
    def formula_grids(self) -> FormulaGrids:
        times = self.occasions, self.timetable, self.sampled.sum(axis=0) > 0
        return FormulaGrids(self.settings, self.chain.process, *times, self.variables, self.oldest)

    @property
    def states(self) -> tuple[str, ...]:
        return self.formula_grids.states

    @property
    def clock(self) -> np.ndarray:
        """The time of each occasion since the first."""
        return self.timetable.clock[self.timetable.periods]

    @cached_property
    def typical_interval(self) -> float:
        return self.settings.typical_interval or self.timetable.typical_gap

    @property
    def move_interval(self) -> float:
        """The time that a move's chance is for, where it is scaled."""
        return self.settings.typical_interval or float(self.timetable.gaps.min())

    @cached_property
    def scaled_moves(self) -> tuple[str, ...]:
        """Those for which one chance would otherwise serve in intervals that differ."""
        gaps, formulas = self.timetable.gaps, self.settings.formulas
        if not len(gaps) or gaps.max() <= EVEN * gaps.min():
            return ()
        sets = self.chain.process.scalable, ("psi",) if "psi" in formulas else ()
        return tuple(
            name
            for names in sets
            if not any("time" in formulas[own].variables for own in names)
            for name in names
        )

    @property
    def timeless(self) -> bool:
        """Whether every step is like every other, for a marked animal on a sampled occasion."""
        axes = {axis for grid in self.grids.values() for axis in grid.axes}
        changing = {"time", "age", "cohort", "transient", *self.variables.changing}
        return self.timetable.is_even and not (self.chain.has_entry or axes & changing)

    @property
    def may_shift(self) -> bool:
        """Whether a release needs nothing of its steps but their cells."""
        return self.timetable.is_even and not (self.chain.has_entry or self.variables.walks)

    @cached_property
    def grids(self) -> dict[str, Grid]:
        """For each formula."""
        return {name: self.formula_grids.of(name) for name in self.settings.formulas}

    @cached_property
    def reports(self) -> dict[str, derived.Labelled]:
        """What follows from the rates."""
        settings = self.settings
        gaps = self.timetable.gaps
        moves = gaps / self.move_interval if self.scaled_moves else np.ones(len(gaps))
        found = [
            derived.running(own, self.grids, moves)
            if own.is_running
            else derived.cell_by_cell(own, self.grids, settings.survival)
            for own in settings.process.derived
        ]
        if settings.overall is not None:
            found.append(derived.overall(self.grids[settings.survival], settings.overall))
        return {own.report.name: own for own in found}

    @cached_property
    def shares(self) -> dict[str, Shares]:
        """The choices; and those of psi and entry that are free in each cell."""
        found, count = {}, len(self.timetable.labels)
        psi = self.grids.get("psi")
        if psi and not psi.moves:
            allowed = self.formula_grids.allowed_moves
            shape = *self.cells("psi").shape, *allowed.shape
            pattern, staying = tuple(map(tuple, allowed.tolist())), tuple(range(len(allowed)))
            found["psi"] = Shares("psi", shape, pattern, staying)
        for choice in self._choices:
            cells = self.grids[choice.name].shape
            shape = *cells, len(choice.labels)
            found[choice.name] = Shares(
                choice.name, shape, (choice.allowed,), (0,) if cells else ()
            )
        entry = self.grids.get("entry")
        if entry:
            if len(entry.predictor.monomials) > 1:
                raise ModelError(
                    f"In {entry.formula.text!r}, an animal's covariate must be a label."
                )
            if "time" in entry.formula.variables and has_a_coefficient_per_cell(entry):
                shape = *self.cells("entry").shape, count
                found["entry"] = Shares("entry", shape, ((True,) * count,), (0,))
        given = self.settings.priors, self.settings.fixed
        return {name: own.with_cells(self._axes[name], *given) for name, own in found.items()}

    @property
    def _choices(self) -> list[Choice]:
        return [own for own in self.chain.process.choices if own.name in self.settings.formulas]

    @cached_property
    def linears(self) -> dict[str, Grid]:
        """The parameters that have coefficients."""
        return {name: grid for name, grid in self.grids.items() if name not in self.shares}

    def cells(self, name: str) -> Grid:
        """The grid with a cell for each whole matrix of psi, or each set of shares of entry."""
        grid = self.grids[name]
        return replace(grid, omitted="move" if grid.moves else "state" if name == "psi" else "time")

    def places(
        self, classes: np.ndarray, cohorts: np.ndarray, responses: Any = 0, steps: Any = None
    ) -> Values:
        """`Grid.places` for all the parameters. By default the steps are all the study's."""
        steps = np.arange(len(self.occasions))[:, None, None] if steps is None else steps
        found: Values = {}
        for name, grid in self.grids.items():
            own = self.cells(name) if name in ("psi", "entry") and not grid.moves else grid
            found |= own.places(
                classes, cohorts, responses, steps.clip(max=len(self.occasions) - 1)
            )
        if self.settings.has_pools:
            found[KNOWN_ENTRY] = steps == cohorts
        elif self.chain.has_entry and "entry" not in self.grids:
            found[KNOWN_ENTRY] = steps == 0
        if self.removed is not None:
            found[REMOVED] = self.removed[classes[:, 0]].T[:, None]
            found[UNMARKED] = self.grids["p"].places(classes, cohorts, 0, steps)["p"]
        return found

    @property
    def responds(self) -> bool:
        """Whether earlier captures change any chance."""
        return bool({"b", "B"} & set(self.variables.built_in))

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
        self,
        predictors: OpenPredictors,
        values: Values,
        lead: tuple[int, ...] = (),
        xp: ModuleType = np,
    ) -> Values:
        """Values that users see, with survival's coefficients on the scale of its formula."""
        if predictors.conversion is None:
            return values
        name, sd = self.settings.survival, f"{self.settings.survival}_sd"
        vector, slope = predictors.conversion.per_interval(
            self.grids[name].predictor.vector(values, lead, xp), xp=xp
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
        if self.settings.has_entries:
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
        taken = *names, *self.settings.rates, *self.reports, *_OWN_NAMES, *_OWN_DIMENSIONS
        check_clashes(self.variables.labels, taken)

        interval, survival = self.typical_interval, self.grids.get(self.settings.survival)
        converted = [
            name
            for name, rate in self.settings.rates.items()
            if (name == self.settings.survival or rate.kind == "recruitment")
            and not (per_unit or interval == 1)
            and not is_per_unit(self.grids[name].predictor, priors, fixed)
        ]
        survival = survival if self.settings.survival in converted else None
        declared, coefficients = [], {}
        for name, grid in self.linears.items():
            predictor, level = self._on_timescale(grid.predictor, name not in converted)
            scaled = scaling(grid)._replace(level=level)
            own, coefficients[name] = predictor.declare(scaled, priors, fixed)
            declared += [d._replace(ends=d.ends or d.name == name) for d in own]
        for name, shares in self.shares.items():
            # A longer interval is expected to bring more entries.
            sizes = np.r_[1, self.timetable.gaps] if name == "entry" else np.ones(shares.shape[-1])
            declared += shares.declare(priors, fixed, sizes)
        typical = {name: spreads[name].mean for name in self.variables.walks}
        statics = self.variables.statics
        means = statics.named(np.array([[spreads[name].mean for name in statics.names]]), np)
        designs = {name: grid.predictor.at(typical | means) for name, grid in self.linears.items()}
        conversions = {
            name: Conversion.build(
                self.grids[name].predictor.fixed_effects, designs[name], interval
            )
            for name in converted
        }
        conversion, time = (
            conversions.pop(self.settings.survival, None),
            interval if survival else 1.0,
        )
        for name, of_recruits in conversions.items():
            mean = MeanSurvival.build(
                coefficients[self.settings.survival], designs[self.settings.survival], time
            )
            coefficients[name] = PerUnit.build(coefficients[name], of_recruits, mean)
        psi = self.linears.get("psi")
        by_step = {name: grid.predictor for name, grid in self.linears.items() if name != "entry"}
        lengths = self.timetable.lengths(time)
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
                name: grid.shown.predictor.at(typical | means)[grid.thinning]
                for name, grid in self.linears.items()
                if grid.shown is not grid or any(kept.step for kept in grid.thinning)
            },
            lengths=lengths if (lengths != 1).any() or self.timetable.is_robust else None,
            conversion=conversion,
            spans=Spans.build(self.timetable.lengths(self.move_interval))
            if self.scaled_moves
            else None,
            process=self.chain.process,
            scaled=self.scaled_moves,
            first_steps=tuple(self.timetable.first_steps.tolist()),
            derived=tuple(own.report for own in self.reports.values()),
            shares=tuple(self.shares.values()),
            monomials=tuple((name, predictor.monomials) for name, predictor in by_step.items()),
            has_entry=self.chain.has_entry,
            steps=len(self.occasions),
            entry_by_time="time" in getattr(self.linears.get("entry"), "axes", ()),
        )
        return [*declared, *others], predictors

    @property
    def _axes(self) -> dict[str, dict[str, list]]:
        """Of each parameter in the draws."""
        axes: dict[str, dict[str, Any]]
        axes = {name: self.grids[name].labelled for name in self.settings.rates}
        if "psi" in self.grids:
            states = list(self.states)
            axes["psi"] = self.cells("psi").labelled | {"from": states, "to": states}
        period = "period" if self.timetable.is_robust else "occasion"
        by_occasion = {period: list(self.timetable.labels)}
        for choice in self._choices:
            cells = self.grids[choice.name].labelled
            cells = {period if axis == "time" else axis: x for axis, x in cells.items()}
            axes[choice.name] = cells | {choice.axis: list(choice.labels)}
        if "entry" in self.grids:
            axes["entry"] = self.cells("entry").labelled | by_occasion
        axes |= {name: own.axes for name, own in self.reports.items()}
        groups = {"group": self.variables.groups} if self.variables.groups else {}
        if not self.settings.counted:
            return axes
        by_state = {"state": list(self.states)} if self.settings.has_states else {}
        axes["N_t"] = groups | by_occasion | by_state
        if self.settings.has_pools:
            return axes | {"unmarked": groups | by_occasion}
        counts: dict[str, dict[str, Any]] = {
            "growth": groups | {"interval": list(self.timetable.labels[:-1])},
            "N_gross": groups,
        }
        return counts | axes | {"entries": groups | by_occasion}

    def labelled(self) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
        """The trailing dimensions of each name in the draws, and the labels along each.

        A dimension whose labels differ from its usual ones takes the name of its parameter too.
        """
        axes = self._axes
        dims, coords = self.described.dims(), self.variables.class_axes | self.described.coords()
        coords |= {"state": list(self.states)} if self.settings.has_states else {}
        for name, own in axes.items():
            own = {k if coords.get(k, x) == x else f"{name}_{k}": x for k, x in own.items()}
            axes[name], dims[name], coords = own, tuple(own), coords | own
        for grid in self.linears.values():
            own_dims, own_coords = grid.predictor.labelled(axes[grid.name])
            dims, coords = dims | own_dims, coords | own_coords
        return dims, coords

    def _on_timescale(self, predictor: Predictor, per_unit: bool) -> tuple[Predictor, float]:
        """With default priors for a typical interval; and the centre of those, to start from."""
        interval, rate = self.typical_interval, self.settings.rates.get(predictor.name)
        kind = rate.kind if rate else predictor.name
        if interval == 1 or kind not in ("entry", "recruitment", "survival"):
            return predictor, 0.0
        if kind == "recruitment" and not per_unit:
            return replace(predictor, link=over_a_typical_interval(predictor.link)), 0.0
        if kind != "survival":
            return replace(predictor, link=entry_link(interval)), -np.log(interval)
        half_survive = float(rescaled_logit(0.0, 1 / interval, np)) if per_unit else 0.0
        return replace(predictor, link=survival_link(interval, per_unit)), half_survive
