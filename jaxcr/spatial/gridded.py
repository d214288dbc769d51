"""The spatial model with its centres summed over cells: a `Marginal`."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Float

from jaxcr.contracts.empirical import Empirical
from jaxcr.contracts.likelihood import log_unseen
from jaxcr.contracts.population import discrepancy, finite_or_impossible
from jaxcr.inference.device import Program
from jaxcr.inference.transfers import BULKY
from jaxcr.parameters.abundance import drawn_totals
from jaxcr.parameters.arrays import Array, Values, hosted, pytree
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.space import Space
from jaxcr.spatial import rule
from jaxcr.spatial.animals import Candidates
from jaxcr.spatial.detection import Rates
from jaxcr.spatial.likelihood import Core, SpatialStudy
from jaxcr.spatial.patches import Patch
from jaxcr.spatial.presence import Presence
from jaxcr.spatial.rule import EvenCells, Fineness, Focus, SeenCells

_LEVELS, _MOST_REFINED = 7, 200_000_000
_SAMPLE = 48  # The positions by which a rule is focused.
_MOST_RANGE = 5  # Of a profile's sigma, from the narrowest for which cells are laid out.
_SIGMA_IN_SPREADS = {"HN": 1.15, "EX": 0.7, "HR": 0.8}  # Before anything better is known.
_CHAIN_WORK = 3  # Of a step of the forward algorithm, with its share of the census.


class Plan(NamedTuple):
    """What a rule was made from."""

    study: SpatialStudy
    level: int
    positions: np.ndarray | None
    focus: Focus
    candidates: Candidates
    seen: list[Patch]
    even: list[Patch]
    finer: "list[Gridded]"  # The next rule, once it has been built


class Terms(NamedTuple):
    """Masses are shares of their group's."""

    log_seen: Float[Array, "rows nodes"]  # The density of each row's record, profile and centre
    found: Float[Array, "patches profiles nodes"]  # The mass that is seen, were all of that profile
    chances: Float[Array, "groups profiles"]  # Its sum
    presence: Presence  # As any removals have left it.


@pytree
class Gridded:
    core: Core
    seen: SeenCells
    even: EvenCells
    plan: Plan = hosted()

    tolerance = 0.02

    @classmethod
    def build(
        cls, study: SpatialStudy, level: int = 0, positions: np.ndarray | None = None
    ) -> "Gridded":
        """With nodes that suit these positions, or else the movements that were seen."""
        core, candidates = Core.build(study, rule.hermite_nodes(level))
        positions = None if positions is None else _thinned(positions)
        focus = _guessed(study, core) if positions is None else _focus(core, positions)
        fineness = Fineness.at(level, study.layout.settings.curve, focus, study.seen.total)
        seen, seen_patches = rule.seen_cells(study, candidates, core.animals, focus, fineness)
        even, even_patches = rule.even_cells(study, candidates, focus, fineness)
        plan = Plan(study, level, positions, focus, candidates, seen_patches, even_patches, [])
        seen, even = jax.tree.map(_shared, (seen, even))
        return cls(core, seen, even, plan)

    @property
    def space(self) -> Space:
        return self.core.space

    @property
    def rule(self) -> str:
        plan = self.plan
        cells = sum(np.count_nonzero(patch.areas) for patch in plan.even)
        return f"{len(plan.seen[0].areas):,} cells about each animal, and {cells:,} for the unseen"

    @property
    def work(self) -> int:
        animals, seen, even = self.core.animals, self.seen, self.even
        steps = animals.was_seen.shape[1]
        visits = steps * (_CHAIN_WORK if steps > 1 else 1)
        of_a_node = len(animals.profiles) * visits + 2 * animals.catch_rows.size
        of_seen = of_a_node * seen.log_masses.log_areas.shape[1] + seen.log_masses.work
        of_seen += sum(part.work for part in seen.sums[:3] if part is not None)
        of_even = even.log_masses.log_areas.size * visits + even.hazards.work
        of_even = of_even * even.profiles.shape[1] + even.log_masses.work
        of_habitat = self.core.rate_map.habitats.size // 16
        return of_seen + of_even + of_habitat + self.core.abundance.work

    @property
    def log_omitted(self) -> float:
        seen = self.plan.study.seen
        log_jacobians = -np.nan_to_num(seen.carried.statics) @ seen.variables.statics.logged
        return self.core.abundance.log_omitted + float(np.sum(log_jacobians))

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        values, log_density = self.space.constrain(position)
        log_animals, log_p = self._integrals(*self.core.resolve(values))
        log_density += self.core.animals.weights @ log_animals
        return finite_or_impossible(log_density + self.core.abundance.log_summed(log_p)), log_p

    def log_likelihood(self, values: Values) -> Array:
        core = self.core
        log_animals, log_p = self._integrals(*core.resolve(values))
        return core.animals.weights @ log_animals + log_unseen(values, core.abundance.seen, log_p)

    def log_records(self, values: Values) -> Array:
        return self._integrals(*self.core.resolve(values))[0]

    def values(self, position: Array) -> Values:
        core = self.core
        rates, log_shares = core.resolve(self.space.constrain(position)[0])

        def shares() -> Array:
            return self.unseen_shares(log_shares, self.terms(rates, log_shares).chances)[0]

        def integrals(presence: Presence) -> tuple[Array, Array]:
            weighted = replace(self, core=replace(core, presence=presence))
            terms = weighted.terms(rates, log_shares)
            log_animals = core.animals.by_animal(logsumexp(terms.log_seen, axis=1))
            return core.animals.weights @ log_animals, shares() @ terms.chances[0]

        presence = (
            self.terms(rates, log_shares).presence
            if core.presence.lost is not None
            else core.presence
        )
        return core.values(position) | presence.census(rates, shares, integrals)

    def complete(self, random: Random, summary: Array) -> Values:
        return drawn_totals(self.core.abundance, random, summary)

    def discrepancy(self, errors: Array, summary: Array, finer_summary: Array) -> float:
        return discrepancy(self.core.abundance.seen, errors, summary, finer_summary)

    def focused(self, positions: np.ndarray) -> "Gridded":
        plan = self.plan
        return self if self._suits(positions) else self.build(plan.study, plan.level, positions)

    def refined(self, positions: np.ndarray | None = None) -> "Gridded | None":
        study, level, own, *_, finer = self.plan
        # If no animal moved, sigma may be as small as any cell, and the fit warns of that.
        levels = _LEVELS if study.layout.data._moved else 2
        stored = sum(leaf.size for leaf in jax.tree.leaves((self.seen, self.even)))
        if level + 1 >= levels or (level and stored > _MOST_REFINED):
            return None
        if not finer or not (positions is None or finer[0]._suits(positions)):
            is_kept = positions is None or self._suits(positions)
            finer[:] = [self.build(study, level + 1, own if is_kept else positions)]
        return finer[0]

    def _suits(self, positions: np.ndarray) -> bool:
        plan = self.plan
        return plan.positions is not None and plan.focus.suits(
            _focus(self.core, _thinned(positions))
        )

    def as_empirical(self) -> Empirical:
        """For a study whose covariates are."""
        core = self.core
        assert core.strata is not None
        groups = np.asarray(core.strata) // len(core.unseen)
        return Empirical.build(self, np.asarray(core.abundance.seen), groups)

    def terms(self, rates: Rates, log_shares: Array) -> Terms:
        core, even, animals = self.core, self.even, self.core.animals
        log_masses, count = core.log_masses(rates), len(core.unseen)
        (patches, profiles), visits = even.profiles.shape, animals.was_seen.shape[1]
        hazards = even.hazards(
            rates.hazard, jnp.repeat(even.profiles, visits, axis=0), count, is_positive=True
        )
        hazards = hazards.reshape(patches, visits, profiles, -1).swapaxes(1, 2)
        hazards = hazards.reshape(patches * profiles, visits, -1)
        shares = jnp.exp(even.log_masses(rates) - log_masses[even.groups, None])
        masses = even.weights[..., None] * shares[:, None]
        cells = rates, even.profiles.ravel(), hazards
        presence = core.presence.depleted(*cells, masses.reshape(len(hazards), -1))
        found = masses * presence.chance_seen(*cells).reshape(patches, profiles, -1)
        # By products, since a GPU would make a scattered sum of a stack in no fixed order.
        by_profile = jnp.sum(
            found.sum(-1)[..., None] * jax.nn.one_hot(even.profiles, count), axis=1
        )
        sums = jax.nn.one_hot(even.groups, len(log_masses)).T @ by_profile

        log_seen = replace(core, presence=presence).log_rows(rates, self.seen.sums)
        log_rows = log_shares[animals.profiles] - log_masses[animals.groups]
        return Terms(
            log_seen + self.seen.log_masses(rates) + log_rows[:, None], found, sums, presence
        )

    def unseen_shares(self, log_shares: Array, chances: Array) -> Float[Array, "#groups profiles"]:
        """Each profile's share of its group; if they are empirical, by Horvitz and Thompson."""
        core = self.core
        if core.strata is None:
            return core.unseen * jnp.exp(jnp.where(core.unseen > 0, log_shares, 0))[None]
        sizes = core.abundance.seen / chances.ravel()[core.strata]
        sizes = jnp.zeros(chances.size).at[core.strata].add(sizes).reshape(chances.shape)
        return sizes / sizes.sum(axis=1, keepdims=True)

    def _integrals(self, rates: Rates, log_shares: Array) -> tuple[Array, Array]:
        """Each seen animal's log density; and the log chance of being seen, by group or stratum."""
        core = self.core
        log_seen, _, chances, _ = self.terms(rates, log_shares)
        if core.strata is None:
            chances = jnp.sum(chances * self.unseen_shares(log_shares, chances), axis=1)
        else:
            chances = chances.ravel()[core.strata]
        return core.animals.by_animal(logsumexp(log_seen, axis=1)), jnp.minimum(jnp.log(chances), 0)


def _thinned(positions: np.ndarray) -> np.ndarray:
    return np.asarray(positions, float)[np.linspace(0, len(positions) - 1, _SAMPLE).astype(int)]


def _guessed(study: SpatialStudy, core: Core) -> Focus:
    layout = study.layout
    sigmas = np.full(len(core.unseen), layout.spread * _SIGMA_IN_SPREADS[layout.settings.curve])
    return Focus(0.85 * sigmas, 1.3 * sigmas)


def _focus(core: Core, positions: np.ndarray) -> Focus:
    work = len(positions) * core.rate_map.bases["sigma"].size
    *ranges, baselines = map(np.asarray, Program(_ranges, core, work=work)(positions))
    least, most, z, log_shares = ranges
    narrow = np.exp(np.quantile(least, 0.05, axis=0).clip(-50, 50))
    wide = np.exp(np.quantile(most, 0.95, axis=0).clip(-50, 50))
    middle = np.exp(np.median(least, axis=0).clip(-50, 50))
    narrow = np.maximum(narrow, np.minimum(wide, _MOST_RANGE * middle) / _MOST_RANGE)
    # A number's outermost nodes are too rare to deserve the cells that their sigma would ask for.
    log_shares = np.where(np.asarray(core.unseen) > 0, np.median(log_shares, axis=0), np.nan)
    is_rare = log_shares < np.nanmax(log_shares) - 5
    narrow[is_rare] = np.maximum(narrow[is_rare], narrow[~is_rare].min())
    least_z, most_z = np.quantile(z, [0.05, 0.95])
    return Focus(narrow, np.maximum(wide, narrow), baselines, float(least_z), float(most_z))


def _ranges(core: Core, positions: Array) -> tuple[Array, ...]:
    """At each position: each profile's least log sigma and its greatest, z, and the log shares.

    Last comes the geometric mean of each hazard at distance 0.
    """

    def at(position: Array) -> tuple[Array, ...]:
        rates, log_shares = core.resolve(core.space.constrain(position)[0])
        cases = np.arange(rates.slopes["sigma"].shape[1])
        profiles = np.arange(len(log_shares))[:, None]
        log_sigma = rates.linear("sigma", profiles, cases)
        log_baselines = rates.log_hazard(profiles, cases, jnp.zeros(()))
        z = jnp.array(Focus._field_defaults["most_z"]) if rates.z is None else rates.z
        return log_sigma.min(axis=1), log_sigma.max(axis=1), z, log_shares, log_baselines

    *ranges, log_baselines = jax.vmap(at)(positions)
    return *ranges, jnp.exp(log_baselines.mean(axis=0))


def _shared(leaf: np.ndarray) -> Array:
    """A bulky array is put on the device once, for every program to share."""
    with jax.enable_x64(True):
        return jax.device_put(leaf) if leaf.size > BULKY else leaf
