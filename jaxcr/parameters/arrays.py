"""What keeps data out of compiled programs: pytree classes and padded shapes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from numpyro.distributions import Distribution

Array = jax.Array | np.ndarray
"""A NumPy array on the host, or a JAX array or tracer inside a program."""

Scalar = Array | float
"""Either of those, or a plain number."""

Values = dict[str, Any]
"""Parameters by name, on the scale that users see: arrays of either kind, or plain numbers."""

T = TypeVar("T")

PYTREES: set[type] = set()
"""The classes that `pytree` has made."""


def static() -> Any:
    """A field that is part of a program's identity, not one of its arguments."""
    return field(metadata={"static": True})


def hosted() -> Any:
    """A field that only host code uses. Inside a program it is None."""
    return field(metadata={"hosted": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, hosted))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that can be passed to a compiled function.

    Under `jax.tree_util.register_dataclass`, two classes with like fields have equal trees, and one
    is silently given the other's program. So the class itself is among the static data here.
    """
    made: Any = dataclass(frozen=True, eq=False)(cls)
    fixed = [f.name for f in fields(made) if f.metadata.get("static")]
    absent = {f.name: None for f in fields(made) if f.metadata.get("hosted")}
    traced = [f.name for f in fields(made) if f.name not in (*fixed, *absent)]

    def flatten(node: Any) -> tuple[list, tuple]:
        return [_in_order(getattr(node, n)) for n in traced], (
            made,
            *(getattr(node, n) for n in fixed),
        )

    def unflatten(identity: tuple, children: Any) -> T:
        return made(**dict(zip(traced + fixed, (*children, *identity[1:]), strict=True)), **absent)

    jax.tree_util.register_pytree_node(made, flatten, unflatten)
    PYTREES.add(made)
    return made


@jax.tree_util.register_pytree_node_class
class _OrderedPrior:
    """NumPyro orders a prior's arrays by their names' hashes, which differ between processes.

    No process could then use a program that another has compiled.
    """

    def __init__(self, prior: Any) -> None:
        self.prior = prior

    def tree_flatten(self) -> tuple[list, tuple]:
        kind: Any = type(self.prior)
        held, (arrays, others) = vars(self.prior), _field_names(kind)
        by_name = {name: _in_order(held.get(name)) for name in arrays}
        return [by_name], (kind, tuple(map(held.get, others)))

    @staticmethod
    def tree_unflatten(identity: tuple, children: Any) -> Any:
        (kind, others), (by_name,) = identity, children
        return kind.tree_unflatten(others, [by_name[name] for name in _field_names(kind)[0]])


@cache
def _field_names(kind: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return kind.gather_pytree_data_fields(), kind.gather_pytree_aux_fields()


def _in_order(field: Any) -> Any:
    is_prior = isinstance(field, Distribution)
    is_usual = is_prior and type(field).tree_flatten is Distribution.tree_flatten
    return _OrderedPrior(field) if is_usual else field


class ByValue:
    """A key for a cache, from tuples, mappings, arrays and dataclasses of those."""

    def __init__(self, value: Any) -> None:
        self.value, self._key = value, _hashable(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and self._key == other._key


def _hashable(value: Any) -> tuple:
    with suppress(TypeError):
        return type(value), value, hash(value)
    if isinstance(value, Mapping):
        return tuple((key, _hashable(x)) for key, x in value.items())
    if is_dataclass(value):
        return type(value), *(_hashable(getattr(value, x.name)) for x in fields(value))
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    array = np.asarray(value)
    return (
        array.shape,
        array.dtype,
        repr(array.tolist()) if array.dtype == object else array.tobytes(),
    )


def bucket(size: int, least: int = 80) -> int:
    """The first of least, 2 least, 4 least, ... that holds `size`."""
    return least << max(0, (-(-int(size) // least) - 1).bit_length())


def row_bucket(rows: int, least: int = 80, costly: int = 5120) -> int:
    """The same, but in smaller steps where idle rows would cost more than compiling again.

    Beyond the first few sizes, under a third of the rows are then padding.
    """
    size = bucket(rows, least)
    step = size // 8 if size > costly else size // 4 if size > max(least, 80) else size
    return -(-int(rows) // step) * step


def pad(array: np.ndarray, size: int, fill: float | None = None) -> np.ndarray:
    """Lengthen the first axis with `fill`, or with the first row, which is sure to be valid."""
    row = array[:1] if fill is None else np.full_like(array[:1], fill)
    return np.concatenate([array, np.repeat(row, size - len(array), axis=0)])


def with_rows(array: Array, rows: Array, values: Array) -> Array:
    """A copy in which these rows have these values."""
    if isinstance(array, jax.Array):
        return array.at[rows].set(values)
    copy = array.copy()
    copy[rows] = values
    return copy


def distinct_rows(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One place of each distinct row, in sorted order, and each row's rank among those."""
    keys = np.hstack([array.reshape(len(array), array[0].size) for array in arrays])
    keys = np.where(np.isnan(keys), np.inf, keys) if keys.dtype.kind == "f" else keys
    order = np.lexsort(keys.T[::-1])
    new = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)]
    inverse = np.empty_like(order)
    inverse[order] = np.cumsum(new) - 1
    return order[new], inverse
