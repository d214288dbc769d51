"""However a study is cut up between real processes, it gives the table of a plain run."""

import os
import signal
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest

import jaxcr
from jaxcr.cli import main
from jaxcr.study import checkpoints

pytestmark = pytest.mark.long

SPEC = """
replicates = 150
occasions = 5
[models.m]
p = "~ x"
priors = { x_mean = "Normal(0, 10)" }
fixed = { p_Intercept = 0, p_x = 1, x_sd = 1 }
[truths.t]
N = 80
x_mean = -1.5
"""


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("spec") / "spec.toml"
    path.write_text(SPEC)
    return path


@pytest.fixture(scope="module")
def plain(spec):
    jaxcr.run_study(spec, spec.parent / "plain")
    return tables(spec.parent / "plain")


@pytest.fixture
def start(spec):
    started = []

    def start(out, *flags, before="", **environment):
        script = f"import sys, jaxcr.cli\n{before}\nsys.exit(jaxcr.cli.main())"
        command = [sys.executable, "-c", script, "study", spec, "--out", out, *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen(command, env=os.environ | environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def finish(*processes):
    outputs = [process.communicate(timeout=300)[0] for process in processes]
    assert not any(process.returncode for process in processes), outputs
    return outputs


def tables(folder):
    frames = (pd.read_csv(folder / name) for name in ("table.csv", "replicates.csv"))
    return [frame.filter(regex="^(?!.*second)").to_csv() for frame in frames]


def fits_by_file(folder):
    return sorted(len(checkpoints._content(path)["fits"]) for path in checkpoints.paths_in(folder))


# Holds the process at its hundredth replicate, so that it is surely killed in the middle.
STALL = """
import time, jaxcr.study.running as running
real = running._replicate
running._replicate = lambda *given: time.sleep(3 * (given[-1] >= 100)) or real(*given)
"""


@pytest.mark.parametrize("how", ["SIGKILL", pytest.param("SIGTERM", marks=pytest.mark.slow)])
def test_killed_and_resumed(spec, plain, start, tmp_path, how):
    process, deadline = start(tmp_path, before=STALL), time.monotonic() + 300
    while not sum(fits_by_file(tmp_path)):
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.1)
    process.send_signal(getattr(signal, how))
    assert process.wait(timeout=120) == {"SIGKILL": -9, "SIGTERM": 130}[how]
    (saved,) = fits_by_file(tmp_path)
    assert 0 < saved < 150
    jaxcr.run_study(spec, tmp_path)
    assert fits_by_file(tmp_path) == sorted([saved, 150 - saved])
    assert tables(tmp_path) == plain


# Reports how many devices each compiled program was spread over.
SPY = """
import jax, jaxcr.inference.batching as batching
real = batching._compiled
def spy(*given):
    program = real(*given)
    print("devices", len(jax.tree.leaves(program.output_shardings)[0].device_set))
    return program
batching._compiled = spy
"""


def test_four_devices(plain, start, tmp_path):
    (output,) = finish(start(tmp_path, before=SPY, JAX_NUM_CPU_DEVICES="4"))
    assert "devices 4" in output
    assert tables(tmp_path) == plain


def test_shards_in_folders_of_their_own(spec, plain, start, tmp_path):
    finish(*(start(tmp_path / str(k), "--shard", f"{k}/2") for k in (1, 2)))
    assert fits_by_file(tmp_path / "1") == fits_by_file(tmp_path / "2") == [75]
    assert not (tmp_path / "1" / "table.csv").exists()
    flags = ["--out", str(tmp_path / "1"), "--merge", str(tmp_path / "2")]
    assert main(["study", str(spec), *flags]) == 0
    assert tables(tmp_path / "1") == plain
    assert jaxcr.load(tmp_path / "1").complete


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


# Reports the cards that JAX will open, and whether the work went to other processes.
CARDS = """
import jax, jaxcr.inference.workers as workers
real = workers._shared_out
def spy(*given):
    print("shared out, with the cards", jax.config.read("jax_cuda_visible_devices"))
    return real(*given)
workers._shared_out = spy
"""


@pytest.mark.parametrize(("chosen", "cards"), [("", "all"), ("2,3", "2,3")])
def test_under_slurm_a_process_keeps_its_cards_and_its_workers(
    plain, start, tmp_path, chosen, cards
):
    job = {"JOB_ID": 1, "STEP_NODELIST": "127.0.0.1", "NTASKS": 1, "PROCID": 0, "LOCALID": 0}
    slurm = {f"SLURM_{name}": str(value) for name, value in job.items()}
    slurm |= {"JAX_COORDINATOR_PORT": str(free_port()), "JAX_LOCAL_DEVICE_IDS": chosen}
    flags = "--distributed", "--processes", "2"
    (output,) = finish(start(tmp_path, *flags, before=CARDS, **slurm))
    assert f"shared out, with the cards {cards}\n" in output
    assert tables(tmp_path) == plain


def test_two_processes_joined_over_loopback(plain, start, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    first, second = finish(
        *(start(tmp_path, "--coordinator", address, "--process", f"{k}/2") for k in (1, 2))
    )
    assert "coverage" in first
    assert "coverage" not in second
    assert fits_by_file(tmp_path) == [75, 75]
    assert tables(tmp_path) == plain
