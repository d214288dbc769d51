"""The one way from host code to a compiled program, and the budget that batches are cut to."""

from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcr.design.arrays import Array
from jaxcr.errors import ModelError

BUDGET = 2**21
"""Array elements in one batch. Far more would fit in memory, but large batches run slower."""
_MOST_AT_ONCE = 2**30


class Code(NamedTuple):
    """All that decides a compiled program, but for the shapes of its arrays."""

    function: Callable[..., Any]
    tree: Any
    settings: tuple[Hashable, ...]
    float32: bool

    def apply(self, leaves: Sequence[Array], arrays: tuple) -> Any:
        return self.function(self.tree.unflatten(leaves), *self.settings, *arrays)


class Program:
    """`function(subject, *settings, *arrays)`, compiled, and ready for many calls with `arrays`.

    The subject is a pytree, which is flattened only once, because NumPyro flattens slowly. `work`
    is roughly the array elements in one call.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        subject: Any,
        *settings: Hashable,
        work: int,
        float32: bool = False,
    ) -> None:
        leaves, tree = jax.tree.flatten(subject)
        self.code, self.work = Code(function, tree, settings, float32), work
        self.leaves = [narrowed(leaf) for leaf in leaves] if float32 else leaves
        # Each call copies a NumPy array. On a CPU that is the quicker way only if they are small.
        large = not batched() and any(np.size(leaf) > 2**15 for leaf in leaves)
        if large or (not batched() and jax.default_backend() != "cpu"):
            self.leaves = jax.device_put(self.leaves)

    def __call__(self, *arrays: Any) -> Any:
        if (wait := WAIT.get()) is not None:
            return wait(self, arrays)
        with jax.enable_x64(not self.code.float32):
            return _alone(self.code, self.leaves, arrays)


WAIT: ContextVar[Callable[[Program, tuple], Any] | None] = ContextVar("wait", default=None)
"""Set where a fit is one of many. It then hands over each call, to be made along with theirs."""

_alone = partial(jax.jit, static_argnums=0)(Code.apply)


def batched() -> bool:
    return WAIT.get() is not None


def narrowed(leaf: Array) -> np.ndarray:
    """A copy in 32 bits."""
    array = np.asarray(leaf)
    with np.errstate(over="ignore"):
        return array.astype(f"{array.dtype.kind}4" if array.itemsize == 8 else array.dtype)


def batch_size(work: int, most: int, budget: int = BUDGET) -> int:
    """The largest power of two, up to `most`, of such pieces of work that fit in the budget."""
    return 1 << (int(min(max(budget // max(work, 1), 1), most)).bit_length() - 1)


def checked_work(work: int) -> int:
    """Of a piece that cannot be cut."""
    if work > _MOST_AT_ONCE:
        raise ModelError(
            f"One step would take some {8 * work / 1e9:,.0f} GB on these data. Use the method "
            "'marginal', which takes least, or fewer chains, or a smaller size."
        )
    return work


def map_batched(function: Callable[[Any], Any], inputs: Array, work: int) -> Any:
    """`vmap`, but a budget's worth at a time."""
    size = batch_size(checked_work(work), len(inputs))
    if size == len(inputs):
        return jax.vmap(function)(inputs)
    # Given a batch size, lax.map fails on an empty result, such as that of a model with no N.
    batches = np.resize(np.arange(len(inputs)), (-(-len(inputs) // size), size))
    found = jax.lax.map(jax.vmap(function), inputs[batches])
    return jax.tree.map(lambda x: x.reshape(batches.size, *x.shape[2:])[: len(inputs)], found)
