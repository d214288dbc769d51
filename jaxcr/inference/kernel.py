"""A sampler as three pure functions, for users who bring their own loop."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.contracts.model import as_drawn
from jaxcr.errors import ModelError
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
    """For one data set."""

    sampler: Sampler
    starts: Starts
    derive: Callable[[Random, Values], Values]


class _Stack(NamedTuple):
    """The samplers of data sets whose arrays have the same shapes, along a leading axis."""

    rows: np.ndarray  # Their places among all
    sampler: Sampler
    starts: Starts


@dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """`init`, `step` and `read` are pure, and run in the caller's precision.

    A sampler that tunes itself does so in its first `warmup` steps. Discard those. Given a list of
    data sets, every array of a state, and of what is read from it, has a leading axis of those.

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
    _parts: Sequence[Parts]
    _is_of_many: bool
    _by_precision: dict[bool, tuple[list[_Stack], list]] = field(default_factory=dict)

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
        return self._each(
            lambda stack, key: _init(stack.sampler, stack.starts, key), self._keys(key)
        )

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
        return self._each(lambda stack, *both: _step(stack.sampler, *both), self._keys(key), state)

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

        def derived(derive: Callable, values: Values, seed: Array) -> Values:
            with full_precision():
                return derive(TracedRandom(jax.random.fold_in(as_key(seed), 1)), values)

        values = self._each(lambda stack, state: _read(stack.sampler, state), state)
        derives = self._copies()[1]
        if not self._is_of_many:
            return derived(derives[0], values, state.seed)
        if all(derive is as_drawn for derive in derives):
            return values
        each = (
            derived(derive, *jax.tree.map(itemgetter(row), (values, state.seed)))
            for row, derive in enumerate(derives)
        )
        return jax.tree.map(lambda *rows: jnp.stack(rows), *each)

    def _keys(self, key: Array) -> Array:
        return jax.random.split(key, len(self._parts)) if self._is_of_many else key

    def _each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """For each data set, from its stack's arrays and its own row of these arguments."""
        stacks = self._copies()[0]
        with full_precision():
            if not self._is_of_many:
                return function(jax.tree.map(itemgetter(0), stacks[0]), *arguments)
            parts = [
                jax.vmap(function)(stack, *jax.tree.map(itemgetter(stack.rows), arguments))
                for stack in stacks
            ]
        if len({str(jax.tree.map(lambda x: x.shape[1:], part)) for part in parts}) > 1:
            raise ModelError(
                "The states of these data sets' chains differ in shape. Give data sets of one "
                "design, and name a method, with its size if it has one."
            )
        order = np.argsort(np.concatenate([stack.rows for stack in stacks]))
        return jax.tree.map(lambda *rows: jnp.concatenate(rows)[order], *parts)

    def _copies(self) -> tuple[list[_Stack], list]:
        """The stacks, and each data set's `derive`, as copies in the caller's precision.

        JAX remembers the type that it gave a NumPy array, so one that has been traced in float32
        can no longer be used in float64, here or in a fit that shares it.
        """

        def stacked(*leaves: Array) -> np.ndarray:
            return np.array(leaves, jax.dtypes.canonicalize_dtype(np.result_type(leaves[0])))

        x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        if x64 not in self._by_precision:
            alike = defaultdict(list)
            for row, (sampler, starts, _) in enumerate(self._parts):
                leaves, tree = jax.tree.flatten((sampler, starts))
                alike[tree, *map(np.shape, leaves)].append(_Stack(np.array(row), sampler, starts))
            stacks = [jax.tree.map(stacked, *members) for members in alike.values()]
            self._by_precision[x64] = stacks, [deepcopy(parts.derive) for parts in self._parts]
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
