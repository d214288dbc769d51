"""From an open model's tables by cell to the chances that its process is given at each step."""

from collections.abc import Mapping
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.hmm.combinators import entry_shares, waiting_chances
from jaxcr.hmm.derived import Report
from jaxcr.hmm.moves import Spans, matrices
from jaxcr.hmm.process import Process
from jaxcr.hmm.secondary_occasions import log_missed_in_periods
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.links import CERTAIN, from_link
from jaxcr.parameters.parameter import Parameter
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.priors import Fixed
from jaxcr.parameters.random_effects import RandomEffects
from jaxcr.parameters.rate_map import RateMap, Resolved

KNOWN_ENTRY = "_entry"
"""In an index: 1 at the step on which an animal enters, or has entered at the latest."""
REMOVED, UNMARKED = "_removed", "_unmarked "
"""In an index: the share of each occasion's catch that was not released; and a prefix to p's cells
for the unmarked then. Among the logits, the first is that share of each step's population."""


@pytree
class OffGrid:
    """A random effect of a label. It is looked up animal by animal, and has no cells."""

    carrier: Float[Array, "cells monomials"] | None  # What it multiplies, unless that is 1,
    typical: Float[Array, " cells"] | None  # and the same for an animal with typical numbers.
    name: str = static()
    parameter: str = static()
    columns: tuple[int, int] = static()

    @classmethod
    def build(cls, predictor: Predictor, term: RandomEffects, typical: Values) -> "OffGrid":
        carrier, named = (
            predictor.carrier(term),
            (term.name, predictor.name, (term.start, term.end - 1)),
        )
        if (carrier[:, 0] == 1).all() and not carrier[:, 1:].any():
            return cls(None, None, *named)
        return cls(carrier, carrier @ predictor.features(typical, 1)[0], *named)

    def effects(self, vector: Array, index: Values, xp: ModuleType) -> Array:
        return xp.append(vector[slice(*self.columns)], 0)[index[self.name]]


@pytree
class OpenRateMap(RateMap):
    off_grid: tuple[OffGrid, ...]
    moves: Array | None  # `Moves.cells`, if psi has a formula.
    typical: Mapping[str, Array]  # (*grid, columns): the design for an animal with typical numbers
    lengths: Array | None  # Of the steps, in the time of survival's formula; unless all are 1.
    spans: Spans | None  # The same in the time of the moves, if any is scaled.
    derived: tuple[Report, ...]
    process: Process = static()
    scaled: tuple[str, ...] = static()  # Those moves
    # In periods, the occasion on which each parameter takes a covariate that changes.
    measured_on: tuple[tuple[str, tuple[int, ...]], ...] = static()
    has_entry: bool = static()
    has_periods: bool = static()  # If so, p's first axis is the kinds of `InPeriods`.
    steps: int = static()
    entry_by_time: bool = static()

    @property
    def rates(self) -> tuple[Parameter, ...]:
        return self.process.rates

    @property
    def enters_by_period(self) -> bool:
        """Whether a robust design follows the unmarked from when they enter."""
        return self.has_periods and any(shares.name == "entry" for shares in self.shares)

    @property
    def recruitment(self) -> str:
        """The name of the recruits per animal, if entry follows from them."""
        return next((rate.name for rate in self.rates if rate.is_recruitment), "")

    def completed(self, resolved: Resolved, xp: ModuleType = jnp) -> Resolved:
        """With the shares of psi and entry, if they follow from coefficients.

        Entry's give the log of the entries in a unit of time, over the animals present at first.
        """
        if self.moves is not None:
            psi = matrices(self.reported["psi"] @ resolved.vectors["psi"], self.moves, xp)
            resolved = resolved._replace(shares=resolved.shares | {"psi": psi})
        if "entry" not in resolved.vectors:
            return resolved
        rates = xp.exp(xp.minimum(self.typical["entry"] @ resolved.vectors["entry"], 60))
        later = (rates if self.entry_by_time else rates[..., None]) * self.gaps(xp)
        ratios = xp.concatenate([xp.ones_like(later[..., :1]), later], axis=-1)
        entry = ratios / ratios.sum(axis=-1, keepdims=True)
        return resolved._replace(shares=resolved.shares | {"entry": entry})

    def gaps(self, xp: ModuleType = jnp) -> Array:
        """The lengths of the steps after the first, in the user's unit."""
        lengths = xp.ones(self.steps) if self.lengths is None else self.lengths
        return lengths[1:] * (1 if self.conversion is None else self.conversion.interval)

    def linked(
        self, resolved: Resolved, index: Values, numbers: Values | None, xp: ModuleType = jnp
    ) -> Values:
        """Each rate's logit, and the shares, by step, for animals in these cells.

        Args:
            index: As `OpenLayout.index` gives it.
            numbers: The animals' own, as `Individuals.numbers` gives them. With None the animals
                are typical.
        """
        linked = {name: self._logits(name, resolved, index, numbers, xp) for name in self.bases}
        if self.moves is not None:
            psi = matrices(xp.moveaxis(linked["psi"], 1, -1), self.moves, xp)
            linked["psi"] = xp.moveaxis(psi, (-2, -1), (1, 2))
        for name in sorted(resolved.shares.keys() - linked.keys() - {"entry"}):
            shares = xp.asarray(resolved.shares[name])
            table = shares.reshape(-1, *shares.shape[-2 if name == "psi" else -1 :])
            linked[name] = xp.moveaxis(table[index[name][:, 0]], 1, -1)[..., None]
        if "entry" in resolved.shares:
            table = xp.asarray(resolved.shares["entry"]).reshape(-1, self.steps)
            linked["entry"] = table[index["entry"][0, 0]].T[:, None, :, None]
        elif self.has_entry and not self.recruitment:
            linked["entry"] = xp.asarray(index[KNOWN_ENTRY], float)[..., None]
        if REMOVED in index:
            unmarked = {k.removeprefix(UNMARKED): x for k, x in index.items() if UNMARKED in k}
            p = from_link("logit", self._logits("p", resolved, unmarked, numbers, xp), xp)
            left = 1 - index[REMOVED][..., None] * p
            linked[REMOVED] = 1 - left.reshape(self.steps, -1, *left.shape[1:]).prod(axis=1)
        return linked

    def slopes_at(
        self, name: str, resolved: Resolved, index: Values, xp: ModuleType = jnp
    ) -> Array:
        """(steps, states, releases, 1, monomials): of a rate's logit, in the animals' numbers."""
        vector, cells = resolved.vectors[name], index[name]
        slopes = xp.asarray(self.slopes(name, resolved.vectors))[cells]
        for term in (term for term in self.off_grid if term.parameter == name):
            first = np.arange(slopes.shape[-1]) == 0
            carried = first if term.carrier is None else xp.asarray(term.carrier)[cells]
            slopes = slopes + term.effects(vector, index, xp)[..., None] * carried
        return slopes[..., None, :]

    def _logits(
        self, name: str, resolved: Resolved, index: Values, numbers: Values | None, xp: ModuleType
    ) -> Array:
        if numbers is not None:
            now = {k: self._by_step(name, x, xp) if x.ndim == 3 else x for k, x in numbers.items()}
            return self.linear(name, self.slopes_at(name, resolved, index, xp), now, xp)
        vector, cells = resolved.vectors[name], index[name]
        logits = xp.ravel(self.typical[name] @ vector)[cells]
        for term in (term for term in self.off_grid if term.parameter == name):
            carried = 1 if term.typical is None else xp.asarray(term.typical)[cells]
            logits = logits + term.effects(vector, index, xp) * carried
        return logits[..., None]

    def _by_step(self, name: str, walk: Array, xp: ModuleType) -> Array:
        """(steps, 1, releases, nodes) from (releases, occasions, nodes).

        An interval has the values of the occasion on which it starts.
        """
        if self.measured_on:
            return walk.swapaxes(0, 1)[np.array(dict(self.measured_on)[name]), None]
        lag = not any(rate.name == name and rate.is_on_occasions for rate in self.rates)
        return xp.roll(walk.swapaxes(0, 1), int(lag), axis=0)[:, None]

    def chances(self, linked: Values, trials: Array, xp: ModuleType = jnp) -> Values:
        """What a `Process` is given at each step. `trials` is as in `OpenLayout`."""
        shares = (parameter.name for parameter in self.process.parameters if parameter.sums_to_one)
        chances: Values = {name: linked[name] for name in shares if name in linked}
        # A window of the study's steps has its own lengths, unless all are equally long.
        steps = self.steps if self.has_periods else len(trials)
        lengths = None if self.lengths is None else self.lengths[:steps, None, None, None]
        is_sampled = trials[:, None, :, None]
        for rate in (rate for rate in self.rates if not rate.is_recruitment):
            if self.has_periods and rate.acts == "capture":
                log_missed = log_missed_in_periods(linked[rate.name], trials, steps, xp)
                chances |= {
                    rate.name: -xp.expm1(log_missed),
                    f"1 - {rate.name}": xp.exp(log_missed),
                }
            else:
                chances |= chance_of(rate, linked[rate.name], lengths, is_sampled, xp)
        if self.spans and "psi" in self.scaled:
            chances["psi"] = self.spans.power(chances["psi"], xp)
        if self.spans and set(self.process.scalable) & set(self.scaled):
            chances |= self.process.over(chances, self.spans, xp)
        if self.process.needs_sampled:
            chances |= {"sampled": 1.0 * is_sampled, "1 - sampled": 1.0 - is_sampled}
        if not self.has_entry:
            return chances
        return chances | waiting_chances(self.entries(linked, xp), xp)

    def entries(self, linked: Values, xp: ModuleType = jnp) -> Array:
        """The share that enters at each step."""
        if not self.recruitment:
            return linked["entry"]
        typical = 1 if self.conversion is None else self.conversion.interval
        log_phi = -xp.logaddexp(0, -linked[self.survival][1:]) / typical
        gaps = self.gaps(xp)[:, None, None, None]
        removed = self._removed(linked, xp)[:-1] if REMOVED in linked else 0.0
        return entry_shares(log_phi, linked[self.recruitment][1:], gaps, xp, removed)

    def _removed(self, linked: Values, xp: ModuleType) -> Array:
        """The share of the population, of which as much is within reach as of those that enter."""
        chances = dict(linked)
        for rate in (rate for rate in self.rates if rate.acts == "move"):
            chances |= chance_of(rate, linked[rate.name], None, np.ones(()), xp)
        within_reach = next(iter(self.process.entering(chances).values()))
        return xp.sum(linked[REMOVED] * within_reach, axis=1, keepdims=True)

    def shown(self, resolved: Resolved, fixed: Fixed) -> Values:
        shown = super().shown(resolved, fixed)
        for report in (report for report in self.derived if not set(report.rates) <= set(fixed)):
            linear = {name: self.typical[name] @ resolved.vectors[name] for name in report.rates}
            shown[report.name] = report(*(self.real_scale(k, x) for k, x in linear.items()))
        return shown


def chance_of(
    rate: Parameter, logit: Array, length: Array | None, is_sampled: Array, xp: ModuleType
) -> Values:
    """A rate over a step of this length, and its complement, which keeps its own digits."""
    odds_against = xp.exp(-xp.clip(logit, -CERTAIN, CERTAIN))
    chance = 1 / (1 + odds_against)
    complement = odds_against * chance
    if rate.is_survival and length is not None:
        log_chance = -xp.log1p(odds_against) * length
        chance, complement = xp.exp(log_chance), -xp.expm1(log_chance)
    if rate.acts == "capture":
        chance, complement = chance * is_sampled, xp.where(is_sampled, complement, 1)
    return {rate.name: chance, f"1 - {rate.name}": complement}
