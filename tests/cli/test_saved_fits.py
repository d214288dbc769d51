"""An analysis that goes on from saved fits; and flags that are misspelt."""

import contextlib
import io
import json
import os

import pandas as pd
import pytest

import jaxcr
from jaxcr.cli import main


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    jaxcr.write_examples(folder)
    table = pd.read_csv(folder / "voles.csv")
    data = jaxcr.read_histories(table)
    for name, p in {"constant": "~ 1", "=time": "~ time"}.items():
        jaxcr.fit(jaxcr.Closed(p), data, draws=1000, seed=1).save(folder / f"{name}.nc")
    return folder


@pytest.fixture
def run(saved, monkeypatch, capsys):
    monkeypatch.chdir(saved)

    def run(*arguments, status=0):
        assert main(arguments) == status
        return capsys.readouterr()[bool(status)]

    return run


def test_check(run):
    wanted = jaxcr.load("constant.nc").check(200)
    assert run("check", "constant.nc", "--replicates=200") == f"{wanted}\n"
    found = json.loads(run("check", "constant.nc", "--replicates=200", "--json"))
    assert (found["flagged"], list(found["statistics"])) == (wanted.flagged, [*wanted.table.index])


def test_compare(run):
    wanted = jaxcr.compare({name: jaxcr.load(f"{name}.nc") for name in ("constant", "=time")})
    found = pd.read_csv(io.StringIO(run("compare", "constant.nc", "=time.nc", "--csv")))
    assert found["model"].tolist() == ["constant", "'=time"]
    assert found["probability"].tolist() == pytest.approx(wanted["probability"].tolist())
    assert "two or more" in run("compare", "constant.nc", "./constant.nc", status=2)


def test_compare_a_set_of_models(run):
    models = jaxcr.model_set(jaxcr.Closed, p=["~ 1", "~ time"])
    data = jaxcr.read_histories("voles.csv")
    wanted = jaxcr.compare(models, data, by="aicc", dispersion=1.5)
    flags = "--p", "~ 1", "--p", "~ time", "--by", "aicc", "--dispersion", "1.5", "--csv"
    found = pd.read_csv(io.StringIO(run("compare", "voles.csv", *flags)), index_col=0)
    pd.testing.assert_frame_equal(found, pd.DataFrame(wanted))


@pytest.mark.long
def test_report_and_the_summary_as_csv(run, saved):
    fit = jaxcr.load("constant.nc")
    assert run("report", "constant.nc", "--out", "a.html", "--csv", "a.csv") == f"{fit}\n"
    pd.testing.assert_frame_equal(
        pd.read_csv("a.csv", index_col=0).rename_axis(None), fit.summary(), check_dtype=False
    )
    assert "Otis et al. 1978. Wildlife Monographs" in (saved / "a.html").read_text()


def test_a_closed_pipe_costs_no_file(saved, monkeypatch):
    """As under `jaxcr report constant.nc --csv piped.csv | head -1`."""
    monkeypatch.chdir(saved)
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as pipe, contextlib.redirect_stdout(pipe):
        assert main(["report", "constant.nc", "--csv", "piped.csv"]) == 141
    assert "N" in pd.read_csv("piped.csv", index_col=0).index


@pytest.mark.parametrize(
    "arguments",
    [
        ("report", "constant.nc", "=time.nc"),
        ("report", "constant.nc", "--csv", "constant.nc"),
        ("check", "constant.nc", "--csv", "constant.nc"),
        ("fit", "voles.csv", "--csv", "voles.csv"),
        ("check", "voles.csv"),
    ],
)
def test_no_input_is_written_over(run, saved, arguments):
    before = {path: path.read_bytes() for path in saved.iterdir()}
    assert "jaxcr: error" in run(*arguments, status=2)
    assert before == {path: path.read_bytes() for path in saved.iterdir()}


def test_the_examples_never_replace_a_users_file(tmp_path):
    (tmp_path / "voles.csv").write_text("mine")
    assert main(["examples", str(tmp_path)]) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("arguments", "suggestion"),
    [
        (["fit", "a.csv", "--hetrogeneity"], "--heterogeneity"),
        (["fit", "a.csv", "--sead=1"], "--seed"),
        (["fit", "a.csv", "--age_classes", "2"], "--age-classes"),
        (["fit", "a.csv", "--trunc", "2"], "--truncation"),
        (["fit", "a.csv", "--model", "robust-desing"], "'robustdesign'"),
        (["check", "a.nc", "-replicates", "200"], "--replicates"),
        (["compair", "a.nc"], "'compare'"),
    ],
)
def test_a_misspelling_gets_a_suggestion(arguments, suggestion, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert f"Did you mean {suggestion}?" in capsys.readouterr().err
