"""From the parameters, on the scale of their priors, to tables by cell."""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.hmm.derived import Report
from jaxcr.hmm.process import Process, Rate, sole_survival
from jaxcr.hmm.recruitment import entry_shares, waiting_chances
from jaxcr.hmm.shares import Shares, matrices
from jaxcr.hmm.spans import Spans
from jaxcr.hmm.timescale import Conversion
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.links import CERTAIN, from_link
from jaxcr.parameters.matrix import Monomial, linear_predictor
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.priors import Fixed
from jaxcr.parameters.random_effects import RandomEffects
from jaxcr.parameters.terms import Coefficients

KNOWN_ENTRY = "_entry"
"""Among the places: 1 at the step on which an animal enters, or has entered at the latest."""
REMOVED, UNMARKED = "_removed", "_unmarked"
"""Among the places: the share of each catch that was not released, and p's cell for the unmarked.
Among the logits, the first is that share of the population."""
OWN_LENGTHS = "_lengths"
"""Among the places, and then the logits: the lengths of steps that are not the study's."""


class Resolved(NamedTuple):
    """One value of the parameters."""

    vectors: Values  # The coefficients of each formula that has any.
    shares: Values  # Of the choices, psi and entry, where the model has them.
    values: Values  # The rest: the random effects' sd, and the covariates' distributions.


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

    def effects(self, vector: Array, places: Values, xp: ModuleType) -> Array:
        return xp.append(vector[slice(*self.columns)], 0)[places[self.name]]


@pytree
class OpenPredictors:
    coefficients: dict[str, Coefficients]
    bases: Mapping[str, Array]  # (cells, monomials, columns), for each rate and any formula of psi
    off_grid: tuple[OffGrid, ...]
    moves: Array | None  # `Moves.cells`, if psi has a formula.
    typical: Mapping[str, Array]  # (*grid, columns): the design for an animal with typical numbers
    reported: Mapping[str, Array]  # The same for the cells that are shown, where those are others.
    lengths: Array | None  # Of the steps, in the time of survival's formula; unless all are 1.
    conversion: Conversion | None  # Unless that time is the user's unit.
    spans: Spans | None  # The same in the time of the moves, if any is scaled.
    derived: tuple[Report, ...]
    process: Process = static()
    scaled: tuple[str, ...] = static()  # Those moves
    first_steps: tuple[int, ...] = static()  # Of each period. Animals enter only then.
    shares: tuple[Shares, ...] = static()
    monomials: tuple[tuple[str, tuple[Monomial, ...]], ...] = static()  # Of each that has a basis
    has_entry: bool = static()
    steps: int = static()
    entry_by_time: bool = static()

    @property
    def rates(self) -> tuple[Rate, ...]:
        return self.process.rates

    @property
    def enters_by_period(self) -> bool:
        """Whether a robust design follows the unmarked from when they enter."""
        return len(self.first_steps) < self.steps and any(
            own.name == "entry" for own in self.shares
        )

    @property
    def survival(self) -> str:
        return sole_survival(self.rates)

    @property
    def recruitment(self) -> str:
        """The name of the recruits per animal, if entry follows from them."""
        return next((rate.name for rate in self.rates if rate.kind == "recruitment"), "")

    @property
    def sources(self) -> list[str]:
        parts: list[Coefficients | Shares] = [*self.coefficients.values(), *self.shares]
        return [name for own in parts for name in own.sources]

    def resolve(self, values: Values) -> Resolved:
        vectors = {name: coefficients(values) for name, coefficients in self.coefficients.items()}
        shares = {own.name: own(values) for own in self.shares}
        others = {name: x for name, x in values.items() if name not in self.sources}
        return self.completed(Resolved(vectors, shares, others))

    def completed(self, resolved: Resolved, xp: ModuleType = jnp) -> Resolved:
        """With the shares of psi and entry, if they follow from coefficients.

        Entry's give the log of the entries in a unit of time, over the animals present at first.
        """
        if self.moves is not None:
            psi = matrices(self.shown_logits("psi", resolved), self.moves, xp)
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
        self, resolved: Resolved, places: Values, numbers: Values | None, xp: ModuleType = jnp
    ) -> Values:
        """Each rate's logit and the shares of psi and entry, by step, for animals in these cells.

        Args:
            places: As `Grid.places` gives them, for each parameter.
            numbers: The animals' own, as `Individuals.numbers` gives them. With None the animals
                are typical.
        """
        linked, on_occasions = {}, [rate.name for rate in self.rates if rate.is_on_occasions]
        for name, monomials in self.monomials:
            if numbers is None:
                linked[name] = self._typical_logits(name, resolved, places, xp)
                continue
            # An interval has the values of the occasion on which it starts.
            lag = int(name not in on_occasions)
            own = {k: _by_step(x, lag, xp) if x.ndim == 3 else x for k, x in numbers.items()}
            slopes = self.slopes(name, resolved, places, xp)
            linked[name] = linear_predictor(slopes, monomials, own, xp)
        psi = resolved.shares.get("psi")
        if self.moves is not None:
            each = matrices(xp.moveaxis(linked["psi"], 1, -1), self.moves, xp)
            linked["psi"] = xp.moveaxis(each, (-2, -1), (1, 2))
        elif psi is not None:
            each = xp.asarray(psi).reshape(-1, *psi.shape[-2:])[places["psi"][:, 0]]
            linked["psi"] = xp.moveaxis(each, 1, -1)[..., None]
        for choice in (own for own in self.process.choices if own.name in resolved.shares):
            table = xp.asarray(resolved.shares[choice.name]).reshape(-1, len(choice.labels))
            linked[choice.name] = xp.moveaxis(table[places[choice.name][:, 0]], -1, 1)[..., None]
        if OWN_LENGTHS in places:
            linked[OWN_LENGTHS] = places[OWN_LENGTHS][..., None]
        entry = resolved.shares.get("entry")
        if entry is not None:
            shares = xp.asarray(entry).reshape(-1, len(self.first_steps))[places["entry"][0, 0]]
            if self.enters_by_period:
                shares = shares @ np.eye(self.steps)[list(self.first_steps)]
            linked["entry"] = shares.T[:, None, :, None]
        elif self.has_entry and not self.recruitment:
            linked["entry"] = xp.asarray(places[KNOWN_ENTRY], float)[..., None]
        if REMOVED in places:
            unmarked = {k: x for k, x in places.items() if k != REMOVED} | {"p": places[UNMARKED]}
            p = from_link("logit", self.linked(resolved, unmarked, numbers, xp)["p"], xp)
            linked[REMOVED] = places[REMOVED][..., None] * p
        return linked

    def slopes(self, name: str, resolved: Resolved, places: Values, xp: ModuleType = jnp) -> Array:
        """(steps, states, releases, 1, monomials): of a rate's logit, in the animals' numbers."""
        vector, at = resolved.vectors[name], places[name]
        slopes = xp.asarray(self.bases[name] @ vector)[at]
        for own in (own for own in self.off_grid if own.parameter == name):
            first = np.arange(slopes.shape[-1]) == 0
            carried = first if own.carrier is None else xp.asarray(own.carrier)[at]
            slopes = slopes + own.effects(vector, places, xp)[..., None] * carried
        return slopes[..., None, :]

    def _typical_logits(
        self, name: str, resolved: Resolved, places: Values, xp: ModuleType
    ) -> Array:
        vector, at = resolved.vectors[name], places[name]
        logits = xp.ravel(self.typical[name] @ vector)[at]
        for own in (own for own in self.off_grid if own.parameter == name):
            carried = 1 if own.typical is None else xp.asarray(own.typical)[at]
            logits = logits + own.effects(vector, places, xp) * carried
        return logits[..., None]

    def chances(self, linked: Values, sampled: Array, xp: ModuleType = jnp) -> Values:
        """What a `Process` is given at each step. `sampled` is (steps, releases or 1)."""
        shares = "psi", *(choice.name for choice in self.process.choices)
        chances: Values = {name: linked[name] for name in shares if name in linked}
        # A window of the study's steps has its own lengths, unless all are equally long.
        lengths = None if self.lengths is None else self.lengths[: len(sampled), None, None, None]
        lengths = linked.get(OWN_LENGTHS, lengths)
        is_sampled = sampled[:, None, :, None]
        for rate in (rate for rate in self.rates if rate.kind != "recruitment"):
            chances |= chance_of(rate, linked[rate.name], lengths, is_sampled, xp)
        if self.spans and "psi" in self.scaled:
            chances["psi"] = self.spans.power(chances["psi"], xp)
        if self.spans and set(self.process.scalable) & set(self.scaled):
            chances |= self.process.over(chances, self.spans, xp)
        for name in self.process.needs:
            holds = is_sampled if name == "sampled" else lengths > 0  # type: ignore[operator]
            chances |= {name: 1.0 * holds, f"1 - {name}": 1.0 - holds}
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
        for rate in (rate for rate in self.rates if rate.kind == "move"):
            chances |= chance_of(rate, linked[rate.name], None, np.ones(()), xp)
        within_reach = next(iter(self.process.entering(chances).values()))
        return xp.sum(linked[REMOVED] * within_reach, axis=1, keepdims=True)

    def shown_logits(self, name: str, resolved: Resolved) -> Array:
        return self.reported.get(name, self.typical[name]) @ resolved.vectors[name]

    def chance(self, name: str, logits: Array, xp: ModuleType = jnp) -> Array:
        """A rate from the logits of its formula. Survival is per unit of time."""
        chances = from_link("log" if name == self.recruitment else "logit", logits, xp)
        if name != self.survival or self.conversion is None:
            return chances
        return chances ** (1 / self.conversion.interval)

    def shown(self, resolved: Resolved, fixed: Fixed) -> Values:
        shown, vectors = resolved.shares | resolved.values, dict(resolved.vectors)
        if self.conversion is not None:
            vectors[self.survival], slope = self.conversion.per_unit(vectors[self.survival])
            sd = f"{self.survival}_sd"
            if sd in shown:
                shown[sd] = shown[sd] * slope
        for name, coefficients in self.coefficients.items():
            free_terms = coefficients.by_term(vectors[name])
            shown |= free_terms
            if name not in ("entry", "psi") and free_terms:
                shown[name] = self.chance(name, self.shown_logits(name, resolved))
        for report in self.derived:
            if not set(report.rates) <= set(fixed):
                tables = (
                    self.chance(k, self.typical[k] @ resolved.vectors[k]) for k in report.rates
                )
                shown[report.name] = report(*tables)
        return {name: x for name, x in shown.items() if name not in fixed}


def chance_of(
    rate: Rate, logit: Array, length: Array | None, is_sampled: Array, xp: ModuleType
) -> Values:
    """A rate over a step of this length, and its complement, which keeps its own digits."""
    odds_against = xp.exp(-xp.clip(logit, -CERTAIN, CERTAIN))
    chance = 1 / (1 + odds_against)
    complement = odds_against * chance
    if rate.kind == "survival" and length is not None:
        log_chance = -xp.log1p(odds_against) * length
        chance, complement = xp.exp(log_chance), -xp.expm1(log_chance)
    if rate.kind == "capture":
        chance, complement = chance * is_sampled, xp.where(is_sampled, complement, 1)
    return {rate.name: chance, f"1 - {rate.name}": complement}


def _by_step(walk: Array, lag: int, xp: ModuleType) -> Array:
    """(steps, 1, releases, nodes) from (releases, occasions, nodes)."""
    return xp.roll(walk.swapaxes(0, 1), lag, axis=0)[:, None]
