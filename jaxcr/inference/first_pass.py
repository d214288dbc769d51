"""The usual course of a fit as one program, which a stack of data sets runs together.

It takes the steps of `pilot.py` and `independent_chains.py` as they go when all is well: it finds
the mode, looks for others, fits a proposal, runs the chains, draws N, checks the rule, and makes
the summary. The verdicts are `auto.py`'s, and a data set that fails one goes on from what is here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.contracts.marginal import Marginal
from jaxcr.inference import policy
from jaxcr.inference.chains import Schedule, Starts
from jaxcr.inference.density import TracedDensity
from jaxcr.inference.device import Calls, Program
from jaxcr.inference.independent_chains import TracedRun, traced_run
from jaxcr.inference.modes.bfgs import climb_from
from jaxcr.inference.modes.multistart import Dispersal, Search, too_low
from jaxcr.inference.modes.newton import LEVEL, Ascent, Mode, ascend
from jaxcr.inference.modes.partition import Basins
from jaxcr.inference.proposal import weights
from jaxcr.parameters.arrays import Array
from jaxcr.parameters.randomness import TracedRandom, as_key, random_keys
from jaxcr.samplers.independence import Independence
from jaxcr.samplers.proposal import Proposal

_PICKS = 256  # Of the pilot's points, which are to show roughly where the posterior lies.


class FirstPass(NamedTuple):
    top: Ascent
    has_one_mode: Array  # Whether that is a peak, and no climb has found another that matters
    efficiency: Array  # Of the weights under a t there
    centre: Float[Array, " size"]  # The rest is from that weighted sample.
    covariance: Float[Array, "size size"]
    picks: Starts
    proposal: Proposal
    run: TracedRun | None = None

    @property
    def basins(self) -> Basins:
        search = Search((self.top.mode(),))
        return Basins(search, np.ones(1), np.array([self.centre]), np.array([self.covariance]))


def first_pass(target: Marginal, schedule: Schedule, runs: bool) -> Calls[FirstPass | None]:
    """None unless it finds one mode, under a rule that does not depend on where that is.

    Args:
        runs: Whether to run chains of independent proposals. If not, it is a pilot for others.
    """
    count, chains = policy.pilot_points(target.work, target.space.size, True), schedule.chains
    warmup = policy.STACKED_WARMUP if schedule.warmup is None else schedule.warmup
    draws = schedule.draws or policy.stacked_draws(schedule.ess or policy.ENOUGH, chains)
    lengths, work = (chains, warmup, draws), max(count, chains * (warmup + draws)) * target.work
    rules, key = (target, target.refined() if runs else None), random_keys(schedule.rng)
    dispersal = Dispersal.build(target.space, policy.STACKED_STARTS, np.random.default_rng(0))
    in_one = lengths if runs and not schedule.float32 else None
    found: FirstPass = yield Program(_pass, rules, count, in_one, work=work), (dispersal, key)
    if not found.has_one_mode or target.focused(np.asarray(found.picks.positions)) is not target:
        return None
    if runs and schedule.float32:
        program = Program(_run, rules, lengths, work=work, float32=True)
        return found._replace(run=(yield program, (found, random_keys(schedule.rng))))
    return found


def _pass(
    rules: tuple[Marginal, Marginal | None],
    count: int,
    lengths: tuple[int, int, int] | None,
    dispersal: Dispersal,
    key: Array,
) -> FirstPass:
    density, random = TracedDensity(rules[0]), TracedRandom(as_key(key))
    top = ascend(density, None)
    mode = Mode(top.position, top.summary, top.axes @ top.axes.T, top.height, True)
    heights = climb_from(density, dispersal.around(mode, jnp), [mode])[1]
    is_alone = (heights <= too_low(top.height, len(top.position))).all()

    at_the_mode = weights.single(mode.position, mode.covariance, jnp)
    points, summaries, log_weights = weights.weighed(density, at_the_mode, random, count)
    shares = weights.normalised(log_weights, jnp)
    picks = jnp.searchsorted(jnp.cumsum(shares)[:-1], random.uniform((_PICKS,)))
    found = FirstPass(
        top,
        is_alone & (top.rise < LEVEL) & jnp.isfinite(log_weights.max()),
        weights.efficiency(jnp.exp(log_weights - log_weights.max())),
        *weights.moments(points, shares, mode.covariance),
        Starts(points[picks], summaries[picks]),
        weights.fitted(points, shares, mode.covariance, jnp),
    )
    return found._replace(run=lengths and _run(rules, lengths, found, key + 1))


def _run(
    rules: tuple[Marginal, Marginal | None],
    lengths: tuple[int, int, int],
    found: FirstPass,
    key: Array,
) -> TracedRun:
    """`lengths` are the chains, and the warm-up and the draws of each."""
    (target, finer), (chains, warmup, draws) = rules, lengths
    starts = Starts(*(array[np.arange(chains) % _PICKS] for array in found.picks))
    sampler = Independence(target, found.proposal)
    return traced_run(sampler, finer, starts, warmup, draws, TracedRandom(as_key(key)))
