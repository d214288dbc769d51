import json
import os
import signal
import subprocess
import sys

import pytest

import jaxcr
from jaxcr.cli import main
from jaxcr.cli.advice import with_flags
from tests import oracles


@pytest.fixture
def file(write):
    table = oracles.covariate_study(100, 40.0, 10.0, -4.0, 0.08).rename(columns={"x": "mass"})
    return str(write(table.to_csv(index=False)))


def test_demo(capsys):
    assert main(["demo", "--json"]) == 0
    total = json.loads(capsys.readouterr().out)["summary"]["N"]
    assert abs(total["mean"] - 300) < 4 * total["sd"]


def test_fit_prints_saves_and_plots(file, tmp_path, capsys):
    out, picture = tmp_path / "fit.nc", tmp_path / "fit.png"
    flags = ["--p", "~ mass", "--seed", "1", "--out", str(out), "--plot", str(picture)]
    assert main(["fit", file, *flags, "--prior", "N=flat"]) == 0
    model = jaxcr.Closed("~ mass", priors={"N": "flat"})
    wanted = jaxcr.fit(model, jaxcr.read_histories(file), seed=1)
    assert capsys.readouterr().out == f"{wanted}\n" == f"{jaxcr.load(out)}\n"
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_warnings_reach_both_the_json_and_standard_error(file, capsys):
    assert main(["fit", file, "--p", "~ mass", "--draws", "10", "--json"]) == 0
    out, err = capsys.readouterr()
    assert with_flags(json.loads(out)["warnings"][0]) in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--p", "~ mas"], "Did you mean 'mass'"),
        (["--p", "~ mass", "--prior", "p_mas=Normal(0, 1)"], "Did you mean 'p_mass'"),
        (["--prior", "p=Betta(1, 1)"], "Did you mean 'Beta'"),
        (["--fixed", "p=half"], "takes numbers"),
        (["--method", "jags"], "no method 'jags'"),
        (["--method", "mcwm", "--target-acceptance", "0.9"], "is for hmc and nuts"),
        (["--target-acceptance", "95"], "from 0.5 to under 1, not 95"),
        (["--seed", "-1"], "seed must be"),
        (["--occasions", "y1,y9"], "no column 'y9'"),
        (["--out", "no/such/folder/fit.nc"], "Cannot write"),
        (["--out", "FILE"], "Will not write over"),
        (["--plot", "fit.txt"], "ends in .png"),
    ],
)
def test_bad_input_exits_with_2(file, flags, message, capsys):
    assert main(["fit", file, *(file if flag == "FILE" else flag for flag in flags)]) == 2
    out, err = capsys.readouterr()
    assert not out
    assert message in err


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["--help"], 0, "describe"),
        (["describe", "FILE"], 0, "mass"),
        (["fit", "absent.csv"], 2, "no file"),
    ],
)
def test_quick_commands_do_not_import_jax(file, arguments, status, text):
    command = [sys.executable, "-X", "importtime", "-m", "jaxcr"]
    arguments = [file if argument == "FILE" else argument for argument in arguments]
    done = subprocess.run([*command, *arguments], capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == status
    assert text in done.stdout + done.stderr
    assert "jaxcr.cli" in imported
    assert "jax" not in imported
    assert "Traceback" not in done.stderr


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="it uses signals and XDG_CACHE_HOME")
def test_ctrl_c_leaves_no_file_but_the_compiled_programs(file, tmp_path):
    folder, cache = tmp_path / "out", tmp_path / "cache"
    folder.mkdir()
    flags = ["--method", "mcwm", "--draws", "100000000", "--progress", "--out", folder / "fit.nc"]
    environment = {k: x for k, x in os.environ.items() if not k.startswith("JAX_")}
    # A job in the background inherits a deaf ear to Ctrl-C.
    script = "from signal import *; signal(SIGINT, default_int_handler); import jaxcr.__main__"
    with subprocess.Popen(
        [sys.executable, "-c", script, "fit", file, *flags],
        env=environment | {"XDG_CACHE_HOME": str(cache)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            next(line for line in process.stderr if "mcwm" in line)
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, output) == (130, "")
    assert errors.endswith("jaxcr: interrupted\n")
    assert not list(folder.iterdir())
    assert list(cache.glob("jaxcr/*/*-cache"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it uses XDG_CACHE_HOME")
def test_later_runs_compile_nothing(tmp_path):
    environment = {k: x for k, x in os.environ.items() if not k.startswith(("JAX_", "PYTHONHASH"))}
    command, found = [sys.executable, "-m", "jaxcr", "demo"], set()
    for _ in range(4):
        output = subprocess.check_output(command, env=environment | {"XDG_CACHE_HOME": tmp_path})
        found.add((output, frozenset(tmp_path.glob("jaxcr/*/*-cache"))))
    assert len(found) == 1
    assert found.pop()[1]


FROM_PYTHON = """
import jaxcr
data = jaxcr.simulate(jaxcr.CJS(), {"phi": 0.8, "p": 0.5}, occasions=4, releases=40, seed=0)
print(jaxcr.fit(jaxcr.CJS("~ time", priors={"p": "Beta(2, 3)"}), data, seed=1, draws=50))
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="it uses XDG_CACHE_HOME")
def test_the_library_keeps_its_programs_to_its_user_unless_that_is_turned_off(tmp_path):
    def run(**more):
        environment = {k: x for k, x in os.environ.items() if not k.startswith("JAX_")} | more
        environment |= {
            "XDG_CACHE_HOME": tmp_path,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        output = subprocess.check_output([sys.executable, "-c", FROM_PYTHON], env=environment)
        return output, set(tmp_path.glob("jaxcr/*/*-cache"))

    assert not run(JAX_ENABLE_COMPILATION_CACHE="false")[1]
    first, *others = (run(PYTHONHASHSEED=seed) for seed in "0123")
    assert others == [first] * 3
    assert {program.parent.stat().st_mode & 0o777 for program in first[1]} == {0o700}
