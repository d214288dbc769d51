"""What the variables of a model's formulas are, and the values that animals carry."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcr.data.tables.cells import fold
from jaxcr.errors import DataError, ModelError, listed, suggest, whole_number
from jaxcr.individuals.covariates import ClassMeans, JointNormal, RandomWalk, Spread, declare_shares
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.design_data import MIXTURE
from jaxcr.parameters.formula import Formula, parse_formula
from jaxcr.parameters.labels import levels_of, places_of
from jaxcr.parameters.settings import Settings
from jaxcr.parameters.space import Declaration


def matching(name: str, columns: Iterable[str]) -> str | None:
    """The column that a variable means. Case, spacing and a unit may differ, if only one fits."""
    columns = list(columns)
    found = [c for c in columns if c == name] or [c for c in columns if fold(c) == fold(name)]
    found = found or [c for c in columns if fold(re.sub(r"[(\[].*[)\]]$", "", c)) == fold(name)]
    if len(found) > 1:
        raise ModelError(f"{name} could be any of {listed(found)}. Rename all but one.")
    return found[0] if found else None


def check_clashes(factors: Iterable[str], names: Iterable[str]) -> None:
    clash = set(factors) & {*names, "chain", "draw"}
    if clash:
        raise ModelError(f"A column called {clash.pop()} would clash with the draws. Rename it.")


KINDS = ("normal", "lognormal", "categorical", "random-walk", "empirical")
_MOST_COPIES = 10  # Of one row, which is enough to show that a value recurs.


class Changing(NamedTuple):
    """A label that changes with the occasion. Its name with _ before it is that of a sequence."""

    levels: list[str]
    sequences: Int[np.ndarray, "sequences occasions"]


class Variables(NamedTuple):
    groups: list[str]  # Empty unless there are several.
    kinds: dict[str, str]  # Each individual covariate's distribution.
    labels: dict[str, list[str]]  # The levels of the categorical ones.
    by_occasion: dict[str, np.ndarray]
    independent: bool = False  # As in `Settings`.
    built_in: tuple[str, ...] = ()  # Those of `Settings.optional` that are.
    observed: Mapping[str, np.ndarray] = {}  # The values of the animals' numbers
    given: tuple[str, ...] = ()  # The last labels, which never have a distribution.
    changing: Mapping[str, Changing] = {}
    initial_age: str = ""  # The label that gives it.
    occurring: Mapping[str, np.ndarray] = {}  # As in `RandomEffects`

    @property
    def has_mixture(self) -> bool:
        return MIXTURE in self.built_in and MIXTURE in self.labels

    @property
    def recorded(self) -> list[str]:
        """The labels that may have a distribution, less a mixture's."""
        return [k for k in self.labels if k not in self.given and k not in self.built_in]

    @property
    def means(self) -> ClassMeans:
        if self.independent or not self.recorded:
            return ClassMeans(self.sizes)
        labels = tuple(name for name in self.labels if name not in self.given)
        return ClassMeans(self.sizes, labels, MIXTURE if self.has_mixture else "")

    @property
    def statics(self) -> JointNormal:
        """The numbers that are constant within an animal."""
        constant = "normal", "lognormal", "empirical"
        names = tuple(name for name, kind in self.kinds.items() if kind in constant)
        logged = tuple(self.kinds[name] == "lognormal" for name in names)
        return JointNormal(names, logged, self.means)

    @property
    def numbers(self) -> set[str]:
        """All that animals carry."""
        return {*self.statics.names, *self.walks}

    @property
    def random_walks(self) -> tuple[RandomWalk, ...]:
        return tuple(RandomWalk(name, self.means) for name in self.walks)

    @property
    def linked(self) -> bool:
        """Whether it has numbers whose distribution depends on labels."""
        return bool(self.means.labels and (self.statics.names or self.walks))

    @property
    def checkable(self) -> bool:
        """Whether its distribution assumes anything that the empirical one could check."""
        return bool(self.statics.names or len(self.labels) > 1) and not (
            self.walks or self.has_mixture
        )

    def typical(self, spreads: Mapping[str, Spread]) -> Values:
        """The numbers of the animal for which rates are reported."""
        means = np.array([[spreads[name].mean for name in self.statics.names]])
        return {name: spreads[name].mean for name in self.walks} | self.statics.named(means, np)

    def only(self, names: Collection[str]) -> "Variables":
        """With just these of the individual covariates."""
        return self._replace(
            kinds={name: kind for name, kind in self.kinds.items() if name in names},
            labels={name: levels for name, levels in self.labels.items() if name in names},
        )

    def class_of(self, label_index: np.ndarray) -> np.ndarray:
        """The place among the classes, from (..., 1 + labels) places: the group's, then labels'."""
        return np.ravel_multi_index(tuple(np.moveaxis(label_index, -1, 0)), self.sizes)

    @property
    def walks(self) -> tuple[str, ...]:
        return tuple(name for name, kind in self.kinds.items() if kind == "random-walk")

    @property
    def class_axes(self) -> dict[str, list]:
        return ({"group": self.groups} if self.groups else {}) | self.labels

    @property
    def sizes(self) -> tuple[int, ...]:
        """Of the columns of `Carried.label_index`."""
        return max(len(self.groups), 1), *map(len, self.labels.values())

    def declare(self, spreads: Mapping[str, Spread]) -> list[Declaration]:
        """The parameters of the covariates' distributions."""
        groups = (len(self.groups),) if self.groups else ()
        return [
            *self.statics.declare(spreads, groups),
            *(d for walk in self.random_walks for d in walk.declare(spreads[walk.name], groups)),
            *(declare_shares(name, len(levels), groups) for name, levels in self.labels.items()),
        ]

    def dims(self) -> dict[str, tuple[str, ...]]:
        """Of those parameters in the draws, and of N."""
        group = ("group",) if self.groups else ()
        dims = {f"{name}_mean": group for name in (*self.statics.names, *self.walks)}
        dims |= {dim.removesuffix("_level"): (dim,) for dim in self.coords()}
        return dims | {f"{name}_prob": (*group, name) for name in self.labels} | {"N_group": group}

    def coords(self) -> dict[str, list]:
        """The labels along the differences between levels. The first level is their baseline."""
        return {
            f"{name}_by_{label}_level": self.labels[label][1:]
            for name in (*self.statics.names, *self.walks)
            for label in self.means.labels
            if label != self.means.hidden
        }

    def occasion_levels(self, times: np.ndarray) -> dict[str, list]:
        labelled = {name: x[times] for name, x in self.by_occasion.items() if x.dtype == object}
        return {name: levels_of(values) for name, values in labelled.items()}

    def on_occasions(self, name: str, times: np.ndarray, occasions: Sequence) -> np.ndarray:
        """An occasion covariate at `times`: numbers, or places among `occasion_levels`."""
        values = self.by_occasion[name][times]
        missing = pd.isna(values)
        if missing.any():
            when = occasions[times[np.argmax(missing)]]
            raise DataError(f"{name} is missing on occasion {when}. Give a value for it.")
        return places_of(values, levels_of(values)) if values.dtype == object else values


class Carried(NamedTuple):
    """The covariates of each row of animals."""

    label_index: Int[np.ndarray, "rows 1+labels"]  # The group, then each label; -1 if missing
    statics: Float[
        np.ndarray, "rows covariates"
    ]  # On the scale on which they are normal; NaN if missing
    walks: Float[np.ndarray, "rows covariates occasions"]  # Likewise

    def spreads(
        self, variables: Variables, counts: np.ndarray, interval: float = 1.0
    ) -> dict[str, Spread]:
        spreads = {}
        for k, name in enumerate(variables.statics.names):
            spreads[name] = Spread(*_mean_and_sd(self.statics[:, k], counts))
        for k, name in enumerate(variables.walks):
            mean, sd = _mean_and_sd(self.walks[:, k], counts[:, None])
            spreads[name] = Spread(mean, sd, interval)
        return spreads

    def numbers(self, variables: Variables, counts: np.ndarray) -> dict[str, np.ndarray]:
        """The values of each number that is constant within an animal, or in an occasion."""
        copies = np.minimum(counts, _MOST_COPIES).astype(int)
        statics = variables.statics.named(np.repeat(self.statics, copies, axis=0), np)
        return statics | {k: x for k, x in variables.by_occasion.items() if x.dtype == float}

    def filled(self, variables: Variables, spreads: Mapping[str, Spread]) -> Values:
        """One rough number for each row and covariate, in the user's units."""
        means = np.array([spreads[name].mean for name in variables.statics.names])
        numbers = variables.statics.named(np.where(np.isnan(self.statics), means, self.statics), np)
        for k, name in enumerate(variables.walks):
            measured = np.ma.masked_invalid(self.walks[:, k])
            numbers[name] = measured.mean(axis=1).filled(spreads[name].mean)
        return numbers


def mixture_levels(settings: Settings) -> list[str]:
    if settings.empirical:
        raise ModelError("A mixture needs covariates with distributions, and not empirical ones.")
    return [str(k + 1) for k in range(settings.mixtures)]


def checked_mixtures(given: object, formulas: Sequence[Formula]) -> int:
    """Check the argument `mixtures=`."""
    if given is None:
        return 2
    if not any(MIXTURE in formula.variables for formula in formulas):
        raise ModelError(f"mixtures= needs {MIXTURE} in a formula, as in p='~ {MIXTURE}'.")
    return whole_number("mixtures", given, 2, 6)


def checked_groups(settings: Settings, variables: Variables) -> Variables:
    if "group" in settings.names and not variables.groups:
        text = settings.names["group"].text
        raise ModelError(f"{text!r} uses group, but the animals are not in groups.")
    return variables


def _mean_and_sd(values: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    known = ~np.isnan(values)
    weights = np.broadcast_to(counts, values.shape)[known]
    mean = np.average(values[known], weights=weights)
    return mean, np.sqrt(np.average((values[known] - mean) ** 2, weights=weights))


def check_kinds(given: Mapping[str, str], variables: Sequence[str], kinds: Sequence[str]) -> None:
    """Check the argument `covariates=`."""
    for name, kind in given.items():
        if name not in variables:
            hint = suggest(name, variables)
            raise ModelError(f"covariates= names {name!r}, which is not in the formula. {hint}")
        if kind not in kinds:
            raise ModelError(f"{kind!r} is no distribution for {name}. {suggest(kind, kinds)}")
        if "empirical" in given.values() and kind not in ("empirical", "categorical"):
            raise ModelError(
                f"{name} cannot be {kind} while another covariate is empirical: they may go "
                "together, so all are empirical or none is."
            )


def independent_in_format_1(version: int, formulas: Sequence[str | None]) -> dict[str, bool]:
    """Then, a number had the same mean at every level of a label. That takes two variables.

    Any name may be a column's: `age` is built into `CJS`, but is a covariate in `Closed`.
    """
    names = {name for text in formulas if text for name in parse_formula(text).variables}
    return {"independent_covariates": True} if version == 1 and len(names) > 1 else {}
