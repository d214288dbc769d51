"""The likelihood of thousands of animals that each have their own numbers, and its gradient.

A panel holds animals that differ in nothing else, and is small enough to stay in a core's cache.
So a coefficient is looked up once for the whole panel, steps before its first marking are skipped,
and each animal costs one log. The gradient is made panel by panel along with the likelihood, so
memory does not grow with the study.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcr.hmm.chain import MarkovChain
from jaxcr.hmm.forward import ByBlock, first_belief, joint_step, safe_log, total_of
from jaxcr.hmm.layout import OpenLayout
from jaxcr.hmm.rates import OpenRateMap, chance_of
from jaxcr.hmm.releases import OpenRecords, has_ended
from jaxcr.parameters.arrays import Array, Values, distinct_rows, pytree, row_bucket
from jaxcr.parameters.matrix import Monomial, linear_predictor
from jaxcr.parameters.parameter import Parameter
from jaxcr.parameters.rate_map import Resolved

_WIDTHS = 32, 64, 128, 256, 512, 1024
_OVERHEAD = 50  # A step costs as much as so many more animals would.
_FEWEST = 400  # Animals, for panels to be worth their longer compilation.
_MOST_WASTE = 4  # The cost of an animal, with idle places and overheads, at which they still pay.
_DIGITS_A_STEP = 5  # More than a record's chance loses on average, anywhere that matters.


class Animals(NamedTuple):
    """A panel's records. Idle places have a count of 0."""

    events: Int[Array, "*panels steps width"]  # 0 for none
    marked: Int[Array, "*panels width"]  # The step; -1 if first captures are modelled
    last: Int[Array, "*panels width"]  # The last step on which it could be met
    counts: Float[Array, "*panels width"]
    numbers: Values  # Each is (*panels, width).


class Tables(NamedTuple):
    """What the parameters give a panel. Each array begins with (*panels, steps)."""

    chances: Values  # Those that all its animals share.
    slopes: Values  # Of each other rate's logit, with the monomials on the last axis.


class Rules(NamedTuple):
    chain: MarkovChain
    own_rates: tuple[tuple[Parameter, tuple[Monomial, ...]], ...]


class Steps(NamedTuple):
    """What else a panel's steps need."""

    begin: Int[Array, "*panels"]
    sampled: Bool[Array, "*panels steps"]
    lengths: Float[Array, "*panels steps"] | None


@pytree
class Panels:
    animals: Animals
    begin: Int[Array, " panels"]
    sampled: Bool[Array, "steps panels"]
    cells: Values  # `OpenLayout.index`, with panels for releases.

    @classmethod
    def build(cls, layout: OpenLayout, records: OpenRecords) -> "Panels | None":
        """None if there are too few animals, too few alike, or a panel's would differ in more."""
        psi = layout.predictors.get("psi")
        has_own_entry = any(rate.is_recruitment for rate in layout.chain.process.rates)
        has_own_moves = layout.scaled_moves or (psi and len(psi.monomials) > 1)
        if layout.in_periods or layout.responds or has_own_entry or has_own_moves:
            return None
        count, steps = records.histories.shape
        cohorts = records.cohorts
        kinds = distinct_rows(
            records.label_index, records.sampled, cohorts * layout.settings.by_age
        )[1]
        costs = [
            np.ceil(np.bincount(kinds) / width).sum() * (width + _OVERHEAD) for width in _WIDTHS
        ]
        if count < _FEWEST or min(costs) > _MOST_WASTE * count or layout.variables.walks:
            return None
        rows, is_used = _arranged(kinds, cohorts, _WIDTHS[np.argmin(costs)])
        marked = np.full(count, -1) if layout.chain.has_entry else cohorts
        last_seen = steps - 1 - np.argmax(records.histories[:, ::-1] > 0, axis=1)
        numbers = layout.variables.statics.named(records.statics[..., None], np)
        animals = Animals(
            events=records.histories[rows].swapaxes(1, 2).astype(np.int16),
            marked=marked[rows].astype(np.int16),
            last=np.where(has_ended(layout, records), last_seen, steps)[rows].astype(np.int16),
            counts=records.counts[rows] * is_used,
            numbers={name: x[rows, 0] for name, x in numbers.items()},
        )
        first = rows[:, 0]
        begin = np.where(is_used[:, 0], marked[first].clip(0), steps)
        cells = layout.index(records.label_index[first], cohorts[first])
        return cls(animals, begin, records.sampled[first].T, cells)

    @property
    def work(self) -> int:
        return self.animals.events.size

    def log_likelihood(
        self, chain: MarkovChain, rate_map: OpenRateMap, resolved: Resolved
    ) -> Array:
        pairs = ((rate, dict(rate_map.monomials)[rate.name]) for rate in rate_map.rates)
        rules = Rules(
            chain, tuple((rate, monomials) for rate, monomials in pairs if len(monomials) > 1)
        )
        slopes = {
            rate.name: rate_map.slopes_at(rate.name, resolved, self.cells)
            for rate, _ in rules.own_rates
        }
        chances = rate_map.chances(rate_map.linked(resolved, self.cells, None), self.sampled)
        chances = {k: x for k, x in chances.items() if k.removeprefix("1 - ") not in slopes}
        panels, steps = self.sampled.T.shape

        def by_panel(array: Array, axis: int) -> Array:
            """The panels go first, and leave an axis of one release."""
            array = jnp.moveaxis(array, axis, 0)
            return jnp.expand_dims(jnp.broadcast_to(array, (panels, *array.shape[1:])), axis)

        tables = Tables(
            {name: by_panel(x, -2) for name, x in chances.items()},
            {name: by_panel(x, -3) for name, x in slopes.items()},
        )
        lengths = rate_map.lengths
        lengths = None if lengths is None else jnp.broadcast_to(lengths, (panels, steps))
        return _summed(rules, tables, self.animals, Steps(self.begin, self.sampled.T, lengths))


def _arranged(kinds: np.ndarray, cohorts: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """(panels, width): the record in each place, earliest marked first; and whether it counts."""
    order, sizes = np.lexsort([cohorts, kinds]), np.bincount(kinds)
    panels = -(-sizes // width)
    shifts = width * (np.cumsum(panels) - panels) - (np.cumsum(sizes) - sizes)
    index = np.full(width * row_bucket(panels.sum(), least=1, costly=8), -1)
    index[np.arange(len(order)) + shifts[kinds[order]]] = np.arange(len(order))
    return order[np.maximum.accumulate(index)].reshape(-1, width), index.reshape(-1, width) >= 0


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _summed(rules: Rules, tables: Tables, animals: Animals, steps: Steps) -> Array:
    def of_panel(panel: tuple[Tables, Animals, Steps]) -> Array:
        return _Sweep(rules, *panel).forwards()[0]

    return jax.lax.map(of_panel, (tables, animals, steps)).sum()


@_summed.defjvp
def _summed_and_change(rules: Rules, given: tuple, changes: tuple) -> tuple[Array, Array]:
    def of_panel(panel: tuple[Tables, Animals, Steps]) -> tuple[Array, Tables]:
        sweep = _Sweep(rules, *panel)
        log_likelihood, total, beliefs = sweep.forwards()
        return log_likelihood, sweep.backwards(total, beliefs)

    log_likelihoods, gradient = jax.lax.map(of_panel, given)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(changes[0]), strict=True)
    return log_likelihoods.sum(), jnp.array(
        [jnp.sum(slope * change) for slope, change in pairs]
    ).sum()


class _Sweep(NamedTuple):
    """One panel. A belief is the chance of each state and of the record so far, times a scale."""

    rules: Rules
    tables: Tables
    animals: Animals
    steps: Steps

    def forwards(self) -> tuple[Array, Array, ByBlock]:
        """The log likelihood; the sum of each last belief; and the beliefs before each step."""
        count, width = self.animals.events.shape

        def step(t: Array, carried: tuple) -> tuple:
            belief, boosts, before = carried
            before = _with(before, t, belief)
            boosts += self._is_faint(belief)
            return self._step(t, _at(self.tables, t), belief), boosts, before

        belief = first_belief(self.rules.chain, (1, width), jnp)
        before = jax.tree.map(lambda x: jnp.zeros((count, *x.shape)), belief)
        carried = belief, jnp.zeros((1, width)), before
        belief, boosts, before = jax.lax.fori_loop(self.steps.begin, count, step, carried)
        total = total_of(belief)
        logs = safe_log(total) - boosts * np.log(self._boost)
        return logs[0] @ self.animals.counts, total, before

    def backwards(self, total: Array, before: ByBlock) -> Tables:
        """The log likelihood's gradient in the tables."""
        count = len(self.animals.events)

        def step(back: Array, carried: tuple) -> tuple:
            slope, gradient = carried
            t = count - 1 - back
            pull = jax.vjp(partial(self._step, t), _at(self.tables, t), _at(before, t))[1]
            in_tables, slope = pull(slope)
            return slope, _with(gradient, t, in_tables)

        in_total = self.animals.counts / (total + 1 / self._boost**3)
        slope = jax.tree.map(lambda x: jnp.broadcast_to(in_total, x.shape[1:]), before)
        carried = slope, jax.tree.map(jnp.zeros_like, self.tables)
        return jax.lax.fori_loop(0, count - self.steps.begin, step, carried)[1]

    def _step(self, t: Array, tables: Tables, belief: ByBlock) -> ByBlock:
        animals, chances = self.animals, dict(tables.chances)
        length = None if self.steps.lengths is None else self.steps.lengths[t]
        for rate, monomials in self.rules.own_rates:
            logit = linear_predictor(tables.slopes[rate.name], monomials, animals.numbers, jnp)
            chances |= chance_of(rate, logit, length, self.steps.sampled[t], jnp)
        scale = jnp.where(self._is_faint(belief), self._boost, 1)
        belief = {name: x * scale for name, x in belief.items()}
        later = joint_step(
            self.rules.chain, belief, chances, animals.events[t], t == animals.marked
        )
        is_followed = (animals.marked <= t) & (t <= animals.last)
        return {name: jnp.where(is_followed, later[name], x) for name, x in belief.items()}

    @property
    def _boost(self) -> float:
        """The factor by which a faint belief is raised."""
        return float(np.finfo(self.animals.counts.dtype).tiny) ** -0.25

    def _is_faint(self, belief: ByBlock) -> Any:
        """Never, if records are too short to underflow."""
        if len(self.animals.events) * _DIGITS_A_STEP < 3 * np.log10(self._boost):
            return False
        return total_of(belief) < 1 / self._boost


def _at(arrays: Any, t: Array) -> Any:
    return jax.tree.map(lambda array: jax.lax.dynamic_index_in_dim(array, t, 0, False), arrays)


def _with(arrays: Any, t: Array, rows: Any) -> Any:
    return jax.tree.map(partial(jax.lax.dynamic_update_index_in_dim, index=t, axis=0), arrays, rows)
