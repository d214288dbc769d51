"""A pytree as two flat arrays, so that a stack of data sets goes to the device in two transfers.

A model has some sixty small arrays. To stack and send each apart takes longer than to use it.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxcr.design.arrays import PYTREES, Array

_SMALL = 4096  # Numbers. Runs that hold no more together are joined at once.

_Leaf = tuple[tuple[int, ...], np.dtype]
"""An array's shape and type."""


@dataclass(frozen=True, eq=False)
class Packing:
    """Where each array lies. Pytrees that are alike share one, so it is quick to compare."""

    tree: Any
    parts: "tuple[Packing | _Leaf, ...]"

    def unpack(self, reals: Array, wholes: Array) -> Any:
        return self._taken({True: reals, False: wholes}, {True: 0, False: 0})

    def _taken(self, flat: dict[bool, Array], used: dict[bool, int]) -> Any:
        """Both are by whether the numbers are real."""
        children = []
        for part in self.parts:
            if isinstance(part, Packing):
                children.append(part._taken(flat, used))
                continue
            (shape, dtype), is_real = part, part[1].kind == "f"
            start, used[is_real] = used[is_real], used[is_real] + math.prod(shape)
            numbers = flat[is_real][start : used[is_real]]
            children.append(numbers.reshape(shape).astype(jax.dtypes.canonicalize_dtype(dtype)))
        return self.tree.unflatten(children)


class Packed(NamedTuple):
    """Each kind of number is in runs, which are joined only for a call, since some are large."""

    packing: Packing
    reals: list[np.ndarray]
    wholes: list[np.ndarray]

    @property
    def size(self) -> int:
        return sum(map(len, self.reals)) + sum(map(len, self.wholes))


_shared = lru_cache(maxsize=4096)(Packing)
_PACKED: WeakKeyDictionary[Any, Packed] = WeakKeyDictionary()  # Our pytrees are frozen.


def pack(whole: Any) -> Packed:
    """A part that is one of our pytrees is packed only once, whatever it is later part of."""
    children, tree = jax.tree.flatten(whole, lambda x: type(x) in PYTREES and x is not whole)
    parts: list[Packing | _Leaf] = []
    reals, wholes = [np.zeros(0)], [np.zeros(0, np.int64)]
    for child in children:
        if type(child) in PYTREES:
            own = _PACKED.get(child) or _PACKED.setdefault(child, pack(child))
            parts.append(own.packing)
            reals += own.reals
            wholes += own.wholes
        else:
            array = np.asarray(child)
            parts.append((array.shape, array.dtype))
            (reals if array.dtype.kind == "f" else wholes).append(array.ravel())
    packed = Packed(_shared(tree, tuple(parts)), reals, wholes)
    return packed if packed.size > _SMALL else Packed(packed.packing, *map(list, stacked([packed])))


def stacked(each: list[Packed]) -> tuple[np.ndarray, np.ndarray]:
    """The reals and the wholes of pytrees that are alike, with a row for each."""
    reals = np.concatenate([run for own in each for run in own.reals], dtype=float)
    runs = [run for own in each for run in own.wholes]
    wholes = np.concatenate(runs, dtype=np.int64, casting="unsafe")
    return reals.reshape(len(each), -1), wholes.reshape(len(each), -1)
