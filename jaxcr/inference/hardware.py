"""The device that a fit runs on, and the sizes that suit it.

Only a `Program` goes to a GPU. All else that uses JAX, such as binding a model to its data, stays
on the CPU. The sizes for a CPU were measured; those for a GPU are reasoned.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxcr.errors import ModelError
from jaxcr.inference.cache import keep_programs


@dataclass(frozen=True)
class Hardware:
    name: str  # As `device=` calls it.
    platform: str  # As JAX does.
    chains: int  # Of a lone fit, by default.
    lanes: int  # The threads that share them.
    budget: int  # Array elements in one batch.
    call: int  # Those in a call that takes long enough to be worth making.
    chunk: int  # The most draws in one call, over its chains.
    stack: int  # The most data sets in one call.
    turns: int  # A stack is taken in so many parts, which fit a cache, and may be skipped.
    only: int | None = None  # The place of one local device, if the user has made it the default.

    @property
    def stacked_steps(self) -> int:
        """The fewest of a chain in one call of a stack. On a GPU, they are usually a whole run."""
        return self.chunk // 32

    @property
    def devices(self) -> tuple[jax.Device, ...]:
        """A lone fit takes the first, and a batch all."""
        local = jax.local_devices(backend=self.platform)
        return tuple(local) if self.only is None else (local[self.only],)


# A scan keeps only one core busy, and batches that outgrow the cache run slower.
CPU = Hardware(
    "cpu", "cpu", chains=4, lanes=2, budget=2**21, call=2**16, chunk=2**11, stack=16, turns=8
)
# Each operation costs microseconds however small it is, so there must be few, and wide. But one
# process must bind every data set of a stack before the card can start.
GPU = Hardware(
    "gpu", "gpu", chains=32, lanes=1, budget=2**26, call=2**26, chunk=2**14, stack=128, turns=1
)


def gpu_platform() -> str | None:
    """Any accelerator counts as a GPU. With "cpu" here, tests take its branches without one."""
    return None if jax.default_backend() == "cpu" else jax.default_backend()


def found() -> dict[str, Hardware]:
    """What JAX has here, by name."""
    platform = gpu_platform()
    if platform is None:
        return {"cpu": CPU}
    gpu = {"gpu": replace(GPU, platform=platform)}
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return gpu
    return {"cpu": CPU} | gpu


def requested(device: str | None) -> Hardware | None:
    """What the user has chosen, by `device=` or else by JAX's own default device; or None."""
    if device not in (None, "cpu", "gpu"):
        raise ModelError(f"device is 'cpu' or 'gpu', not {device!r}.")
    available, default = found(), jax.config.jax_default_device  # type: ignore[attr-defined]
    if device is not None and device not in available:
        advice = "For an NVIDIA card, install jaxcr's extra [cuda]. " if device == "gpu" else ""
        raise ModelError(
            f"JAX finds no {device.upper()} here. {advice}Check that JAX_PLATFORMS and "
            "CUDA_VISIBLE_DEVICES hide nothing, or leave device= out."
        )
    if isinstance(default, str):
        return available[device or ("cpu" if default == "cpu" else "gpu")]
    for name, hardware in available.items():
        if device in (None, name) and default in hardware.devices:
            return replace(hardware, only=hardware.devices.index(default))
    return available[device] if device else None


def preferred(name: str) -> Hardware:
    """The device of this name, or the only kind that there is."""
    available = found()
    return available.get(name) or next(iter(available.values()))


@dataclass(frozen=True)
class Scope:
    hardware: Hardware
    # The arrays that have gone to a GPU, each with its copy there, by its id and precision.
    sent: dict[tuple[int, bool], tuple[object, jax.Array]] = field(default_factory=dict)


SCOPE: ContextVar[Scope] = ContextVar("scope")


def running_on(hardware: Hardware | None = None) -> AbstractContextManager[None]:
    """Work in float64, with every `Program` on this device; by default, on the CPU."""
    keep_programs()
    # Until glibc has freed one large block, it returns every array's pages to the system, and
    # faulting them in again takes a tenth of a quick fit. These pages are never touched.
    np.empty(30_000_000, dtype=np.uint8)
    return entering(Scope(hardware or preferred("cpu")))


@contextmanager
def entering(scope: Scope) -> Iterator[None]:
    token = SCOPE.set(scope)
    try:
        with jax.enable_x64(True), jax.default_device(preferred("cpu").devices[0]):
            yield
    finally:
        SCOPE.reset(token)


def scope() -> Scope:
    return SCOPE.get(None) or Scope(preferred("cpu"))


def hardware() -> Hardware:
    return scope().hardware


def with_one_numpy_thread() -> AbstractContextManager:
    """Its idle threads spin, and take the cores from XLA's."""
    return _thread_pools().limit(limits=1, user_api="blas")


_thread_pools = cache(ThreadpoolController)
