"""The quick forms of the scripts, in this process so that they share compiled programs."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

from jaxcr.study.spec import read_spec
from tests import oracles

pytestmark = pytest.mark.long

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.syspath_prepend(SCRIPTS)
        monkeypatch.setattr("sys.argv", [name, *arguments, "--quick", "--out", str(tmp_path)])
        runpy.run_path(str(SCRIPTS / name), run_name="__main__")
        return pd.read_csv(tmp_path / "table.csv"), sorted(p.stem for p in tmp_path.glob("*.png"))

    return run


def test_the_simulation_study(run):
    table, figures = run("mcwm_simulation.py")
    assert figures == ["figure1", "figure2"]
    assert len(table) == 2 * 5
    assert (table["shift"].abs() < table["sd"]).all()


def test_the_vole_analysis(run, write):
    voles = oracles.covariate_study(45, 40.0, 10.0, -3.0, 0.08).rename(columns={"x": "mass"})
    table, figures = run("mcwm_voles.py", str(write(voles.to_csv(index=False))))
    assert figures == ["figure3", "figure4"]
    default = table[table["sampler"] == "default"]
    assert (abs(default["mean"] - [45, 5 * 45]) < 4 * default["sd"]).all()


def test_the_snakes(run):
    table, figures = run("misidentified_snakes.py")
    assert figures == ["figure1"]
    bias = table[table["phi"] == 1].set_index("model")["bias"]
    assert bias[2] > max(bias[1], bias[3])


def test_the_two_bases(run):
    table, figures = run("misidentified_bases.py")
    assert figures == ["figure2"]
    fixed, dynamic = table["acceptance"]
    assert 0 < fixed < dynamic


def test_the_example_spec():
    assert len(read_spec(SCRIPTS / "occasions.toml").cells) == 6
