"""What can be shown of a GPU without one. The CPU stands in for it, and takes its branches."""

import json
import os
import re
import subprocess
import sys
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import jax
import loky
import numpy as np
import pytest

import jaxcr
from jaxcr.cli import main
from jaxcr.inference import batching, device, hardware, workers
from tests import oracles, studies

SPEC = {"replicates": 4, "occasions": 4, "models": {"M0": {}}, "truths": {"a": {"N": 80, "p": 0.3}}}


def fit(**options):
    return jaxcr.fit(studies.MEAN_ONLY, studies.mean_only_study()[0], seed=1, **options)


def printed(result):
    return " ".join(str(result).split())


@pytest.mark.usefixtures("gpu")
def test_its_many_chains_share_the_draws_and_find_the_same_posterior():
    result = fit(device="gpu")
    assert dict(result.draws.sizes) == {"chain": 32, "draw": 3125}
    assert "on the GPU" in printed(result)
    oracles.assert_matches(result.draws, studies.mean_only_study()[1])
    assert result.draws.equals(fit(device="gpu").draws)


@pytest.mark.usefixtures("gpu")
def test_a_small_fit_stays_on_the_cpu_and_says_so(monkeypatch):
    result = fit()
    assert "on the CPU, which is quicker for so small a fit than device='gpu'" in printed(result)
    assert printed(fit(device="cpu")).endswith("on the CPU")
    monkeypatch.undo()
    alone = fit()
    assert "CPU" not in printed(alone)
    assert result.draws.equals(alone.draws)


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize(
    ("animals", "options", "expected"),
    [(120_000, {}, "cpu"), (600_000, {}, "gpu"), (400, {"chains": 64, "draws": 10**5}, "gpu")],
)
def test_large_data_or_a_long_run_go_to_the_gpu(animals, options, expected, monkeypatch):
    def stop(*_):
        raise InterruptedError(hardware.hardware().name)

    model = jaxcr.Closed("~ x")
    truth = {"N": animals, "p_Intercept": -0.7, "p_x": 0.6, "x_mean": 0, "x_sd": 1}
    monkeypatch.setattr("jaxcr.api.sampling._run_chains", stop)
    with pytest.raises(InterruptedError, match=expected):
        jaxcr.fit(model, jaxcr.simulate(model, truth, occasions=5, seed=0), **options)


@pytest.mark.usefixtures("gpu")
def test_jaxs_own_default_device_is_a_request():
    with jax.default_device(jax.devices()[0]):
        assert hardware.requested(None) == replace(hardware.CPU, only=0)
        assert hardware.requested("gpu").name == "gpu"
    with jax.default_device("cpu"):
        assert hardware.requested(None) == hardware.CPU
    assert hardware.requested(None) is None


def test_where_jax_has_no_cpu_all_goes_to_the_gpu(monkeypatch):
    def no_cpu(backend):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return jax.devices()

    monkeypatch.setattr(hardware, "gpu_platform", lambda: "cuda")
    monkeypatch.setattr(jax, "local_devices", no_cpu)
    assert "on the GPU" in printed(fit())
    with pytest.raises(jaxcr.ModelError, match="finds no CPU"):
        fit(device="cpu")


@pytest.mark.parametrize(("name", "message"), [("gpu", "finds no GPU"), ("cuda", "'cpu' or 'gpu'")])
def test_a_device_that_is_not_there_is_refused(name, message, monkeypatch):
    monkeypatch.setattr(hardware, "gpu_platform", lambda: None)
    sweep = jaxcr.blocks.gibbs(x=jaxcr.blocks.random_walk(lambda values: -(values["x"] ** 2)))
    for call in (
        fit,
        partial(jaxcr.fit_many, jaxcr.Closed(), []),
        partial(jaxcr.run_study, SPEC),
        partial(jaxcr.calibrate, jaxcr.Closed(), occasions=4),
        partial(jaxcr.blocks.run, sweep, {"x": 0.0}),
    ):
        with pytest.raises(jaxcr.ModelError, match=message):
            call(device=name)


@pytest.mark.usefixtures("gpu")
def test_the_command_line_chooses_too(capsys):
    assert main(["demo", "--device", "gpu", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["device"], found["chains"]) == ("gpu", 32)


@pytest.mark.usefixtures("gpu")
def test_a_fit_goes_on_where_it_was_made_or_else_on_the_cpu(monkeypatch, tmp_path):
    fit(device="gpu").save(tmp_path / "fit.nc")
    assert "on the GPU" in printed(jaxcr.load(tmp_path / "fit.nc").extend(100))
    monkeypatch.undo()
    longer = jaxcr.load(tmp_path / "fit.nc").extend(100)
    assert "GPU" not in printed(longer)
    oracles.assert_matches(longer.draws, studies.mean_only_study()[1])


@pytest.mark.usefixtures("gpu")
def test_each_array_of_a_lone_fit_goes_to_the_card_once(monkeypatch):
    def noting(program, *given, **named):
        make(program, *given, **named)
        pairs.extend(zip(jax.tree.leaves(program.subject), program._flattened[1], strict=True))

    pairs, make = [], device.Program.__init__
    monkeypatch.setattr(device.Program, "__init__", noting)
    fit(device="gpu")
    assert all(isinstance(copy, jax.Array) for _, copy in pairs)
    assert all(np.array_equal(array, copy, equal_nan=True) for array, copy in pairs)
    arrays, copies = ({id(x) for x in side} for side in zip(*pairs, strict=True))
    assert len(copies) == len(arrays) < len(pairs) / 2


@pytest.mark.usefixtures("gpu")
def test_a_batch_takes_the_gpu_in_its_own_stacks_and_with_its_own_options(monkeypatch):
    data, exact = studies.mean_only_study()
    heights, compiled, asked = set(), batching._compiled, set()

    def noting(kind, shapes, used):
        heights.add(kind.height)
        return compiled(kind, shapes, used)

    compiled.cache_clear()
    monkeypatch.setattr(batching, "_compiled", noting)
    options = device.compiler_options
    monkeypatch.setattr(batching, "compiler_options", lambda name: asked.add(name) or options(name))
    (result,) = jaxcr.fit_many(studies.MEAN_ONLY, [data], seed=1)
    assert "on the GPU" in printed(result)
    assert (max(heights), asked) == (hardware.GPU.stack, {"gpu"})
    oracles.assert_matches(result.draws, exact)
    assert options("gpu")["xla_gpu_exclude_nondeterministic_ops"]


@pytest.mark.usefixtures("gpu")
@pytest.mark.long
def test_processes_share_a_card(monkeypatch):
    def place():
        yield from ()
        return os.getpid(), hardware.hardware().name, os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]

    def noting(pool, function, share, *rest):
        shares.append(len(share))
        return submit(pool, function, share, *rest)

    shares, submit = [], loky.ProcessPoolExecutor.submit
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "true")
    monkeypatch.setattr(loky.ProcessPoolExecutor, "submit", noting)
    sharing = workers.Sharing(hardware.requested("gpu"), processes=2)
    for count, expected in (300, [128, 128, 44]), (10, [5, 5]):
        shares.clear()
        done = workers.perform(enumerate([place] * count), count, sharing)
        places, *settings = map(set, zip(*(x.result for some in done for x in some), strict=True))
        assert os.getpid() not in places
        assert (settings, shares) == ([{"gpu"}, {"false"}], expected)


@pytest.mark.parametrize(("gigabytes", "processes"), [(2, 1), (12, 3), (60, 8)])
def test_no_more_processes_start_than_a_card_has_room_for(gigabytes, processes, monkeypatch):
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": gigabytes * 10**9})
    monkeypatch.setattr(workers, "cores", lambda: 16)
    assert workers._worthwhile(1000, SimpleNamespace(devices=[card])) == processes


# As on a real machine, JAX's first device is the GPU. The second is the CPU.
TWO_DEVICES = """
import dataclasses, os, warnings
import jax, jaxcr, numpy as np
from jax._src import compiler
from jaxcr.inference import hardware
from tests.saved.make import STUDIES

assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
warnings.simplefilter("ignore")
hardware.gpu_platform = lambda: "cpu"
hardware.GPU = dataclasses.replace(hardware.GPU, only=0, stack=2)
hardware.CPU = dataclasses.replace(hardware.CPU, only=1, stack=2)
made, real = [], compiler.compile_or_get_cached

def noting(backend, module, devices, *rest, **named):
    made.append((np.ravel(devices)[0].id, module.operation.attributes["sym_name"].value))
    return real(backend, module, devices, *rest, **named)

def compiled_for_the_gpu():
    assert made
    names = {name for place, name in made if place == 0}
    made.clear()
    return names

compiler.compile_or_get_cached = noting
for model, truth, design in (STUDIES[0], STUDIES[2], STUDIES[5]):
    data = jaxcr.simulate(model, truth, seed=0, **design)
    fit = jaxcr.fit(model, data, draws=50, seed=1).extend(10)
    str(fit), fit.check(100), fit.log_likelihood(10), fit.plot()
    assert not (names := compiled_for_the_gpu()), (model, names)
long = jaxcr.simulate(jaxcr.CJS(), {"phi": 0.8, "p": 0.5}, occasions=10, releases=30, seed=0)
jaxcr.fit(jaxcr.CJS("~ time", "~ time"), long, draws=50, seed=1).states()
jaxcr.fit_many(model, [data], draws=50, seed=1, device="cpu")
assert not (names := compiled_for_the_gpu()), names
jaxcr.fit(model, data, draws=50, seed=1, device="gpu")
assert (names := compiled_for_the_gpu()) == {"jit_apply"}, names
jaxcr.fit_many(model, [data], draws=50, seed=1)
assert (names := compiled_for_the_gpu()) == {"jit_apply"}, names
"""


@pytest.mark.long
def test_only_the_programs_of_a_fit_that_is_sent_there_are_compiled_for_the_gpu():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    environment.pop("XLA_PYTHON_CLIENT_PREALLOCATE")
    subprocess.run([sys.executable, "-c", TWO_DEVICES], env=environment, check=True)


@pytest.mark.parametrize(
    ("method", "straight"),
    [
        ("marginal", True),
        *(
            pytest.param(method, method not in ("hmc", "nuts", "gimh"), marks=pytest.mark.slow)
            for method in ("mcwm", "mcmh", "augmentation", "rjmcmc", "hmc", "nuts", "gimh")
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
def test_the_programs_of_a_fit(method, straight, monkeypatch):
    """A straight one has no loop of unknown length, at each turn of which a GPU waits."""
    calls, call = {}, device.Program.__call__

    def noting(program, *arrays):
        calls[program.code] = program.subject, arrays
        return call(program, *arrays)

    monkeypatch.setattr(device.Program, "__call__", noting)
    jaxcr.fit(studies.MEAN_ONLY, studies.mean_only_study()[0], method=method, draws=4, seed=0)
    products, loops = [], 0
    for code, arguments in calls.items():
        with jax.enable_x64(True):
            traced = jax.jit(code.apply).trace(*arguments)
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text
        products += re.findall(r"dot_general.*", text)
        loops += str(traced.jaxpr).count("while[")
    assert (loops == 0) == straight
    assert products
    assert all("HIGHEST" in product for product in products)
