"""Where Hamiltonian paths start if random effects have too many levels for a dense metric.

No mode is looked for: its curvature would take a gradient for each level, and with so many the
mode lies far from the posterior anyway. The chains start apart, and the warm-up finds the way.
"""

import math

import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.inference import policy
from jaxcr.inference.chains import Schedule, Starts
from jaxcr.inference.density import Density, Gradient
from jaxcr.inference.method import Unsuitable
from jaxcr.inference.modes.multistart import Search
from jaxcr.inference.modes.newton import Mode, check_start, whitening
from jaxcr.inference.modes.partition import Basins
from jaxcr.samplers.diagonal import Diagonal

_DIFFERENCE = 1e-5
_SPREAD = 0.5  # Of the levels' free numbers at first. Under their prior it is about 1.


def with_many_levels(
    target: Marginal, schedule: Schedule
) -> tuple[Basins, Starts, Diagonal] | None:
    """The basin is the other parameters'. None if a dense metric will do."""
    space = target.space
    large = [x.name for x in space.free if math.prod(x.free_shape) >= policy.MANY_LEVELS]
    places = np.array(space.indices_of(large), int)
    if not policy.MOST_FOR_DENSE < len(places) < space.size:
        return None
    others, guesses = np.delete(np.arange(space.size), places), Density(target).start()
    normals = schedule.rng.standard_normal((schedule.chains, space.size))
    positions = np.tile(guesses, (schedule.chains, 1))
    positions[:, places] += _SPREAD * normals[:, places]

    at = Gradient(target)
    height, gradient = at(positions[0])
    check_start(height)
    if not np.isfinite(gradient).all():
        raise Unsuitable("This model's density has no gradient. Use the method 'marginal'.")
    steps = _DIFFERENCE * (others[:, None] == np.arange(space.size))
    hessian = np.array([at(positions[0] + step)[1] - gradient for step in steps])[:, others]
    axes = whitening((hessian + hessian.T) / (2 * _DIFFERENCE))
    positions[:, others] += normals[:, others] @ axes.T

    nominal = Mode.at(guesses[others], np.zeros(0), axes, height, converged=True)
    diagonal = Diagonal(others, places, guesses[places], np.full(len(places), _SPREAD))
    return Basins.around(Search((nominal,))), Starts(positions, positions[:, :0]), diagonal
