"""A sampler as three pure functions, for users who bring their own loop."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.inference.chains import Starts, strongly_typed
from jaxcr.inference.device import full_precision
from jaxcr.parameters.abundance import LOG_P_SEEN
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.randomness import KEY_NEEDS, Random, TracedRandom, as_key, to_key, uniforms
from jaxcr.samplers.base import Sampler


class KernelState(NamedTuple):
    inner: Any
    seed: Array  # From which `read` draws what the chain has summed out.


class Parts(NamedTuple):
    sampler: Sampler
    starts: Starts
    derive: Callable[[Random, Values], Values]


@dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """`init`, `step` and `read` are pure, and run in the caller's precision.

    A sampler that tunes itself does so in its first `warmup` steps. Discard those.

    Attributes:
        method: The name of its sampler.
        warmup: The steps to discard.

    Example:
        >>> import jax
        >>> kernel = jaxcr.kernel(jaxcr.Closed(), jaxcr.read_histories("voles.csv"), "marginal")
        >>> state = kernel.init(jax.random.key(0))
    """

    method: str
    warmup: int
    _parts: Parts
    _by_precision: dict[bool, Parts] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Kernel(method={self.method!r}, warmup={self.warmup})"

    def init(self, key: Array) -> KernelState:
        """A state near the posterior.

        Args:
            key: A JAX random key.

        Returns:
            The state, a pytree.

        Example:
            >>> import jax
            >>> kernel = jaxcr.kernel(jaxcr.Closed(), jaxcr.read_histories("voles.csv"), "marginal")
            >>> state = kernel.init(jax.random.key(0))
        """
        sampler, starts, _ = self._copies()
        with full_precision():
            return _init(sampler, starts, key)

    def step(self, key: Array, state: KernelState) -> KernelState:
        """One step of the chain.

        Args:
            key: A JAX random key.
            state: From `init`, or from the last step.

        Returns:
            The next state.

        Example:
            >>> import jax
            >>> kernel = jaxcr.kernel(jaxcr.Closed(), jaxcr.read_histories("voles.csv"), "marginal")
            >>> state = kernel.init(jax.random.key(0))
            >>> state = kernel.step(jax.random.key(1), state)
        """
        with full_precision():
            return _step(self._copies().sampler, key, state)

    def read(self, state: KernelState) -> Values:
        """The state's values, named as in a fit's draws.

        Args:
            state: From `init` or `step`.

        Returns:
            A dict of arrays.

        Example:
            >>> import jax
            >>> kernel = jaxcr.kernel(jaxcr.Closed(), jaxcr.read_histories("voles.csv"), "marginal")
            >>> state = kernel.init(jax.random.key(0))
            >>> kernel.read(state)["N"]
        """
        random = TracedRandom(jax.random.fold_in(as_key(state.seed), 1))
        sampler, _, derive = self._copies()
        with full_precision():
            return derive(random, _read(sampler, state))

    def _copies(self) -> Parts:
        """Copies in the caller's precision.

        JAX remembers the type that it gave a NumPy array, so one that has been traced in float32
        can no longer be used in float64, here or in a fit that shares it.
        """
        x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        if x64 not in self._by_precision:
            sampler, starts = jax.tree.map(
                lambda leaf: np.array(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf))),
                (self._parts.sampler, self._parts.starts),
            )
            self._by_precision[x64] = Parts(sampler, starts, deepcopy(self._parts.derive))
        return self._by_precision[x64]


@jax.jit
def _init(sampler: Sampler, starts: Starts, key: Array) -> KernelState:
    seed = jax.random.bits(key, (3,), jnp.uint32)
    inner = sampler.init(*(array[seed[0] % len(array)] for array in starts))
    return KernelState(strongly_typed(inner), seed[1:])


@jax.jit
def _step(sampler: Sampler, key: Array, state: KernelState) -> KernelState:
    seed, *uniform = uniforms(key, KEY_NEEDS, *sampler.needs)
    return KernelState(
        sampler.move(sampler.prepare(uniform), state.inner), jax.random.key_data(to_key(seed))
    )


@jax.jit
def _read(sampler: Sampler, state: KernelState) -> Values:
    record = sampler.record(state.inner)
    completed = sampler.complete(TracedRandom(as_key(state.seed)), record.rest)
    values = sampler.values(record.position) | completed
    return {name: value for name, value in values.items() if name != LOG_P_SEEN}
