"""The usual course of a fit as one program, which a stack of data sets runs together.

It takes the steps of `pilot.py` and `independent_chains.py` as they go when all is well: it finds
the mode, looks for others, interpolates a costly density, fits a proposal, runs the chains, draws
N, and makes the summary. A second program checks the rule. The verdicts are `auto.py`'s, and a data
set that fails one goes on from what is here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcr.contracts.marginal import Marginal
from jaxcr.inference import policy
from jaxcr.inference.accuracy import Probed, discrepancy_of
from jaxcr.inference.chains import Schedule, Starts
from jaxcr.inference.density import Surface, TracedDensity, stacked_densities
from jaxcr.inference.device import Calls, Program
from jaxcr.inference.independent_chains import TracedRun, traced_run
from jaxcr.inference.interpolant import Interpolant, Polynomial, of_one_degree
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
    polynomial: Polynomial | None  # If the density is costly
    run: TracedRun | None = None

    def surface(self, exact: Surface) -> Surface:
        if self.polynomial is None:
            return exact
        return Interpolant(exact, None, policy.traced_degree(len(self.centre)), self.polynomial)

    @property
    def basins(self) -> Basins:
        search = Search((self.top.mode(),))
        return Basins(search, np.ones(1), np.array([self.centre]), np.array([self.covariance]))


def suits(target: Marginal) -> bool:
    return target.work <= policy.MOST_TO_TRACE or target.space.size <= policy.MOST_TO_INTERPOLATE


def first_pass(target: Marginal, schedule: Schedule, runs: bool) -> Calls[FirstPass | None]:
    """None unless it finds one mode, under a rule that need not be laid out again around it.

    Args:
        runs: Whether to run chains of independent proposals. If not, it is a pilot for others.
    """
    is_costly, chains = target.work > policy.MOST_TO_TRACE, schedule.chains
    count = policy.pilot_points(1 if is_costly else target.work, target.space.size, True)
    warmup = policy.STACKED_WARMUP if schedule.warmup is None else schedule.warmup
    draws = schedule.draws or policy.stacked_draws(schedule.ess or policy.ENOUGH, chains)
    lengths, work = (chains, warmup, draws), max(count, chains * (warmup + draws)) * target.work
    dispersal = Dispersal.build(target.space, policy.STACKED_STARTS, np.random.default_rng(0))
    in_one = lengths if runs and not schedule.float32 else None
    program = Program(_pass, target, is_costly, count, in_one, work=work)
    found: FirstPass = yield program, (dispersal, random_keys(schedule.rng))
    if not found.has_one_mode or (found.polynomial and not found.polynomial.is_near(target)):
        return None
    if runs and schedule.float32:
        program = Program(_run, target, lengths, work=work, float32=True)
        found = found._replace(run=(yield program, (found, random_keys(schedule.rng))))

    picks, run = np.asarray(found.picks.positions), found.run
    if run is not None and (finer := target.refined(picks)) is not None:
        probed = Probed(
            *(yield from stacked_densities((target, finer), np.asarray(run.probes, float)))
        )
        found = found._replace(run=run._replace(probed=probed))
        if discrepancy_of(target, probed) <= 1:
            return found
    return found if target.focused(picks) is target else None


def _pass(
    target: Marginal,
    is_costly: bool,
    count: int,
    lengths: tuple[int, int, int] | None,
    dispersal: Dispersal,
    key: Array,
) -> FirstPass:
    density, random = TracedDensity(target), TracedRandom(as_key(key))
    top = ascend(density, None)
    mode = Mode(top.position, top.summary, top.axes @ top.axes.T, top.height, True)
    heights = climb_from(density, dispersal.around(mode, jnp), [mode])[1]
    is_alone = (heights <= too_low(top.height, len(top.position))).all()

    degree = policy.traced_degree(len(top.position))
    interpolant = of_one_degree(density, mode, degree) if is_costly else None
    at_the_mode = weights.single(mode.position, mode.covariance, jnp)
    points, summaries, log_weights = weights.weighed(
        interpolant or density, at_the_mode, random, count
    )
    shares = weights.normalised(log_weights, jnp)
    picks = jnp.searchsorted(jnp.cumsum(shares)[:-1], random.uniform((_PICKS,)))
    found = FirstPass(
        top,
        is_alone & (top.rise < LEVEL) & jnp.isfinite(log_weights.max()),
        weights.efficiency(jnp.exp(log_weights - log_weights.max())),
        *weights.moments(points, shares, mode.covariance),
        Starts(points[picks], summaries[picks]),
        weights.fitted(points, shares, mode.covariance, jnp),
        interpolant.polynomial if interpolant else None,
    )
    return found._replace(run=lengths and _run(target, lengths, found, key + 1))


def _run(
    target: Marginal, lengths: tuple[int, int, int], found: FirstPass, key: Array
) -> TracedRun:
    """`lengths` are the chains, and the warm-up and the draws of each."""
    chains, warmup, draws = lengths
    starts = Starts(*(array[np.arange(chains) % _PICKS] for array in found.picks))
    sampler, density = Independence(target, found.proposal), found.surface(TracedDensity(target))
    return traced_run(sampler, density, starts, warmup, draws, TracedRandom(as_key(key)))
