"""The one way from host code to a compiled program, and the budget that batches are cut to."""

from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache, cached_property
from itertools import islice
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.errors import ModelError
from jaxcr.inference.hardware import SCOPE, hardware, scope
from jaxcr.inference.transfers import BULKY
from jaxcr.parameters.arrays import Array

_MOST_AT_ONCE = 2**30
_COMPILER_OPTIONS: dict[str, dict[str, Any]] = {
    # XLA's older emitters compile a third sooner, and their code is as fast.
    "cpu": {"xla_cpu_use_fusion_emitters": False},
    # So that a seed gives the same draws: sums are made in a fixed order, yet not one term at a
    # time, and no kernel is chosen by timing it.
    "gpu": {
        "xla_gpu_exclude_nondeterministic_ops": True,
        "xla_gpu_enable_scatter_determinism_expander": True,
        "xla_gpu_autotune_level": 0,
    },
}

State = TypeVar("State")
Result = TypeVar("Result")


class Code(NamedTuple):
    """All that decides a compiled program, but for the form of its arguments."""

    function: Callable[..., Any]
    settings: tuple[Hashable, ...]
    float32: bool

    def apply(self, subject: Any, arrays: tuple) -> Any:
        with full_precision():
            return self.function(subject, *self.settings, *arrays)


def full_precision() -> AbstractContextManager:
    """Otherwise a GPU rounds the factors of a float32 matrix product to three digits."""
    return jax.default_matmul_precision("highest")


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
        self.code = Code(function, settings, float32)
        self.subject, self.work = subject, work
        self._scope, self._device = scope(), hardware().devices[0]
        self._jitted = _jitted(hardware().name)

    @cached_property
    def _flattened(self) -> tuple[Any, Sequence[Array]]:
        (leaves, tree), float32 = jax.tree.flatten(self.subject), self.code.float32
        if hardware().name == "gpu":
            return tree, [_sent_once(leaf, float32) for leaf in leaves]
        leaves = [narrowed(leaf) for leaf in leaves] if float32 else leaves
        # Each call copies a NumPy array, which is the quicker way only if all are small.
        is_bulky = any(np.size(leaf) > BULKY for leaf in leaves)
        return tree, jax.device_put(leaves) if is_bulky else leaves

    def __call__(self, *arrays: Any) -> Any:
        with self._on_device():
            return self._jitted(self.code, *self._flattened, arrays)

    def compile(self, *arrays: Any) -> None:
        """Make ready for a call with such arrays, without making it."""
        with self._on_device():
            self._jitted.lower(self.code, *self._flattened, arrays).compile()

    @contextmanager
    def _on_device(self) -> Iterator[None]:
        """A call may come from any thread, and each has its own settings."""
        token = SCOPE.set(self._scope)
        try:
            with jax.enable_x64(not self.code.float32), jax.default_device(self._device):
                yield
        finally:
            SCOPE.reset(token)


Calls = Generator[tuple[Program, tuple], Any, Result]
"""Work that hands over its calls, each a program and its arrays, and is sent what they give.

The calls of many data sets can then be stacked, and those of a lone fit are simply made.
"""


def alone(work: Calls[Result]) -> Result:
    answer = None
    while True:
        try:
            program, arrays = work.send(answer)
        except StopIteration as end:
            return end.value
        answer = program(*arrays)


def in_lanes(
    function: Callable[[Any], Result], inputs: Iterable[Any], lanes: int
) -> Iterator[Result]:
    """`map`, with so many calls under way. The first is made alone, since it may compile."""
    inputs = iter(inputs)
    yield from map(function, islice(inputs, 1 if lanes > 1 else None))
    with ThreadPoolExecutor(lanes) as pool:
        begun = deque(pool.submit(function, x) for x in islice(inputs, lanes))
        while begun:
            begun.extend(pool.submit(function, x) for x in islice(inputs, 1))
            yield begun.popleft().result()


def _sent_once(leaf: Array, float32: bool) -> jax.Array:
    """All the programs of a fit share one copy of its data on the card."""
    sent, key = scope().sent, (id(leaf), float32)
    if key not in sent:
        sent[key] = leaf, jax.device_put(narrowed(leaf) if float32 else leaf, hardware().devices[0])
    return sent[key][1]


@cache
def _jitted(name: str) -> jax.stages.Wrapped:
    def apply(code: Code, tree: Any, leaves: Sequence[Array], arrays: tuple) -> Any:
        return code.apply(tree.unflatten(leaves), arrays)

    return jax.jit(apply, static_argnums=(0, 1), compiler_options=compiler_options(name))


@cache
def compiler_options(name: str) -> dict[str, Any]:
    """Those for the device of this name that this release of XLA still has."""
    nothing, options = jax.jit(lambda: None).lower(), {}
    for option, value in _COMPILER_OPTIONS[name].items():
        with suppress(jax.errors.JaxRuntimeError):
            nothing.compile({option: value})
            options[option] = value
    return options


def narrowed(leaf: Array) -> np.ndarray:
    """A copy in 32 bits."""
    array = np.asarray(leaf)
    with np.errstate(over="ignore"):
        return array.astype(f"{array.dtype.kind}4" if array.itemsize == 8 else array.dtype)


def batch_size(work: int, most: int) -> int:
    """The largest power of two, up to `most`, of such pieces of work that fit in the budget."""
    return 1 << (int(min(max(hardware().budget // max(work, 1), 1), most)).bit_length() - 1)


def checked_work(work: int) -> int:
    """Of a piece that cannot be cut."""
    if work > _MOST_AT_ONCE:
        raise ModelError(
            f"One step would take some {8 * work / 1e9:,.0f} GB on these data. Use the method "
            "'marginal', which takes least, or fewer chains, or a smaller size."
        )
    return work


def repeat(
    step: Callable[[State], State], state: State, until: Callable[[State], Any], xp: ModuleType
) -> State:
    """A loop in NumPy or in JAX. A field of the first state may be None if no step reads it."""
    if xp is np:
        while not until(state):
            state = step(state)
        return state

    def filled(like: jax.ShapeDtypeStruct, given: Array | None) -> Array:
        return xp.full(like.shape, 0 if given is None else given, like.dtype)

    state = jax.tree.map(filled, jax.eval_shape(step, state), state)
    return jax.lax.while_loop(lambda state: ~until(state), step, state)


def map_batched(function: Callable[[Any], Any], inputs: Array, work: int) -> Any:
    """`vmap`, but a budget's worth at a time."""
    fits = len(inputs) * checked_work(work) <= hardware().budget
    return map_in_turns(function, inputs, len(inputs) if fits else batch_size(work, len(inputs)))


def map_in_turns(function: Callable[[Any], Any], inputs: Any, size: int) -> Any:
    """`vmap` over a pytree's leading axis, so many rows at a time."""
    count = len(jax.tree.leaves(inputs)[0])
    if size == count:
        return jax.vmap(function)(inputs)
    # Given a batch size, lax.map fails on an empty result, such as that of a model with no N.
    turns = np.resize(np.arange(count), (-(-count // size), size))
    found = jax.lax.map(jax.vmap(function), jax.tree.map(lambda x: x[turns], inputs))
    return jax.tree.map(lambda x: x.reshape(turns.size, *x.shape[2:])[:count], found)


def map_wanted(function: Callable[[Any], Any], inputs: Any, is_wanted: Array, size: int) -> Any:
    """As `map_in_turns`, for whole turns whose padding comes last. One of padding gives zeros."""
    each, count = jax.jit(jax.vmap(function)), len(is_wanted)
    if size == count:
        return each(inputs)

    def zeros(rows: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(each, rows))

    turns = jax.tree.map(lambda x: x.reshape(count // size, size, *x.shape[1:]), inputs)
    found = jax.lax.map(lambda x: jax.lax.cond(x[0], each, zeros, x[1]), (is_wanted[::size], turns))
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), found)
