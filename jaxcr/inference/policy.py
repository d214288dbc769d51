"""The thresholds of the default sampler, each with its reason. `auto.py` shows where they act.

Work is roughly the array elements in one evaluation of a density. None of these changes what is
sampled; they decide how soon the answer comes, and when a run is trusted.
"""

# What a step costs
CHEAP = 500  # Up to this work, 100,000 draws take a moment.
COSTLY = 10_000  # Beyond it a run is short, and goes on only until it has ENOUGH.
DEAR = 50_000  # Beyond it even a short run is felt, so it begins with the fewest draws.
VERY_COSTLY = 1_000_000  # Beyond it a run is looked at after every 15% more draws.

# Which sampler comes first
MANY_PARAMETERS = 15  # From so many on, independent proposals seldom cover a posterior.
MANY_IF_DEAR = 13  # And from these, where a wasted pilot would cost much.
MOST_FOR_DENSE = 400  # Levels of random effects. Beyond them a dense metric costs more than the
MANY_LEVELS = 100  # density, so each level of an effect that has so many is scaled alone.
MOST_FOR_HMC = 5_000_000  # Beyond this work, HMC takes too long to be called in unasked.

# The pilot
PILOT_POINTS = 4096  # Enough for the mean and covariance of under MANY_PARAMETERS.
PILOT_ROUNDS = 5  # A proposal that is still poor then will not get better.
HOPELESS = 0.1  # The weights' efficiency under which the pilot hands over to HMC at once.
USABLE = 0.6  # From which a proposal that is fitted to them needs no trial of its own.
AMPLE = 0.92  # From which another fit would gain less than its own error.
MOST_TO_TRACE = 16_000  # Work. In a batch a costlier density is interpolated,
MOST_TO_INTERPOLATE = 4  # if it has no more parameters. The fit then begins as one program,
STACKED_STARTS = 8  # with so many climbs in search of other modes,
STACKED_WARMUP = 24  # and so many steps from a start that is nearly a draw already.

# Judging independent proposals
TELLING = 1_000  # Draws. Fewer say less about the weights than the pilot did.
LONG = 4_000  # Draws, from which a few large weights are a sign and not noise.
EVEN = 0.85  # The efficiency from which a short run's sds were within its own error.
THOROUGH = 5_000  # Draws of each of four chains, for a short run whose weights are less even.
LONGEST_STAY = 0.02  # A chain has stuck if it stands still for this share of its draws,
LEAST_STAY = 200  # and for so many.

# Judging Hamiltonian paths
HMC_WARMUP = 272  # The most paths of each chain: the metric has settled by then.
RETRIES = 3  # After divergences, each time with steps that are
SHORTER = 0.6  # so many times as long.
LEAST_BFMI = 0.3  # Betancourt's (2016) bound, under which the tails may be missed.
STUCK = 0.02  # The ESS, as a share of the draws, under which paths of one length have failed,
TO_SHOW_STUCK = 2_000  # once each chain has so many.
SPARE_WORK = 30_000_000  # Of each chain. Cheap paths go on for so long, beyond what is enough,
MOST_SPARE = 5_000  # up to so many draws.

# When to stop
ENOUGH = 1_000  # The bulk and tail ESS at which the error of a mean is 3% of its sd.
SHORTEST = 2_500  # More chains share the draws, but none is cut below this.
LONGEST = 16  # Times its usual length, for a run that has not converged.


def draws_for(work: int, cheap: int, usual: int, costly: int) -> int:
    """Many draws where they take a moment, and enough where they do not."""
    return cheap if work <= CHEAP else usual if work <= COSTLY else costly


def stacked_draws(ess: int, chains: int) -> int:
    """Of each chain. A good proposal's draws are each worth 0.7, and the ESS is itself rough."""
    return 2 * max(round(0.9 * ess / chains), 25)


def traced_degree(parameters: int) -> int:
    """Of a batch's interpolants. A fit that it fails begins again, so it is generous."""
    return 8 if parameters <= 2 else 6


def pilot_points(work: int, parameters: int, is_in_a_batch: bool) -> int:
    """A small sample serves where points are dear, or are to tune a short run of few parameters."""
    if work > 4 * DEAR:
        return PILOT_POINTS // 8
    is_short = is_in_a_batch or work > COSTLY
    return PILOT_POINTS // 4 if work > DEAR or (is_short and parameters <= 4) else PILOT_POINTS
