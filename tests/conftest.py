import gc
import itertools
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "agg")
# Every core has a worker, so to share a compilation between threads only adds to its cost.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
gc.set_threshold(50_000)  # Tracing makes many objects, and little garbage.
_SLOW_TESTS_RUN = itertools.count(1)


def pytest_configure(config):
    """Most of the tests' time is compilation, so all processes of one run share its results."""
    state = os.environ["XDG_STATE_HOME"] = tempfile.mkdtemp(prefix="jaxcr-")
    config.add_cleanup(lambda: shutil.rmtree(state, ignore_errors=True))
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxcr-")
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def no_figures_left():
    """Matplotlib warns at twenty, in whichever test happens to open the next."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(autouse=True)
def light_heap(request):
    """JAX keeps all that it has traced, and each search of the heap would go through it again."""
    yield
    if request.node.get_closest_marker("slow") or request.node.get_closest_marker("long"):
        if next(_SLOW_TESTS_RUN) % 30 == 0:  # Or a worker grows by 1 GB in five minutes.
            import jax

            jax.clear_caches()
            gc.unfreeze()
        gc.collect()
        gc.freeze()


@pytest.fixture
def gpu(monkeypatch):
    """The CPU stands in for a GPU. All that depends on the device follows from this one answer."""
    monkeypatch.setattr("jaxcr.inference.hardware.gpu_platform", lambda: "cpu")


@pytest.fixture(scope="session")
def shared():
    """The folder of public data sets, which is no part of the project."""
    folder = Path(os.environ.get("JAXCR_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set JAXCR_DATA to their folder")
    return folder


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
