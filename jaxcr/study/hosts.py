"""The processes of one job on several hosts. They share a folder, and no arrays."""

import itertools
import os

import jax
from jax._src.distributed import global_state

from jaxcr.errors import ModelError

_PATIENCE = 20 * 24 * 3600 * 1000  # Milliseconds. If a process dies, JAX ends the others at once.
_MEETINGS = itertools.count()


def join_processes(coordinator: str | None, process: tuple[int, int] | None) -> None:
    """Each then uses every card that it can see.

    Args:
        coordinator: HOST:PORT, where the first process listens. Slurm and Open MPI need none.
        process: (i, n) for the i-th of n, counting from 1.
    """
    place, count = process or (None, None)
    try:
        jax.distributed.initialize(coordinator, count, place and place - 1)
    except (ValueError, RuntimeError) as error:
        raise ModelError(
            f"Cannot join the other processes ({error}). Outside Slurm or Open MPI, give "
            "--coordinator HOST:PORT and --process I/N."
        ) from None
    # Under a scheduler JAX keeps the node's k-th process to its k-th card. So a lone process would
    # use one of four, and the second of two that are each shown one card would find none.
    if not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        jax.config.update("jax_cuda_visible_devices", "all")


def wait_for_the_others() -> None:
    """At the coordinator. JAX's public barrier is a sum over devices, which no two may share."""
    assert global_state.client is not None
    global_state.client.wait_at_barrier(f"jaxcr study {next(_MEETINGS)}", _PATIENCE)
