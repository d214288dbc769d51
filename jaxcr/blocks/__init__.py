"""Building blocks for a sampler of your own.

    sweep = blocks.gibbs(mean=draw_mean, sd=blocks.random_walk(log_density))
    print(blocks.run(sweep, start={"mean": 0.0, "sd": 1.0}, seed=1))

The names in `__all__` are public; the submodules are not.
"""

from jaxcr.blocks.drawing import adaptive_rejection, rejection
from jaxcr.blocks.running import run
from jaxcr.blocks.updates import gibbs, random_walk, slice_step
from jaxcr.blocks.weighting import importance

__all__ = [
    "adaptive_rejection",
    "gibbs",
    "importance",
    "random_walk",
    "rejection",
    "run",
    "slice_step",
]
