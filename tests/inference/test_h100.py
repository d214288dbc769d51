"""Each family's default programs, compiled for an H100 that is not there.

With the extra `h100` installed, `pytest -m h100 -n0 -s` also prints what each fit asks of a card.
"""

import os
import re
from collections import Counter
from importlib.util import find_spec

import jax
import numpy as np
import pytest
from jax.experimental import topologies

import jaxcr
from jaxcr.inference import batching, device, hardware, workers
from tests.saved.make import STUDIES

if find_spec("jax_cuda12_plugin"):  # Before JAX starts: the plugin is to load, and to find no card.
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
    os.environ.setdefault("JAX_PLATFORMS", "cpu")

pytestmark = [
    pytest.mark.h100,
    pytest.mark.skipif(not find_spec("jax_cuda12_plugin"), reason="install the extra h100"),
    pytest.mark.usefixtures("gpu"),
    pytest.mark.filterwarnings("ignore::jaxcr.FitWarning"),  # The examples are small.
    pytest.mark.filterwarnings("ignore:Error reading persistent"),  # There is no card to load on.
]

_MANY_PARAMETERS = (
    jaxcr.CJS("~ time", "~ time"),
    {"phi": 0.7, "p": 0.5},
    {"occasions": 12, "releases": 100},
)
_LONE = {type(study[0]).__name__: study for study in STUDIES} | {"by-time": _MANY_PARAMETERS}
_MOST_CALLS = 1000  # At a fifth of a millisecond each, they would not be noticed.
_CARD = {  # An H100 SXM, in XLA's terms.
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}


@pytest.fixture(scope="module")
def h100():
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {card} }}'
    found = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def compiled(function, arguments, h100, options):
    def shape_of(array):
        return jax.ShapeDtypeStruct(np.shape(array), jax.numpy.result_type(array), sharding=h100)

    with jax.enable_x64(True):
        return jax.jit(function).lower(*jax.tree.map(shape_of, arguments)).compile(options)


def faults(text):
    """What would call the host, or vary from run to run.

    To put a scatter in order, XLA regroups its updates, which suits sums and not differences.
    """
    scatters = re.findall(r" scatter\(.*", text)
    return [
        *re.findall(r'custom_call_target="\S*callback', text),
        *(line for line in scatters if "unique_indices=true" not in line),
        *(line for line in scatters if "/scatter-sub" in line),
    ]


def open_loops(text):
    """Those of unknown length. At every turn of one, the card waits for its host."""
    return sum("known_trip_count" not in line for line in re.findall(r" while\(.*", text))


def test_the_faults_are_seen(h100):
    def found(function, options):
        arguments = np.zeros(10), np.arange(1000) % 10
        return faults(compiled(function, arguments, h100, options).as_text())

    in_order = device.compiler_options("gpu")
    assert found(lambda x, at: x.at[at].add(at / 3), {})
    assert found(lambda x, at: x.at[at].subtract(at / 3), in_order)
    assert not found(lambda x, at: x.at[at].add(at / 3), in_order)


@pytest.mark.parametrize(("model", "truth", "design"), _LONE.values(), ids=_LONE)
def test_a_lone_fit(model, truth, design, h100, monkeypatch):
    programs, calls, call = {}, Counter(), device.Program.__call__

    def noting(program, *arrays):
        tree, leaves = program._flattened
        key = program.code, tree, str(jax.tree.map(np.shape, (leaves, arrays)))
        programs[key] = program, arrays
        calls[key] += 1
        return call(program, *arrays)

    monkeypatch.setattr(device.Program, "__call__", noting)
    fit = jaxcr.fit(model, jaxcr.simulate(model, truth, seed=0, **design), seed=1, device="gpu")
    loops, memory = 0, 0
    for program, arrays in programs.values():
        with program._on_device():
            made = compiled(
                program.code.apply, (program.subject, arrays), h100, device.compiler_options("gpu")
            )
        assert not faults(made.as_text()), program.code
        loops += open_loops(made.as_text())
        memory = max(memory, made.memory_analysis().temp_size_in_bytes)
    row = type(model).__name__, fit.method, len(programs), calls.total(), loops, memory // 10**6
    print("\n{}, {}: {} programs, {} round trips, {} open loops, {} MB".format(*row))
    assert calls.total() <= _MOST_CALLS
    assert not loops or fit.method not in ("marginal", "exact")


_STACKED = {"Closed": STUDIES[0], "CJS": STUDIES[5], "SCR": _LONE["SCR"]} | {
    "by-time": (jaxcr.CJS("~ time"), _MANY_PARAMETERS[1], {"occasions": 18, "releases": 100})
}


@pytest.mark.parametrize(("model", "truth", "design"), _STACKED.values(), ids=_STACKED)
def test_a_batch(model, truth, design, h100, monkeypatch):
    stacks, calls, real = {}, Counter(), batching._compiled

    def noting(kind, shapes, used):
        stacks[kind] = shapes
        calls[kind] += 1
        return real(kind, shapes, used)

    monkeypatch.setattr(batching, "_compiled", noting)
    jaxcr.fit_many(model, [jaxcr.simulate(model, truth, seed=0, **design)], seed=1)
    loops, memory = 0, 0
    for kind, shapes in stacks.items():
        with hardware.running_on(hardware.requested("gpu")):
            made = compiled(kind.apply, shapes, h100, device.compiler_options("gpu"))
        assert not faults(made.as_text()), kind.code
        loops += open_loops(made.as_text())
        memory = max(memory, made.memory_analysis().temp_size_in_bytes)
    row = type(model).__name__, len(stacks), calls.total(), loops, memory // 10**6
    print("\nA stack of {}: {} programs, {} round trips, {} open loops, {} MB".format(*row))
    assert 0 < calls.total() <= 5
    assert memory < workers._CARD_BYTES
