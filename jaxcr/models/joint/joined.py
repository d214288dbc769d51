"""The parts of a joint model, each bound to its data as if alone, and put in one space."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxcr.contracts import offered
from jaxcr.contracts.assessment import Assessment
from jaxcr.contracts.model import Bound, Model
from jaxcr.errors import ModelError, listed, suggest
from jaxcr.models.joint.counts import Counts
from jaxcr.models.joint.density import Multiplied, Names, Part, shift_of
from jaxcr.models.joint.dynamics import EXCESS
from jaxcr.models.joint.pooling import Pool, is_about, prefixed
from jaxcr.models.joint.tables import Lent
from jaxcr.parameters.abundance import COUNTS
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.couplings import Centring
from jaxcr.parameters.rate_map import RateMap
from jaxcr.parameters.space import Declaration, Space, build_space

OF_THE_POPULATION = "N_t", "growth"
"""They take no prefix, if there is one part of `Counts`."""

_SHIFT_SD, _EXCESS_SD = 2.0, 0.5  # Of a conflict: on a rate's link, and in the log of growth


@dataclass(frozen=True, eq=False)
class Joined:
    models: Mapping[str, Model]
    data: Mapping[str, Any]
    bounds: Mapping[str, Bound]
    pool: Pool
    shared: tuple[str, ...]
    in_conflict: bool  # Whether each part may differ from the first in the level of what they share

    def __post_init__(self) -> None:
        for key in (key for key, bound in self.bounds.items() if bound.offers.marginal is None):
            raise ModelError(
                f"In {key}: {type(self.models[key]).__name__} cannot be a part, since it has no "
                "likelihood of continuous parameters in closed form."
            )

    @cached_property
    def parts(self) -> dict[str, Part]:
        return {key: self.part(key, bound.offers.marginal) for key, bound in self.bounds.items()}

    @property
    def populations(self) -> list[str]:
        return [key for key, model in self.models.items() if isinstance(model, Counts)]

    @cached_property
    def target(self) -> Multiplied:
        spaces = [self.pooled[0], *(self._own_space(part) for part in self.parts.values())]
        free = {parameter.name: parameter for space in spaces for parameter in space.free}
        fixed = {name: x for space in spaces for name, x in space.fixed.items()}
        couplings = {coupling.names: coupling for space in spaces for coupling in space.couplings}
        space = Space(tuple(free.values()), fixed, tuple(couplings.values()))
        return Multiplied(space, self.rate_map, tuple(self.parts.values()))

    @cached_property
    def pooled(self) -> tuple[Space, dict[str, str], RateMap]:
        """With the words for each prior. The parts give the guesses, and the effects' scales."""
        levels, informations = {}, dict.fromkeys(self.pool.owners, 0.0)
        for rate, owners in self.pool.owners.items():
            for key, name in owners.items():
                bound = self.bounds[key]
                own, space = offered(bound.parameters), offered(bound.offers.marginal).space
                vector = np.asarray(own.rate_map.coefficients[name](_guesses(space)))
                levels[rate] = float(np.median(own.layout.predictors[name].basis[:, 0] @ vector))
                centrings = (x for x in space.couplings if isinstance(x, Centring))
                each = (float(x.information.sum()) for x in centrings if is_about(name, x.sd))
                informations[rate] += max(each, default=0)
        return self.pool.layout.fitted(levels, informations)

    @property
    def rate_map(self) -> RateMap:
        return self.pooled[2]

    @cached_property
    def assessments(self) -> dict[str, Assessment]:
        return {key: model._assess(self.data.get(key)) for key, model in self.models.items()}

    @cached_property
    def labelled(self) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
        """As in `Layout`. A dimension with other labels than an earlier one takes a prefix too."""
        dims, coords = self.pool.layout.labelled
        for key in dict.fromkeys([*self.populations, *self.parts]):
            bound = self.bounds[key]
            for name, axes in self.parts[key].naming.joint(bound.dims).items():
                own = ((dim, bound.coords.get(dim, [])) for dim in axes)
                labels = {k if coords.get(k, x) == x else prefixed(key, k): x for k, x in own}
                dims, coords = dims | {name: tuple(labels)}, coords | labels
        return dims, coords

    def as_drawn(self, key: str, draws: Values) -> Values:
        """The joint model's draws, with any leading axes, as a fit of one part would name them."""
        part, layout, parameters = self.parts[key], self.pool.layout, self.bounds[key].parameters
        name, some = next((name, x) for name, x in draws.items() if name[0] != "_")
        lead = np.shape(some)[: np.ndim(some) - len(self.labelled[0].get(name, ()))]
        values, own = self.pooled[0].fixed | draws, part.naming.own(draws)
        for lent in (lent for lent in part.lent if not lent.link):
            name, rate_map = self.pool.owners[lent.rate][key], offered(parameters).rate_map
            vector = lent({lent.rate: layout.predictors[lent.rate].vector(values, lead)}, xp=np)
            own |= rate_map.coefficients[name].by_term(vector)
            if name in rate_map.reported and lent.rate in draws:
                linear = np.tensordot(vector, rate_map.reported[name], (-1, -1))
                own[name] = rate_map.real_scale(name, linear, np)
        return own

    def part(self, key: str, target: Any) -> Part:
        """Over any form of that part's density."""
        bound, lent, pooled = self.bounds[key], list(self.pool.lent[key]), set[str]()
        for rate, owners in self.pool.owners.items():
            if key in owners:
                own, name = offered(bound.parameters), owners[key]
                predictor, sources = (
                    own.layout.predictors[name],
                    own.rate_map.coefficients[name].sources,
                )
                pooled |= {name, *predictor.names, *predictor.labels, *sources}
            elif rate in self.shared and rate in bound.priors:  # It takes the rate itself.
                link = self.pool.layout.predictors[rate].link.name
                lent.append(Lent(self.rate_map.reported[rate], rate, rate, link))
        pooled |= {x.key for x in lent}
        kept = {*self._alike, *(OF_THE_POPULATION if self.populations == [key] else ())} - pooled
        may_differ = self.in_conflict and key not in self.populations
        raising = {
            x.rate: self._raising(key, x)
            for x in lent
            if may_differ and key != next(iter(self.pool.owners[x.rate]))
        }
        names = Names(key, frozenset(kept), frozenset(pooled))
        return Part(
            target, tuple(lent), raising, names, partial(self._positions, key, target.space)
        )

    def _positions(self, key: str, space: Space, draws: Values) -> np.ndarray:
        own, itemised = self.as_drawn(key, draws), self.assessments[key].itemised
        return space.positions(own | (itemised.sources(own) if itemised else {}))

    def _raising(self, key: str, lent: Lent) -> np.ndarray:
        if lent.link:
            return np.ones(())
        basis = offered(self.bounds[key].parameters).layout.predictors[lent.rate].basis
        ones = np.broadcast_to(np.arange(basis.shape[1]) == 0, basis.shape[:2])
        return np.linalg.lstsq(basis.reshape(-1, basis.shape[-1]), 1.0 * ones.ravel())[0]

    def _own_space(self, part: Part) -> Space:
        space, sds = part.target.space, dict.fromkeys(map(shift_of, part.raising), _SHIFT_SD)
        if self.in_conflict and part.naming.key in self.populations:
            sds[EXCESS] = _EXCESS_SD
        shifts = [
            Declaration(k, np.zeros(()), partial(dist.Normal, 0.0, x)) for k, x in sds.items()
        ]
        space = space.only(_guesses(space).keys() - part.naming.pooled)
        space = replace(space, free=space.free + build_space(shifts, {}, {})[0].free)
        return space.renamed(part.naming)

    @cached_property
    def _alike(self) -> set[str]:
        """The shared parameters that have no formula, such as a matrix of moves."""
        found: set[str] = set()
        for rate in self.shared:
            owners = self.pool.owners.get(rate, {})
            each = {key: _without_formula(rate, x, key in owners) for key, x in self.bounds.items()}
            having = [key for key in each if key in owners or each[key]]
            self._check_shared(rate, having)
            first, *others = owners or having
            for key in (key for key in others if each[key] != each[first]):
                ours, theirs = (listed(each[part].values()) for part in (first, key))
                raise ModelError(
                    f"The parts disagree about {rate}, in its prior or its cells: {ours} in "
                    f"{first}, but {theirs} in {key}."
                )
            found |= {*each[first], rate}
        return found

    def _check_shared(self, rate: str, having: list[str]) -> None:
        """One part is enough, if a population uses the rate too."""
        if rate in COUNTS:
            raise ModelError(f"{rate} cannot be shared, since each part has its own animals.")
        if not having:
            known = (name for x in self.bounds.values() for name in (*x.priors, *x.dims))
            raise ModelError(f"shared= names {rate!r}, which no part has. {suggest(rate, known)}")
        users = [key for key, lent in self.pool.lent.items() if any(x.rate == rate for x in lent)]
        if len({*having, *users}) == 1:
            raise ModelError(f"{rate} cannot be shared, since only {having[0]} has it.")


def _guesses(space: Space) -> Values:
    return space.fixed | {parameter.name: parameter.guess for parameter in space.free}


def _without_formula(rate: str, bound: Bound, has_formula: bool) -> dict[str, str]:
    """The parameters behind a rate, each with its prior and its cells in words.

    Beside a formula there may be one: the sd of the animals' own effects.
    """
    values = _guesses(offered(bound.offers.marginal).space)
    if has_formula:
        return {name: bound.priors[name] for name in [f"{rate}_sd"] if name in values}
    layout = bound.parameters and bound.parameters.layout
    sources = layout.shares[rate].sources if layout and rate in layout.shares else [rate]
    cells = "".join(f" by {listed(bound.coords[dim])}" for dim in bound.dims.get(rate, ()))
    return {k: f"{bound.priors.get(k, bound.priors[rate])}{cells}" for k in sources if k in values}
