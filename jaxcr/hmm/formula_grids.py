"""The grid of each formula: the occasions, ages and states in which its parameter acts."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxcr.errors import ModelError, suggest
from jaxcr.hmm.design_data import Grid, SecondaryGrid
from jaxcr.hmm.given_labels import ages_meant
from jaxcr.hmm.moves import Moves, for_each_move
from jaxcr.hmm.process import Process
from jaxcr.hmm.settings import OpenSettings
from jaxcr.hmm.timetable import Timetable
from jaxcr.individuals.variables import Variables
from jaxcr.parameters.design_data import MIXTURE
from jaxcr.parameters.parameter import Parameter

_OLDEST = 200
_SINCE_MARKING = "age", "Age", "cohort", "Cohort", "transient"
_MOST_SHOWN_OF_THE_WATCHED = 400  # Daily records would give thousands of cells.


class _Ages(NamedTuple):
    levels: range  # Those at which an interval can start, in occasions
    is_capped: bool  # Whether the last holds all older animals too


@dataclass(frozen=True)
class FormulaGrids:
    """`oldest` is the greatest age that any animal reaches, in occasions, if that is known."""

    settings: OpenSettings
    process: Process
    occasions: tuple[int, ...]
    timetable: Timetable
    sampled: Bool[np.ndarray, " occasions"]
    variables: Variables
    oldest: int | None

    @property
    def states(self) -> tuple[str, ...]:
        """Those of the first block, which are the levels of `state` in a formula."""
        return next(iter(self.process.states.values()))

    def of(self, parameter: Parameter) -> Grid:
        steps = np.arange(len(self.timetable.labels))
        if not parameter.sums_to_one:
            on = self._on_occasions if parameter.is_on_occasions else self._on_intervals
            return on(parameter)
        if parameter.acts == "entry":
            grid = self._grid(Grid, parameter)(times=steps[1:], lag=0)
            if len(grid.predictor.monomials) > 1:
                raise ModelError(
                    f"In {grid.formula.text!r}, an animal's covariate must be a label."
                )
            return grid
        if parameter.is_on_occasions:
            grid = self._grid(Grid, parameter)(times=steps, lag=0, first_occasions=self._firsts)
        else:
            grid = self._on_intervals(parameter)
        if has_a_coefficient_per_cell(grid):
            return grid
        if parameter.acts == "transition":
            moves = Moves(self.states, self.allowed_moves)
            return replace(grid, formula=for_each_move(grid.formula), moves=moves)
        raise ModelError(
            f"The formula for {grid.name} lists the labels by which its shares differ, as "
            f"'~ time * sex' does; not {grid.formula.text!r}."
        )

    @cached_property
    def allowed_moves(self) -> Bool[np.ndarray, "from to"]:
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

    @cached_property
    def initial_ages(self) -> np.ndarray | None:
        """In occasions, for each level of their label."""
        if not self.variables.initial_age:
            return None
        settings, names = self.settings, self.settings.names
        if not {"age", "Age"} & set(names):
            raise ModelError("initial_age= changes only age and Age, but no formula has either.")
        if "Age" in names and not self.timetable.is_even and not settings.age_in_occasions:
            raise ModelError(
                "With uneven intervals and initial_age=, Age must count occasions: give "
                "age_in_occasions=True, or keep each skipped occasion as an unsampled one."
            )
        ages = ages_meant(self.variables.labels[self.variables.initial_age])
        if ages.dtype == float and not settings.age_in_occasions:
            ages = ages / self.timetable.typical_gap
        if not np.allclose(ages, ages.round(), atol=0.1) or ages.max() > _OLDEST:
            raise ModelError(
                f"Each initial age must be a whole number of intervals, up to {_OLDEST}. It is in "
                "the unit of intervals=, or in occasions if age_in_occasions=True."
            )
        return ages.round().astype(int)

    def ages_at_marking(self, label_index: np.ndarray) -> np.ndarray:
        """For each row of `Carried.label_index`. They are 0 unless the user has named a column."""
        if self.initial_ages is None:
            return np.zeros(len(label_index), dtype=int)
        column = 1 + list(self.variables.labels).index(self.variables.initial_age)
        return self.initial_ages[label_index[:, column]]

    @property
    def _last_move(self) -> int:
        """One past the last interval whose moves a later capture can show."""
        if self.settings.fieldwork.has_fates:
            return int(np.flatnonzero(self.sampled).max())
        return len(self.timetable.gaps)

    @property
    def _firsts(self) -> np.ndarray | None:
        return self.timetable.first_occasions if self.timetable.is_robust else None

    def _on_intervals(self, parameter: Parameter) -> Grid:
        end = len(self.timetable.gaps) if parameter.acts == "interval" else self._last_move
        times = np.arange(parameter.first, end)
        grid = self._by_age(parameter)(times=times, lag=1, ages=self._ages.levels)
        if not self.timetable.is_robust:
            return grid
        self._refuse({"b", "B"} & set(self.variables.built_in), grid.name, "Only p can.")
        by_occasion = self.variables.by_occasion.items()
        starts = {name: x[self.timetable.last_occasions] for name, x in by_occasion}
        variables = self.variables._replace(by_occasion=starts)
        return replace(grid, variables=variables, first_occasions=self._firsts)

    def _on_occasions(self, rate: Parameter) -> Grid:
        """No capture on the first occasion is modelled, unless animals are counted."""
        if rate.acts == "start":
            in_time = {"time", "Time", *self.variables.by_occasion}
            in_time |= set(self.variables.built_in) - {MIXTURE}
            self._refuse(in_time, rate.name, "It is for the first period alone.")
            return self._grid(Grid, rate)(times=np.arange(1), lag=0)
        at_marking = rate.acts == "marking"
        is_modelled = np.arange(len(self.sampled)) > 0
        is_modelled |= self.settings.models_first_records or at_marking
        times = np.flatnonzero(self.sampled & is_modelled)
        if self.timetable.is_robust:
            by_age = {"age", "Age", *self.variables.built_in} & {*_SINCE_MARKING}
            self._refuse(by_age, rate.name, "That would tell the marked from the unmarked.")
            grid = self._grid(SecondaryGrid, rate)(
                times=times, lag=0, secondary=self.settings.secondary
            )
            clock = self.timetable.clock[self.timetable.periods]
            states = self.states if self.settings.has_states else ()
            return replace(grid, occasions=self.occasions, clock=clock, states=states)
        ages = self._ages.levels
        ages = range(ages.start + (not at_marking), ages.stop + 1) if ages else ages
        grid = self._by_age(rate)(times=times, lag=0, ages=ages)
        seen = len(self.states) - self.process.hidden_states
        return replace(grid, states=grid.states[:seen])

    def _grid(self, kind: type[Grid], parameter: Parameter) -> partial[Grid]:
        settings = self.settings
        return partial(
            kind,
            *(parameter, settings.formulas[parameter.name], settings, self.variables),
            self.timetable.labels,
            clock=self.timetable.clock,
            most_shown=_MOST_SHOWN_OF_THE_WATCHED if settings.fieldwork.is_watched else np.inf,
        )

    def _by_age(self, parameter: Parameter) -> partial[Grid]:
        age_step = self.timetable.typical_gap if self.timetable.is_even else None
        return partial(
            self._grid(Grid, parameter),
            states=self.states if self.settings.has_states else (),
            age_step=1.0 if self.settings.age_in_occasions else age_step,
            capped=self._ages.is_capped,
            initial_ages=self.initial_ages,
        )

    @cached_property
    def _ages(self) -> _Ages:
        settings, intervals = self.settings, len(self.timetable.gaps)
        initial = np.zeros(1, int) if self.initial_ages is None else self.initial_ages
        youngest = 0 if settings.overall else int(initial.min())
        oldest = intervals + int(initial.max()) if self.oldest is None else self.oldest
        if settings.overall is not None:
            oldest = max(oldest, youngest + (settings.overall or intervals))
        reached = oldest - youngest
        count = min(settings.age_classes or reached, reached) if settings.has_ages else 0
        return _Ages(range(youngest, youngest + count), is_capped=count < reached)

    def _refuse(self, variables: set[str], name: str, reason: str) -> None:
        formula = self.settings.formulas[name]
        for variable in variables & set(formula.variables):
            raise ModelError(
                f"In this model {name} cannot use {variable}, as {formula.text!r} does. {reason}"
            )


def has_a_coefficient_per_cell(grid: Grid) -> bool:
    """Whether its formula is the full cross of its axes."""
    factors = set(grid.formula.variables) <= set(grid.axes)
    return (
        factors
        and grid.predictor.fixed_effects.cells is not None
        and len(grid.predictor.basis) == grid.predictor.basis.shape[-1]
    )
