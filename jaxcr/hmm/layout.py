"""The parameters of an open model, given its occasions, states and variables."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcr.contracts.model import Response
from jaxcr.data.tables.periods import EVEN
from jaxcr.errors import ModelError
from jaxcr.hmm import derived
from jaxcr.hmm.chain import MarkovChain
from jaxcr.hmm.combinators import ENTRY
from jaxcr.hmm.design_data import Grid
from jaxcr.hmm.formula_grids import FormulaGrids, has_a_coefficient_per_cell
from jaxcr.hmm.moves import Spans, matrices
from jaxcr.hmm.rates import KNOWN_ENTRY, REMOVED, UNMARKED, OffGrid, OpenRateMap
from jaxcr.hmm.secondary_occasions import InPeriods
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.timetable import Timetable
from jaxcr.individuals.variables import Variables
from jaxcr.layout import Draws, Layout
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.design_data import grid_shape
from jaxcr.parameters.labels import new_column
from jaxcr.parameters.parameter import CAPTURE, Parameter
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.rate_map import RateMap
from jaxcr.parameters.shares import Shares

_NAMES = "psi", "entry", "entries", "N_t"
_DIMENSIONS = "interval", "occasion", "capture_age", "from", "to"


@dataclass(frozen=True, eq=False)
class OpenLayout(Layout[OpenRateMap]):
    """The parameters, their cells and their names in the draws.

    Attributes:
        modelled: The covariates whose distributions are part of the model.
        oldest: As in `FormulaGrids`.
        removed: The share of each catch that was not released, if recruitment depends on it.
    """

    settings: OpenSettings
    occasions: tuple[int, ...]
    chain: MarkovChain
    sampled: Bool[np.ndarray, "groups occasions"]
    modelled: Collection[str]
    oldest: int | None = None
    removed: Float[np.ndarray, "groups occasions"] | None = None

    may_be_certain = True

    def __post_init__(self) -> None:
        if len(self.occasions) < 2 or not self.sampled[:, 1:].any():
            raise ModelError("An open population needs captures on two or more occasions.")
        if self.settings.counted and self.variables.walks:
            raise ModelError(
                f"{self.variables.walks[0]} varies in time, which cannot be followed before an "
                "animal's first capture. Use CJS, or give one value for each animal."
            )
        super().__post_init__()

    @cached_property
    def described(self) -> Variables:
        return self.variables.only(self.modelled)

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
    def steps(self) -> int:
        return len(self.timetable.labels)

    @cached_property
    def in_periods(self) -> InPeriods | None:
        if not self.timetable.is_robust:
            return None
        grid, variables = self.grids[CAPTURE.name], self.variables
        changing = {"time", "occasion", *variables.changing, *variables.walks}
        varies = not changing.isdisjoint([*grid.axes, *grid.formula.variables])
        return InPeriods(self.timetable, varies, self.responds)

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
            if not any("time" in formulas[other].variables for other in names)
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
        """For each parameter that has a formula, with the rates first."""
        every = sorted((*self.chain.process.parameters, ENTRY), key=lambda x: x.sums_to_one)
        return {x.name: self.formula_grids.of(x) for x in every if x.name in self.settings.formulas}

    @cached_property
    def reports(self) -> dict[str, derived.Labelled]:
        """What follows from the rates."""
        settings = self.settings
        gaps = self.timetable.gaps
        moves = gaps / self.move_interval if self.scaled_moves else np.ones(len(gaps))
        found = [
            derived.running(rate, self.grids, moves)
            if rate.is_running
            else derived.cell_by_cell(rate, self.grids, settings.survival)
            for rate in settings.process.derived
        ]
        if settings.overall is not None:
            found.append(derived.overall(self.grids[settings.survival], settings.overall))
        return {labelled.report.name: labelled for labelled in found}

    @cached_property
    def shares(self) -> dict[str, Shares]:
        found = {}
        for name, grid in self.grids.items():
            parameter, is_entry = grid.parameter, grid.parameter.acts == "entry"
            is_a_rate = is_entry and not (
                "time" in grid.formula.variables and has_a_coefficient_per_cell(grid)
            )
            if not parameter.sums_to_one or grid.moves or is_a_rate:
                continue
            cells, outcomes = grid.of_wholes.shape, grid_shape(self._outcome_axes(parameter))
            allowed = [np.arange(outcomes[-1]) < outcomes[-1] - parameter.excluded]
            baselines: Sequence[int] = [0] if cells or is_entry else []
            if parameter.acts == "transition":
                allowed, baselines = list(self.formula_grids.allowed_moves), range(outcomes[0])
            pattern = tuple(tuple(row.tolist()) for row in allowed)
            shares = Shares(name, (*cells, *outcomes), pattern, tuple(baselines))
            found[name] = shares.with_cells(
                self.shown_axes[name], self.settings.priors, self.settings.fixed
            )
        return found

    @cached_property
    def predictors(self) -> dict[str, Predictor]:
        return {name: x.predictor for name, x in self.grids.items() if name not in self.shares}

    @property
    def totals(self) -> list[str]:
        return super().totals if self.settings.has_entries else []

    @property
    def responds(self) -> bool:
        """Whether earlier captures change any chance."""
        return bool({"b", "B"} & set(self.variables.built_in))

    def index(
        self, classes: np.ndarray, cohorts: np.ndarray, responses: Any = 0, steps: Any = None
    ) -> Values:
        """`Grid.index` for all the parameters. By default the steps are all the study's."""
        steps = np.arange(self.steps)[:, None, None] if steps is None else steps
        found: Values = {}
        for grid in self.grids.values():
            when = responses, steps
            if self.in_periods and grid.parameter.acts == "capture":
                when = self.in_periods.responses[:, None, None], self._steps_of(grid)[:, None, None]
            is_whole = grid.parameter.sums_to_one and not grid.moves
            found |= (grid.of_wholes if is_whole else grid).index(classes, cohorts, *when)
        if self.settings.has_pools:
            found[KNOWN_ENTRY] = steps == cohorts
        elif self.chain.has_entry and "entry" not in self.grids:
            found[KNOWN_ENTRY] = steps == 0
        if self.removed is not None:
            every = InPeriods(self.timetable, varies=True, responds=False)
            removed = self.removed @ (every.kinds()[:, None] == np.arange(len(every.occasions)))
            found[REMOVED] = removed[classes[:, 0]].T[:, None]
            unmarked = self.grids["p"].index(classes, cohorts, 0, every.occasions[:, None, None])
            found |= {UNMARKED + name: index for name, index in unmarked.items()}
        return found

    def trials(self, sampled: Bool[np.ndarray, "releases occasions"]) -> np.ndarray:
        """(steps or kinds, releases): the chances of capture for one that is not caught."""
        return (self.in_periods.tally(sampled) if self.in_periods else sampled).T

    def predicted(
        self, rate_map: OpenRateMap, name: str, draws: Draws, new: pd.DataFrame
    ) -> np.ndarray:
        """For psi, each row names a move by its columns `from` and `to`."""
        if name != "psi":
            return super().predicted(rate_map, name, draws, new)
        moves, states = self.grids[name].moves, np.array(self.states)
        if moves is None:
            raise ModelError("This psi has a matrix for each cell, and the summary shows them all.")
        origins, destinations = (new_column(new, end, self.states) for end in ("from", "to"))
        each = zip(moves.labels, states[moves.origins], states[moves.destinations], strict=True)
        tables = (new.assign(move=move, state=origin, to=to) for move, origin, to in each)
        log_ratios = [self.linear_prediction(rate_map, name, draws, table) for table in tables]
        psi = np.asarray(matrices(np.stack(log_ratios, axis=-1), moves.cells, np))
        return psi[:, range(len(new)), origins, destinations]

    def responses(self, rate_map: OpenRateMap) -> list[Response]:
        """Each rate, and each move if psi has a formula for them."""
        found, psi = super().responses(rate_map), self.grids.get("psi")
        if psi is None or psi.moves is None:
            return found

        def of_move(ends: dict[str, str], draws: Draws, new: pd.DataFrame) -> np.ndarray:
            return self.predicted(rate_map, "psi", draws, new.assign(**ends))

        for origin, to in zip(psi.moves.origins, psi.moves.destinations, strict=True):
            ends = {"from": self.states[origin], "to": self.states[to]}
            label, held = "psi from {from} to {to}".format(**ends), ("move", "state", "to")
            found.append(Response(psi.predictor, label, partial(of_move, ends), held))
        return found

    @property
    def shown_axes(self) -> dict[str, dict[str, list]]:
        axes: dict[str, dict[str, Any]] = {}
        for name, grid in self.grids.items():
            axes[name] = grid.labelled
            if grid.parameter.sums_to_one:
                wholes = grid.of_wholes.labelled.items()
                axes[name] = {self._period if axis == "time" else axis: x for axis, x in wholes}
                axes[name] |= self._outcome_axes(grid.parameter)
        axes |= {name: report.axes for name, report in self.reports.items()}
        if not self.settings.counted:
            return axes
        groups = {"group": self.variables.groups} if self.variables.groups else {}
        by_period = groups | {self._period: list(self.timetable.labels)}
        axes["N_t"] = by_period | ({"state": list(self.states)} if self.settings.has_states else {})
        if self.settings.has_pools:
            return axes | {"unmarked": by_period}
        axes.setdefault("growth", groups | {"interval": list(self.timetable.labels[:-1])})
        return axes | {"N_gross": groups, "entries": by_period}

    @property
    def _period(self) -> str:
        """The steps' dimension in the draws."""
        return "period" if self.timetable.is_robust else "occasion"

    def _outcome_axes(self, parameter: Parameter) -> dict[str, list]:
        if parameter.acts == "entry":
            return {self._period: list(self.timetable.labels)}
        names = ("from", "to") if parameter.acts == "transition" else (parameter.axis,)
        return {name: list(parameter.outcomes) for name in names}

    def _steps_of(self, grid: Grid) -> np.ndarray:
        if self.in_periods and grid.parameter.acts == "capture":
            return self.in_periods.occasions
        return np.arange(self.steps)

    @property
    def _bases(self) -> dict[str, np.ndarray]:
        return {name: basis for name, basis in super()._bases.items() if name != "entry"}

    def _reported(self, typical: Values) -> dict[str, np.ndarray]:
        grids = {name: self.grids[name] for name in self.predictors}
        return {name: x.shown.predictor.at(typical)[x.thinning] for name, x in grids.items()}

    def _extended(self, rate_map: RateMap, typical: Values) -> OpenRateMap:
        psi, conversion = self.grids.get("psi"), rate_map.conversion
        lengths = self.timetable.lengths(1.0 if conversion is None else self.typical_interval)
        measured_on = tuple(
            (name, tuple(grid.measured_on(self._steps_of(grid)).tolist()))
            for name, grid in self.grids.items()
            if self.in_periods and self.variables.walks
        )
        return OpenRateMap(
            **vars(rate_map),
            off_grid=tuple(
                OffGrid.build(self.predictors[name], term, typical)
                for name in rate_map.bases
                for term in self.predictors[name].off_grid
            ),
            moves=psi.moves.cells if psi and psi.moves else None,
            typical={name: predictor.at(typical) for name, predictor in self.predictors.items()},
            lengths=lengths if (lengths != 1).any() else None,
            spans=Spans.build(self.timetable.lengths(self.move_interval))
            if self.scaled_moves
            else None,
            derived=tuple(labelled.report for labelled in self.reports.values()),
            process=self.chain.process,
            scaled=self.scaled_moves,
            measured_on=measured_on,
            has_entry=self.chain.has_entry,
            has_periods=self.timetable.is_robust,
            steps=self.steps,
            entry_by_time="entry" in self.predictors and "time" in self.grids["entry"].axes,
        )

    def _expected_sizes(self, name: str) -> np.ndarray:
        """A longer interval is expected to bring more entries."""
        return np.r_[1, self.timetable.gaps] if name == "entry" else super()._expected_sizes(name)

    @property
    def _usual_coords(self) -> dict[str, list]:
        states = {"state": list(self.states)} if self.settings.has_states else {}
        return super()._usual_coords | states

    @property
    def _settable(self) -> list[str]:
        """A simulation needs the shares of labels that a fit takes as given."""
        labels = *self.variables.given, self.settings.initial_age
        return [f"{name}_prob" for name in labels if name and name[0] != "_"]

    @property
    def _taken(self) -> list[str]:
        return [*self.reports, *_NAMES, *_DIMENSIONS]
