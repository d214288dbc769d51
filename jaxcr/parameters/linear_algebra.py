"""Factorisations that may be used under `vmap`.

On a CPU, jaxlib 0.10 shares a batch of matrices among XLA's threads, and the one that asked waits
for the others. If all of them ask at once, they wait for ever. So it is given one matrix at a time.
"""

from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

_SHAPES = {
    "cholesky": "(n,n)->(n,n)",
    "eigh": "(n,n)->(n),(n,n)",
    "inv": "(n,n)->(n,n)",
    "qr": "(m,n)->(m,n),(n,n)",
    "solve": "(n,n),(n,k)->(n,k)",
    "svdvals": "(n,n)->(n)",
}


def linalg(xp: ModuleType = jnp) -> Any:
    """In the place of `xp.linalg`. JAX cannot take a gradient through these."""
    return np.linalg if xp is np else _TRACED


def _in_turn(function: Callable[..., Any], signature: str) -> Callable[..., Any]:
    def one(*matrices: jax.Array) -> Any:
        in_turn = sequential_vmap(lambda *x: function(*x))  # Or its options would be traced.
        return jax.lax.platform_dependent(*matrices, cpu=in_turn, default=function)

    return jnp.vectorize(one, signature=signature)


_TRACED = SimpleNamespace(**{k: _in_turn(getattr(jnp.linalg, k), x) for k, x in _SHAPES.items()})
