"""Run independence Metropolis, whose proposals need no state.

They are weighed in one batch, by the program that found the mode. The chains then only choose among
them, so values are worked out last, and only for the proposals that were kept.
"""

from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcr.inference import traced_summary
from jaxcr.inference.accuracy import Probed, probes
from jaxcr.inference.chains import Ends, Schedule, Starts, Trace
from jaxcr.inference.density import Pointwise, Surface, values_at
from jaxcr.inference.device import Calls, in_lanes, map_batched
from jaxcr.inference.hardware import hardware
from jaxcr.inference.proposal.weights import Sample, weighed, weighed_from
from jaxcr.inference.traced_summary import Table
from jaxcr.parameters.abundance import LOG_P_SEEN
from jaxcr.parameters.arrays import Array, Values, pad
from jaxcr.parameters.randomness import HostRandom, Random
from jaxcr.samplers.independence import Independence, State

_STEPS = 1024  # In one scan on the host
_MOST_POINTS, _MOST_WORK = 2**12, 2**25  # Between two looks at the progress bar


class TracedRun(NamedTuple):
    """Chains that were run inside a program. The sample has a row for each step and chain."""

    sample: Sample
    held: Int[Array, "steps chains"]  # The row that each chain holds after each step
    values: Values
    table: Table
    probes: Array  # The positions at which the rule is to be checked,
    probed: Probed | None = None  # and what is found there.


def traced_run(
    sampler: Independence, density: Surface, starts: Starts, warmup: int, draws: int, random: Random
) -> TracedRun:
    """All that `IndependentChains` gives, and the summary."""
    target, chains, steps = sampler.target, len(starts.positions), warmup + draws
    proposed = weighed(density, sampler.proposal, random, steps * chains)
    sample = jax.tree.map(lambda *parts: jnp.concatenate(parts), _at_first(starts), proposed)
    rows = jnp.arange((1 + steps) * chains).reshape(-1, chains)
    later = _chosen(rows, sample.log_weights[rows], random.uniform((steps, chains)))
    held = jnp.vstack([rows[0], later])

    kept = held[-draws:].T
    points = sample.points[kept.ravel()]
    values = map_batched(target.values, points, target.work)
    values = {name: x.reshape(*kept.shape, *x.shape[1:]) for name, x in values.items()}
    values |= target.complete(random, sample.summaries[kept])
    shown = {k: x for k, x in values.items() if k != LOG_P_SEEN and not k.startswith("_")}
    has_table = shown and traced_summary.suits(draws) and points.dtype == np.float64
    table = traced_summary.table(shown) if has_table else {}
    return TracedRun(sample, held, values, table, probes(points, jnp))


class IndependentChains:
    """As `Chains`. The first rows of its sample are where the chains start."""

    def __init__(
        self,
        sampler: Independence,
        density: Surface,
        starts: Starts,
        warmup: int,
        schedule: Schedule,
        run: TracedRun | None = None,
    ) -> None:
        self._sampler, self._density, self._schedule = sampler, density, schedule
        self._warmup, self._run = warmup, run
        self._lanes = 1 if schedule.is_stacked else hardware().lanes
        self._valued, self._values = np.zeros(0, int), list[Values]()  # Some rows, and theirs
        if run is None:
            rows = np.arange(schedule.chains)
            first = Starts(*(array[rows % len(array)] for array in starts))
            self._sample, self._held = _at_first(first), rows[None]
        else:
            self._sample, self._held = run.sample, np.asarray(run.held)

    @cached_property
    def _streams(self) -> list[HostRandom]:
        """To propose, to accept and to complete. Being apart, none depends on a run's length."""
        return list(map(HostRandom, self._schedule.rng.spawn(3)))

    def rounded(self, draws: int) -> int:
        """With any more that are made already."""
        return max(draws, len(self._held) - 1 - self._warmup)

    def drawn(self, draws: int, progress: str = "") -> Calls[Trace]:
        """The first `draws` after the warm-up, without their values."""
        yield from ()
        if len(self._held) <= self._warmup + draws:
            self._run = None
            self._advance(self._warmup + draws, progress)
        held, (points, summaries, _) = self._held[self._warmup :][: 1 + draws].T, self._sample
        positions, rest = (np.asarray(x[held[:, 1:]], float) for x in (points, summaries))
        proposed = Sample(*(np.asarray(x[len(held) :], float) for x in self._sample))
        stats = {"acceptance": 1.0 * (np.diff(held) > 0)}
        return Trace({}, positions, rest, stats, proposed, self._run and self._run.probed)

    def completed(self, trace: Trace) -> tuple[Values, Table]:
        if self._run is not None:
            return self._run.values, self._run.table
        target, held = self._sampler.target, self._held[1 + self._warmup :][: trace.rest.shape[1]].T
        is_fresh = np.zeros(len(self._sample.points), bool)
        is_fresh[held], is_fresh[self._valued] = True, False
        if is_fresh.any():
            evaluate = Pointwise(values_at, target, self._schedule.float32)
            self._values.append(evaluate(self._sample.points[is_fresh]))
            self._valued = np.append(self._valued, np.flatnonzero(is_fresh))
        of_rows = np.zeros(len(is_fresh), int)
        of_rows[self._valued] = np.arange(len(self._valued))
        places = of_rows[held]
        values = jax.tree.map(lambda *parts: np.concatenate(parts)[places], *self._values)
        return values | target.complete(self._streams[2], trace.rest), {}

    def ends(self, setup: str) -> Ends:
        """A position is all of a state."""
        positions = np.asarray(self._sample.points[self._held[-1]], float)
        return Ends(setup, positions, positions[:, :0])

    def resume(self, ends: Ends, setup: str) -> None:
        if ends.positions.shape[1] == self._sampler.proposal.size:
            log_densities, summaries = self._density(ends.positions)
            log_weights = log_densities - self._sampler.proposal.log_densities(ends.positions, np)
            self._sample, self._warmup = Sample(ends.positions, summaries, log_weights), 0

    def _advance(self, steps: int, progress: str) -> None:
        (done, chains), proposal = self._held.shape, self._sampler.proposal
        total, parts = (1 + steps) * chains, [self._sample]
        most = max(min(_MOST_WORK // self._sampler.work, _MOST_POINTS), 64)
        counts = np.diff([*range(done * chains, total, most), total])
        uniforms = (self._streams[0].uniform((count, *proposal.needs)) for count in counts)
        weigh = partial(weighed_from, self._density, proposal)
        with self._schedule.progress.steps("marginal", total, done * chains, progress) as bar:
            for part in in_lanes(weigh, uniforms, self._lanes):
                parts.append(part)
                bar.update(len(part.points))
        self._sample = Sample(*map(np.concatenate, zip(*parts, strict=True)))

        held, fresh = [self._held], np.arange(done * chains, total).reshape(-1, chains)
        for start in range(0, len(fresh), _STEPS):
            offered = fresh[start:][:_STEPS]
            rows = pad(np.vstack([held[-1][-1], offered]), 1 + _STEPS)
            uniform = self._streams[1].uniform((_STEPS, chains))
            chosen = _chosen(rows, np.asarray(self._sample.log_weights[rows], float), uniform)
            held.append(np.asarray(chosen)[: len(offered)])
        self._held = np.vstack(held)


def _at_first(starts: Starts) -> Sample:
    """With no weight, so that each chain really starts from its first proposal."""
    return Sample(starts.positions, starts.rest, np.full(len(starts.positions), -np.inf))


@jax.jit
def _chosen(
    rows: Int[Array, "1+steps chains"],
    log_weights: Float[Array, "1+steps chains"],
    uniform: Float[Array, "steps chains"],
) -> Int[Array, "steps chains"]:
    """The row that each chain holds, from the first on. In the kernel it stands for a position."""

    def step(state: State, prepared: tuple[Array, Array]) -> tuple[State, Array]:
        state = jax.vmap(Independence.move)(prepared, state)
        return state, state.point[:, 0]

    points = jnp.stack([rows, log_weights], axis=-1)
    prepared = points[1:], log_weights[1:] - jnp.log(uniform)
    first = State(points[0], jnp.zeros(rows.shape[1]))
    return jax.lax.scan(step, first, prepared)[1].astype(int)
