"""The sizes that suit the device. Those for a CPU were measured; the others are reasoned."""

from typing import NamedTuple

import jax


class Hardware(NamedTuple):
    chains: int  # Of a lone fit, by default.
    lanes: int  # The threads that share them.
    budget: int  # Array elements in one batch.
    chunk: int  # The most draws in one call, over its chains.
    unroll: int  # How many trivial steps are compiled as one.
    stack: int  # The most data sets in one call.
    turns: int  # A stack that fills the budget is taken in so many parts, which fit a cache.


# A scan keeps only one core busy, and batches that outgrow the cache run slower.
CPU = Hardware(chains=4, lanes=2, budget=2**21, chunk=2**11, unroll=1, stack=16, turns=8)
# Each operation costs microseconds however small it is, so there must be few, and wide.
ACCELERATOR = Hardware(chains=32, lanes=1, budget=2**26, chunk=2**14, unroll=16, stack=512, turns=1)


def hardware() -> Hardware:
    return CPU if on_cpu() else ACCELERATOR


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"
