"""The parameters of any model with formulas, under one study's design.

A family gives each `Parameter` its design data. All the rest is the same for every family: the
priors, the map to the rates, the names in the draws, predictions, and the truths of simulations.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from types import ModuleType
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcr.contracts.likelihood import Likelihood, Parameters
from jaxcr.contracts.model import Response, Truth
from jaxcr.individuals.covariates import Spread, check_defined, declare_effect
from jaxcr.individuals.truths import checked_truth, truths_from_priors
from jaxcr.individuals.variables import Variables, check_clashes
from jaxcr.parameters import timescale
from jaxcr.parameters.arrays import ByValue, Values
from jaxcr.parameters.parameter import sole_survival
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.rate_map import RateMap, Resolved
from jaxcr.parameters.settings import Settings
from jaxcr.parameters.shares import Shares
from jaxcr.parameters.space import Declaration, check_names
from jaxcr.parameters.terms import Coefficients, Scaling

AnyMap = TypeVar("AnyMap", bound=RateMap)
Draws = Mapping[str, np.ndarray]
"""Along one leading axis."""


@dataclass(frozen=True, eq=False)
class Layout(ABC, Generic[AnyMap]):
    settings: Settings
    variables: Variables

    may_be_certain: ClassVar[bool] = False  # Whether a chance may be fixed at 0 or 1.
    # Whether survival's formula is per unit of time, though its priors are for a typical interval.
    has_survival_per_unit: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for formula in self.settings.formulas.values():
            check_defined(formula, self.described.kinds)

    @classmethod
    def shared(cls, *fields: Any) -> Self:
        """One for all the data sets of a design, so that what follows from it is built once."""
        return cast(Self, _built(cls, ByValue(fields)))

    @property
    @abstractmethod
    def predictors(self) -> dict[str, Predictor]:
        """The parameters that have coefficients."""

    @property
    def shares(self) -> dict[str, Shares]:
        """Those that sum to 1, and are free in each cell."""
        return {}

    @property
    def others(self) -> list[Declaration]:
        """Those that have no formula, but for the covariates' distributions."""
        return list(map(declare_effect, self.settings.effects))

    @property
    def totals(self) -> list[str]:
        """The names of abundance."""
        return ["N", "N_group"] if self.variables.groups else ["N"]

    @property
    def held(self) -> dict[str, float]:
        """Coefficients that the family itself fixes."""
        return {}

    @cached_property
    def described(self) -> Variables:
        """With only the covariates whose distributions are part of the model."""
        return self.variables.only(()) if self.settings.empirical else self.variables

    @property
    def typical_interval(self) -> float:
        return 1.0

    @property
    def shown_axes(self) -> dict[str, dict[str, list]]:
        """Of each parameter in the draws."""
        return {name: dict(predictor.axes) for name, predictor in self.predictors.items()}

    def declare(
        self,
        scaling: Callable[[str], Scaling] | None = None,
        spreads: Mapping[str, Spread] | None = None,
        is_truth: bool = False,
    ) -> tuple[list[Declaration], AnyMap]:
        """All the parameters, and the map from them to the rates.

        Args:
            scaling, spreads: What the data say of each predictor, over a typical interval, and of
                each of the animals' numbers. A simulation has none.
            is_truth: Whether the fixed values are a truth, which is per unit of time.
        """
        priors, fixed = self.settings.priors, {**self.settings.fixed, **self.held}
        spreads = defaultdict(lambda: Spread(1.0, 1.0)) if spreads is None else spreads
        others = [*self.others, *self.described.declare(spreads)]
        self._check_names("The truth" if is_truth else "fixed=")
        converted = [] if is_truth else self._for_a_typical_interval
        declared, coefficients = [], {}
        for name, predictor in self.predictors.items():
            scaled = scaling(name) if scaling else predictor.unscaled
            timing = self.typical_interval, name in converted, self.has_survival_per_unit
            predictor, level = timescale.timed(predictor, scaled.level, *timing)
            sources, coefficients[name] = predictor.declare(
                scaled._replace(level=level), priors, fixed
            )
            may_end = {name} if self.may_be_certain else ()
            declared += [x._replace(ends=x.ends or x.name in may_end) for x in sources]
        for name, shares in self.shares.items():
            declared += shares.declare(priors, fixed, self._expected_sizes(name))
        typical = self.variables.typical(spreads)
        conversion = self._convert(coefficients, converted, typical)
        rate_map = RateMap(
            coefficients=coefficients,
            bases=self._bases,
            reported=self._reported(typical),
            conversion=conversion,
            parameters=tuple(predictor.parameter for predictor in self.predictors.values()),
            monomials=tuple((name, self.predictors[name].monomials) for name in self._bases),
            shares=tuple(self.shares.values()),
        )
        return [*declared, *others], self._extended(rate_map, typical)

    @cached_property
    def names(self) -> list[str]:
        """All that take a prior or a value."""
        others = [*self.others, *self.described.declare(defaultdict(lambda: Spread(1.0, 1.0)))]
        names = [
            name for x in self.predictors.values() for name in x.names if name not in self.held
        ]
        names += [name for shares in self.shares.values() for name in shares.names]
        return [*self.totals, *names, *(declared.name for declared in others), *self._settable]

    @cached_property
    def is_scaled(self) -> bool:
        """Whether the data have any say in the priors, beyond which classes of animal they hold."""
        return bool(self.variables.numbers) or any(
            predictor.penalised or any(map(predictor.design.is_number, predictor.design.columns))
            for predictor in self.predictors.values()
        )

    @cached_property
    def labelled(self) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
        """The trailing dimensions of each name in the draws, and the labels along each.

        A dimension whose labels differ from its usual ones takes the name of its parameter too.
        """
        dims, coords = self.variables.dims(), self._usual_coords
        for name, axes in self.shown_axes.items():
            axes = {k if coords.get(k, x) == x else f"{name}_{k}": x for k, x in axes.items()}
            dims[name], coords = tuple(axes), coords | axes
        for predictor in self.predictors.values():
            for name, labels in predictor.labels.items():
                if labels is not None:
                    dims[name], coords[f"{name}_level"] = (f"{name}_level",), labels
        return dims, coords

    def for_likelihood(self, rate_map: AnyMap, target: Likelihood | None = None) -> Parameters:
        def as_modelled(values: Values) -> Values:
            """On a copy, since JAX remembers the precision in which it has used an array."""
            return self.as_modelled(jax.tree.map(np.array, rate_map), values, xp=jnp)

        named = list(self.predictors.values()), list(self.shares)
        return Parameters(*named, as_modelled, target, self, rate_map)

    def as_modelled(
        self, rate_map: AnyMap, values: Values, lead: tuple[int, ...] = (), xp: ModuleType = np
    ) -> Values:
        """Values that users see, with survival's coefficients on the scale of its formula."""
        if rate_map.conversion is None:
            return values
        name, sd = rate_map.survival, f"{rate_map.survival}_sd"
        per_unit = self.predictors[name].vector(values, lead, xp)
        vector, slope = rate_map.conversion.per_interval(per_unit, xp=xp)
        spread = {sd: values[sd] * slope} if sd in values else {}
        return values | rate_map.coefficients[name].by_term(vector) | spread

    def resolved(self, rate_map: AnyMap, values: Values) -> Resolved:
        """From values under the names that users see, on the host."""
        values = self.as_modelled(rate_map, values)
        vectors = {name: predictor.vector(values) for name, predictor in self.predictors.items()}
        shares = {name: values[name] for name in self.shares}
        return rate_map.completed(Resolved(vectors, shares, values), np)

    def sources(self, rate_map: AnyMap, fixed: Values, draws: Values) -> Values:
        """What the priors are placed on, from draws along one leading axis."""
        count = len(next(iter(draws.values())))
        modelled = self.as_modelled(rate_map, fixed | draws, (count,))
        found = {name: modelled[name] for name in draws}
        known = {name: np.broadcast_to(x, (count, *np.shape(x))) for name, x in fixed.items()}
        for name, predictor in self.predictors.items():
            found |= predictor.sources(rate_map.coefficients[name], known | found, count)
        for name in self.shares.keys() & draws.keys():
            found |= self.shares[name].parts(draws[name])
        return found

    def linear_prediction(
        self, rate_map: AnyMap, name: str, draws: Draws, new: pd.DataFrame
    ) -> Float[np.ndarray, "draws rows"]:
        """On the scale of the parameter's link."""
        count, values = len(next(iter(draws.values()))), {**self.settings.fixed, **self.held}
        values = self.as_modelled(rate_map, {**values, **draws}, (count,))
        return self.predictors[name].predicted(values, new, count)

    def predicted(
        self, rate_map: AnyMap, name: str, draws: Draws, new: pd.DataFrame
    ) -> Float[np.ndarray, "draws rows"]:
        linear = self.linear_prediction(rate_map, name, draws, new)
        return np.asarray(rate_map.real_scale(name, linear, np))

    def responses(self, rate_map: AnyMap) -> list[Response]:
        return [
            Response(predictor, name, partial(self.predicted, rate_map, name))
            for name, predictor in self.predictors.items()
            if not predictor.parameter.sums_to_one
        ]

    def true_values(self, *needed: str) -> tuple[Values, AnyMap]:
        """The fixed values, checked as the truth of a simulation, which must have `needed` too."""
        truth: Truth = {**self.settings.fixed, **self.held}
        for predictor in self.predictors.values():
            truth = predictor.as_truth(dict(truth))
        declared, rate_map = self.declare(is_truth=True)
        return checked_truth(truth, declared, *needed), rate_map

    def with_effects(self, values: Values, rng: np.random.Generator) -> Values:
        """A truth, with the effects of one simulated study where it gives only their sd."""
        for predictor in self.predictors.values():
            values = predictor.with_effects(values, rng)
        return values

    def truths(
        self, count: int, rng: np.random.Generator, more: Sequence[Declaration] = ()
    ) -> list[dict]:
        """Drawn from the priors, with those of `more` parameters."""
        declared, rate_map = self.declare()
        given = self.settings.priors, {**self.settings.fixed, **self.held}
        maps = rate_map.coefficients.values()
        drawn = truths_from_priors([*declared, *more], maps, *given, count, rng, bool(self.totals))
        name, sd = rate_map.survival, f"{rate_map.survival}_sd"
        for truth in drawn:
            truth |= {name: shares(truth, np) for name, shares in self.shares.items()}
            if rate_map.conversion is not None:
                per_interval = self.predictors[name].vector(truth)
                vector, slope = map(np.asarray, rate_map.conversion.per_unit(per_interval))
                truth |= rate_map.coefficients[name].by_term(vector)
                truth |= {sd: truth[sd] * slope} if sd in truth else {}
        return [
            {name: x for name, x in truth.items() if name[0] != "_" and name not in self.held}
            for truth in drawn
        ]

    @property
    def _bases(self) -> dict[str, Float[np.ndarray, "*cells monomials columns"]]:
        """As the likelihood looks them up."""
        return {name: predictor.basis for name, predictor in self.predictors.items()}

    def _reported(self, typical: Values) -> dict[str, Float[np.ndarray, "*grid columns"]]:
        """For an animal with these numbers."""
        return {name: predictor.at(typical) for name, predictor in self.predictors.items()}

    def _extended(self, rate_map: RateMap, typical: Values) -> AnyMap:
        """With whatever else the family's likelihood needs."""
        return cast(AnyMap, rate_map)

    def _expected_sizes(self, name: str) -> np.ndarray:
        """Of the entries in a row of these shares, beside one another."""
        return np.ones(self.shares[name].shape[-1])

    @property
    def _usual_coords(self) -> dict[str, list]:
        return self.variables.class_axes | self.variables.coords()

    @property
    def _settable(self) -> Sequence[str]:
        """Further names that take a prior or a value."""
        return []

    @property
    def _taken(self) -> Sequence[str]:
        """Further names in the draws, which no factor may have."""
        return []

    def _check_names(self, role: str) -> None:
        names = self.names
        for predictor in self.predictors.values():
            predictor.fixed_effects.check_settable(self.settings.given)
        self._check_given(names, role)
        factors = {name for predictor in self.predictors.values() for name in predictor.axes}
        factors &= self.settings.names.keys() - {*self.settings.built_in, *self.variables.built_in}
        factors |= self.variables.labels.keys()
        check_clashes(factors, [*names, *self.settings.formulas, *self._taken])

    def _check_given(self, names: list[str], role: str) -> None:
        check_names("priors=", self.settings.priors, names)
        check_names(role, self.settings.fixed, names)

    @property
    def _for_a_typical_interval(self) -> list[str]:
        """Survival and recruitment, unless the user has set them per unit of time."""
        survival = sole_survival(predictor.parameter for predictor in self.predictors.values())
        return [
            name
            for name, predictor in self.predictors.items()
            if (name == survival or predictor.parameter.is_recruitment)
            and self.typical_interval != 1
            and not timescale.is_per_unit(predictor, self.settings.priors, self.settings.fixed)
        ]

    def _convert(
        self, coefficients: dict[str, Coefficients], names: list[str], typical: Values
    ) -> timescale.Conversion | None:
        """Make these coefficients per unit of time; or else give survival's conversion to that."""
        survival = sole_survival(predictor.parameter for predictor in self.predictors.values())
        kept = None
        for name in names:
            predictor, mean = self.predictors[name], None
            conversion = timescale.Conversion.build(
                predictor.fixed_effects, predictor.at(typical), self.typical_interval
            )
            if name == survival and not self.has_survival_per_unit:
                kept = conversion
                continue
            if name != survival:
                design, time = self._mean_design(survival, typical), self.typical_interval
                mean = timescale.MeanSurvival.build(
                    coefficients[survival], design, time if kept else 1.0
                )
            coefficients[name] = timescale.PerUnit.build(coefficients[name], conversion, mean)
        return kept

    def _mean_design(self, name: str, typical: Values) -> np.ndarray:
        """The rows over which a parameter is averaged."""
        return self.predictors[name].at(typical)


@lru_cache(maxsize=4)
def _built(kind: type[Layout], fields: ByValue) -> Layout:
    return kind(*fields.value)
