"""Compiled programs, kept from one process to the next by JAX's own cache."""

import os
import platform
import warnings
from contextlib import suppress
from functools import cache

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 500 * 2**20  # Beyond them, those that have gone unused for longest are deleted.
_WORTH_KEEPING = 0.1  # Seconds of compilation


@cache
def keep_programs() -> None:
    """Unless the user has given JAX a cache, or has turned that off."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    # A program is compiled for one processor, and the hosts of a cluster share a home.
    folder = platformdirs.user_cache_path("jaxcr", appauthor=False) / f"programs-{platform.node()}"
    with suppress(OSError):  # With nowhere to write, programs are only compiled again.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.chmod(0o700)  # They are run as they stand, so a folder of another's must fail here.
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_KEEPING)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        compilation_cache.reset_cache()
