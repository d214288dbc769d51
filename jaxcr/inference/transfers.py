"""A pytree as two flat arrays, so that a stack of data sets goes to the device in two transfers.

A model has some sixty small arrays. To stack and send each apart takes longer than to use it.
A bulky array is left out: it goes to the device once, and stays there for all of its fit's calls.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from jaxcr.parameters.arrays import PYTREES, Array

_SMALL = 4096  # Numbers. Runs that hold no more together are joined at once.
BULKY = 2**15  # An array with more numbers takes too long to copy for every call.

_Leaf = tuple[tuple[int, ...], np.dtype]
"""An array's shape and type."""


@dataclass(frozen=True, eq=False)
class Packing:
    """Where each array lies. Pytrees that are alike share one, so it is quick to compare."""

    tree: Any
    parts: "tuple[Packing | _Leaf, ...]"

    def unpack(self, reals: Array, wholes: Array, *bulky: Array) -> Any:
        return self._taken({True: reals, False: wholes}, {True: 0, False: 0}, iter(bulky))

    def _taken(self, flat: dict[bool, Array], used: dict[bool, int], bulky: Iterator[Array]) -> Any:
        """The first two are by whether the numbers are real."""
        children = []
        for part in self.parts:
            if isinstance(part, Packing):
                children.append(part._taken(flat, used, bulky))
                continue
            (shape, dtype), is_real = part, part[1].kind == "f"
            if math.prod(shape) > BULKY:
                numbers = next(bulky)
            else:
                start, used[is_real] = used[is_real], used[is_real] + math.prod(shape)
                numbers = flat[is_real][start : used[is_real]]
            children.append(numbers.reshape(shape).astype(jax.dtypes.canonicalize_dtype(dtype)))
        return self.tree.unflatten(children)


class Packed(NamedTuple):
    """Each kind of number is in runs, which are joined only for a call, since some are large."""

    packing: Packing
    reals: list[np.ndarray]
    wholes: list[np.ndarray]
    bulky: list[Array]  # On the device, each as a stack of one.

    @property
    def size(self) -> int:
        return sum(run.size for runs in (self.reals, self.wholes, self.bulky) for run in runs)


_shared = lru_cache(maxsize=4096)(Packing)
_PACKED: WeakKeyDictionary[Any, Packed] = WeakKeyDictionary()  # Our pytrees are frozen.


def pack(whole: Any) -> Packed:
    """A part that is one of our pytrees is packed only once, whatever it is later part of."""
    children, tree = jax.tree.flatten(whole, lambda x: type(x) in PYTREES and x is not whole)
    parts: list[Packing | _Leaf] = []
    reals, wholes = [np.zeros(0)], [np.zeros(0, np.int64)]
    bulky: list[Array] = []
    for child in children:
        if type(child) in PYTREES:
            inner = _PACKED.get(child) or _PACKED.setdefault(child, pack(child))
            parts.append(inner.packing)
            reals += inner.reals
            wholes += inner.wholes
            bulky += inner.bulky
        else:
            array = np.asarray(child)
            parts.append((array.shape, array.dtype))
            if array.size > BULKY:
                bulky.append(jax.device_put(array[None]))
            else:
                (reals if array.dtype.kind == "f" else wholes).append(array.ravel())
    packed = Packed(_shared(tree, tuple(parts)), reals, wholes, bulky)
    if packed.size > _SMALL:
        return packed
    all_reals, all_wholes = stacked([packed])
    return Packed(packed.packing, list(all_reals), list(all_wholes), [])


def stacked(each: Sequence[Packed]) -> tuple[Array, ...]:
    """The reals, the wholes and any bulky arrays of pytrees that are alike, with a row for each."""
    reals = np.concatenate([run for part in each for run in part.reals], dtype=float)
    runs = [run for part in each for run in part.wholes]
    wholes = np.concatenate(runs, dtype=np.int64, casting="unsafe")
    bulky = map(_joined, zip(*(part.bulky for part in each), strict=True))
    return reals.reshape(len(each), -1), wholes.reshape(len(each), -1), *bulky


def _joined(rows: Sequence[Array]) -> Array:
    with jax.enable_x64(True):
        return rows[0] if len(rows) == 1 else jnp.concatenate(rows)
