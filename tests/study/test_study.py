"""A study's spec, its tables and its checkpoints."""

import errno
import gzip
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.cli import main
from jaxcr.study import checkpoints, running

SPEC = {
    "replicates": 30,
    "seed": 5,
    "occasions": [3, 6],
    "models": {"M0": {}, "Mt": jaxcr.Closed("~ time")},
    "truths": {"=easy": {"N": 150, "p": 0.35}},
}
TIMINGS = ["ess_per_second", "ess_per_second_mcse"]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return jaxcr.run_study(SPEC, folder), folder


@pytest.fixture
def folder(done, tmp_path, monkeypatch):
    """A copy of the finished study. Drawing its figures again would only take time."""
    monkeypatch.setattr("jaxcr.study.result._MOST_FIGURES", 0)
    return Path(shutil.copytree(done[1], tmp_path / "copy"))


def assert_same(study, other):
    tables = (one.table.drop(columns=TIMINGS) for one in (study, other))
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.long
def test_the_table_is_what_a_loop_would_give(done):
    sets = jaxcr.simulate(jaxcr.Closed(), {"N": 150, "p": 0.35}, occasions=6, replicates=30, seed=5)
    fits = jaxcr.fit_many(jaxcr.Closed("~ time"), sets, seed=5)
    found = pd.DataFrame([fit.summary().loc["N"] for fit in fits])
    row = done[0].table.set_index(["design", "model", "parameter"]).loc["6 occasions", "Mt", "N"]
    terms = {
        "bias": found["median"] - 150,
        "mse": (found["median"] - 150) ** 2,
        "posterior_sd": found["sd"],
        "width": found["q97.5"] - found["q2.5"],
    }
    for name, values in terms.items():
        assert row[name] == pytest.approx(values.mean())
        assert row[f"{name}_mcse"] == pytest.approx(values.std() / np.sqrt(30))
    assert row["coverage"] == np.mean((found["q2.5"] <= 150) & (found["q97.5"] >= 150))
    assert 0.03 < row["coverage_mcse"] < 0.08
    assert list(row[["true", "replicates", "failed", "flagged"]]) == [150, 30, 0, 0]
    assert row["ess_per_second"] > row["ess_per_second_mcse"] > 0


def test_only_the_simulating_model_s_parameters_have_a_truth(done):
    known = done[0].table.dropna(subset="true")
    assert set(zip(known["model"], known["parameter"], strict=True)) == {
        *(("M0", "N"), ("M0", "p"), ("Mt", "N"))
    }
    assert done[0].table["coverage"].isna().equals(done[0].table["true"].isna())


def test_the_files(done):
    study, folder = done
    table = pd.read_csv(folder / "table.csv")
    assert set(table["truth"]) == {"'=easy"}
    np.testing.assert_allclose(table["bias"], study.table["bias"], rtol=1e-6)
    assert len(pd.read_csv(folder / "replicates.csv")) == 30 * len(table)
    assert sorted(path.name for path in (folder / "figures").iterdir()) == ["1-N.png", "2-p.png"]
    pd.testing.assert_frame_equal(jaxcr.load(folder).table, study.table)
    assert "6 occasions" in str(study)


def test_a_finished_study_fits_nothing_again(done, folder, monkeypatch):
    monkeypatch.setattr(running, "_replicate", None)
    pd.testing.assert_frame_equal(jaxcr.run_study(SPEC, folder).table, done[0].table)


def test_a_changed_spec_is_refused(folder):
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    with pytest.raises(jaxcr.ModelError, match=r"truths.=easy.N was 150 and is now 151"):
        jaxcr.run_study(SPEC | {"truths": {"=easy": {"N": 151, "p": 0.35}}}, folder)
    assert before == {path: path.read_bytes() for path in folder.rglob("*.*")}


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[:99:-1]])
def test_a_damaged_checkpoint_is_set_aside_and_redone(done, folder, damage, capsys):
    (path,) = checkpoints.paths_in(folder)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(jaxcr.DataError, match="is damaged"):
        jaxcr.load(folder)
    assert_same(jaxcr.run_study(SPEC, folder), done[0])
    assert f"{path} is damaged" in capsys.readouterr().err
    assert path.with_suffix(".damaged").exists()


def test_a_newer_format_is_refused_and_kept(folder):
    (path,) = checkpoints.paths_in(folder)
    content = json.loads(gzip.decompress(path.read_bytes())) | {"format_version": 99}
    path.write_bytes(gzip.compress(json.dumps(content).encode()))
    with pytest.raises(jaxcr.DataError, match="newer jaxcr"):
        jaxcr.run_study(SPEC, folder)
    assert path.exists()


def test_a_full_disk_loses_nothing_that_was_saved(done, folder, monkeypatch):
    shutil.rmtree(folder)
    writes = []

    def fsync(file):
        writes.append(file)
        if len(writes) > 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        patch.setattr(checkpoints, "_SECONDS", 0)
        with pytest.raises(OSError, match=r"No space left.*same command"):
            jaxcr.run_study(SPEC, folder)
    saved = jaxcr.load(folder)
    assert not saved.complete
    assert len(saved.replicates)
    assert len(list((folder / "checkpoints").iterdir())) == 1
    assert_same(jaxcr.run_study(SPEC, folder), done[0])


def test_other_files_are_not_written_over(tmp_path):
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(OSError, match="Will not write over"):
        jaxcr.run_study(SPEC, tmp_path)


def test_a_merge_says_what_is_missing(tmp_path):
    assert not jaxcr.run_study(SPEC, tmp_path, shard=(1, 3)).complete
    with pytest.raises(jaxcr.DataError, match="only 40 of 120 fits"):
        jaxcr.run_study(SPEC, tmp_path, merge=[])


def test_failures_are_counted_and_left_out():
    spec = {"replicates": 30, "occasions": 3, "models": {"M0": {"priors": {"N": "Poisson(3)"}}}}
    with pytest.warns(jaxcr.FitWarning) as caught:
        study = jaxcr.run_study(spec | {"truths": {"few": {"N": 2, "p": 0.15}}})
    assert "failed, and are left out. The first: No animal" in str(caught[0].message)
    row = study.table.iloc[0]
    assert row["failed"] + row["replicates"] == 30
    assert 0 < row["failed"] == study.replicates["failed"].sum()


@pytest.mark.long
def test_groups_and_labels_are_compared_by_name():
    truth = {"N_group": {"west": 300, "east": 100}, "p": [0.5, 0.3]}
    spec = {"replicates": 2, "occasions": 5, "models": {"m": {"p": "~ 0 + group"}}}
    table = jaxcr.run_study(spec | {"truths": {"two": truth}}).table.set_index("parameter")
    wanted = {"N": 400, "N_group[east]": 100, "N_group[west]": 300, "p[east]": 0.5, "p[west]": 0.3}
    assert table["true"].dropna().to_dict() == wanted
    assert (table["bias"].abs() < 4 * table["posterior_sd"])[list(wanted)].all()


GOOD = "replicates = 2\noccasions = 3\n[models.m]\n[truths.t]\nN = 50\np = 0.3\n"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicate", "Did you mean 'replicates'"),
        ("= 2", "2", "not valid TOML: .*line 1"),
        ("= 2", "= 0", "replicates must be"),
        ("occasions = 3", "", "either occasions"),
        ("occasions = 3", "[designs.d]\nocasions = 3", "designs.d: .*Did you mean 'occasions'"),
        ("[models.m]", '[models.m]\np = "~ (mass"', "models.m: Cannot read the formula"),
        ("[models.m]", '[models.m]\nfamily = "clsed"', "Did you mean 'closed'"),
        ("[models.m]", '[models.m]\n[models.x]\np = "~ x"', "cell t, 3 occasions, x, auto.*'x'"),
        ("[models.m]", "", "models needs"),
        ("[truths.t]", "[truths]", "truths.N: This must be a table"),
        ("p = 0.3", "", "truths.t under designs.3 occasions: The truth needs"),
        ("N = 50", 'N = 50\nmodel = "n"', "no model 'n' to simulate from"),
        ("= 3\n", '= 3\nmethods = ["mcmw"]\n', "Did you mean 'mcwm'"),
        ("= 3\n", '= 3\n[methods.a]\nmethod = "mcwm"\nK = 5\n', "methods.a: .*no setting 'K'"),
        ("= 3\n", '= 3\n[methods.a]\nmethod = "mcwm"\nsize = 5\n', "multiple of 2"),
        ("= 3\n", "= 3\ndraws = 1\n", "draws must be"),
    ],
)
def test_mistakes_in_the_spec(write, tmp_path, old, new, message, capsys):
    path = write(GOOD.replace(old, new, 1).encode("utf-8-sig"), "spec.toml")
    with pytest.raises(ValueError, match=message):
        jaxcr.run_study(path)
    assert main(["study", str(path), "--out", str(tmp_path / "out")]) == 2
    assert "jaxcr: error" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
