"""Every example in the README and docs/, and every notebook. Run them with `pytest -m examples`."""

import ast
import contextlib
import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import types
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcr
from bench import device
from jaxcr.cli import main
from tests import oracles

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# .ci/run installs and tests as the README does, and test_scripts.py runs the scripts.
_RUN_ELSEWHERE = re.compile(r"python3 -m venv|apt-get|.*python -m bench|python scripts/")
_BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_NUMBER = r"-?\d(?:,?\d)*(?:\.\d+)?"
_REFRESH = bool(os.environ.get("JAXCR_REFRESH"))

pytestmark = [pytest.mark.examples, pytest.mark.filterwarnings("ignore::FutureWarning")]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxcr.write_examples()
    yield
    plt.close("all")


def execute(code, names):
    """As a notebook would: the last expression is shown. Studies are cut to 30 replicates."""
    *statements, last = ast.parse(_reduced(code)).body
    if isinstance(last, ast.Expr):
        last = ast.Expr(ast.Call(ast.Name("repr", ast.Load()), [last.value], []))
    exec(compile(ast.fix_missing_locations(ast.Module([*statements, last], [])), "", "exec"), names)
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def _reduced(text):
    return re.sub(r'(replicates"?\s?[=:]\s?)\d{3,}', r"\g<1>30", text)


def blocks_of(page):
    """The comment before each, its language and its text."""
    return _BLOCK.findall(page.read_text())


def read_page(page):
    """Run its blocks. Each that stands under a comment must be what the last one printed."""
    names, printed, shown = {}, "", []
    for comment, language, code in blocks_of(page):
        if comment:
            shown.append(_as_shown(comment, printed))
            assert _REFRESH or _agree(code, shown[-1]), f"{page.name} should show:\n{shown[-1]}"
        elif language == "toml":
            Path("occasions.toml").write_text(_reduced(code))
        lines = code.splitlines() if language == "sh" else [code] * (language == "python")
        for line in (line for line in lines if not _RUN_ELSEWHERE.match(line)):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                _run(language, line, names)
            printed = output.getvalue()
    if _REFRESH:
        texts = iter(shown)
        page.write_text(_BLOCK.sub(lambda x: _rewritten(x, texts), page.read_text()))
    quotes = " ".join(re.findall(r"^> (.*)", page.read_text(), re.MULTILINE))
    figures = np.array(_numbers(" ".join(shown)))
    for number in _numbers(" ".join(re.findall(r"\d+\.\d+|(?<=\*\*)\d+|\d+(?=\)| to )", quotes))):
        assert np.isclose(figures, number, rtol=0.05).any(), (page.name, number)
    return names


def _run(language, code, names):
    if language == "python":
        return execute(code, names)
    program, *arguments = shlex.split(code, comments=True)
    assert (Path(program).name, main(arguments)) == ("jaxcr", 0)


def _as_shown(comment, printed):
    """The first rows of a file; or an output, by default only up to its first blank line."""
    if comment.startswith("rows: "):
        return "".join(Path(comment.removeprefix("rows: ")).read_text().splitlines(True)[:4])
    return printed if comment == "output: all" else printed.partition("\n\n")[0].rstrip() + "\n"


def _agree(written, printed):
    """In their words; and in the answer's figures, but for the error of another machine's draws."""
    words = [re.sub(_NUMBER, "#", text).split() for text in (written, printed)]
    answers = (_numbers("".join(re.findall(".*95% .*", text))) for text in (written, printed))
    return words[0] == words[1] and np.allclose(*answers, rtol=0.05)


def _numbers(text):
    return [float(number.replace(",", "")) for number in re.findall(_NUMBER, text)]


def _rewritten(block, texts):
    return f"<!-- {block[1]} -->\n```text\n{next(texts)}```" if block[1] else block[0]


@pytest.mark.filterwarnings(r"ignore:N presses.*its prior allows \(50\)")  # The deer's does.
@pytest.mark.parametrize(
    "page", [x for x in PAGES if blocks_of(x) and x.stem != "own-models"], ids=lambda x: x.stem
)
def test_a_page_runs_without_warnings(page):
    read_page(page)


def test_the_page_on_r():
    probe = ["Rscript", "-e", "library(reticulate)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("R with reticulate is absent; on Debian it is r-cran-reticulate")
    code = "".join(code for _, _, code in blocks_of(ROOT / "docs" / "from-r.md"))
    code += """
        stopifnot(is.data.frame(draws), nrow(draws) > 1000, file.exists("density.html"))
        stopifnot(abs(median(draws$`phi[Male]`) - estimates["phi[Male]", "median"]) < 1e-9)
        stopifnot(abs(median(draws$p) - 0.8) < 0.15)
        stopifnot(abs(as_table(density$summary())["sigma", "median"] - 0.6) < 0.2)
    """
    Path("page.R").write_text(code)
    python = os.environ | {"RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(["Rscript", "page.R"], env=python, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Apparent survival" in done.stdout


def test_the_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^:#)]*)#?([^:)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            titles = re.findall(r"^#+ (.*)", target.read_text() if anchor else "", re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in ["", *anchors], (page.name, anchor)


def test_the_page_on_own_models_against_grids():
    names, table = read_page(ROOT / "docs" / "own-models.md"), pd.read_csv("voles.csv")
    caught, seen = oracles.histories(table).sum(axis=1), len(table)
    level, spread = np.meshgrid(np.linspace(-3, 1, 120), np.linspace(0.005, 2.5, 120))
    z = np.linspace(-7, 7, 57)
    hazards, masses = (
        np.exp(level[..., None] + spread[..., None] * z),
        oracles.normalise(-(z**2) / 2),
    )
    each = [(-np.expm1(-hazards)) ** k * np.exp(-(5 - k) * hazards) @ masses for k in range(6)]
    p = 1 - each[0]
    log_prior = stats.norm.logpdf(level, -1) + stats.gamma.logpdf(spread, 4, scale=1 / 8)
    weights = oracles.normalise(log_prior + sum(np.log(each[k] / p) for k in caught))
    total, between = oracles.moments(seen / p, weights)
    exact = {"level": oracles.moments(level, weights), "spread": oracles.moments(spread, weights)}
    exact["N"] = total, np.sqrt(between**2 + np.sum(weights * seen * (1 - p) / p**2))
    for method, fit in names["fits"].items():
        oracles.assert_matches(fit.draws, exact, 0.01 * (method in ("mcwm", "mcmh")))
    totals = np.arange(seen, 300)
    m0 = oracles.moments(totals, oracles.cells_posterior(table, totals, -np.log(totals)))
    oracles.assert_matches(names["run"].draws, {"N": m0})


def cells_of(notebook):
    cells = json.loads(notebook.read_text())["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


def read_notebook(number):
    names = {}
    for code in cells_of(NOTEBOOKS[number - 1]):
        execute(code, names)
    return names


@pytest.fixture
def colab(monkeypatch):
    """A stand-in for Colab, whose user uploads the voles."""
    module = types.SimpleNamespace(files=types.SimpleNamespace(upload=lambda: {"voles.csv": b""}))
    monkeypatch.setitem(sys.modules, "google", types.SimpleNamespace(colab=module))
    monkeypatch.setitem(sys.modules, "google.colab", module)


@pytest.mark.usefixtures("colab")
@pytest.mark.parametrize("cuda", [None, "cuda12", "cuda13"])
def test_the_install_cell_lets_jax_move_with_its_plugin_and_keeps_numpy(monkeypatch, cuda):
    (code,), commands = {cells_of(notebook)[0] for notebook in NOTEBOOKS}, []
    monkeypatch.setattr("importlib.util.find_spec", {f"jax_{cuda}_plugin": True}.get)
    monkeypatch.setattr(subprocess, "run", lambda command, check: commands.append(command))
    exec(code, {})
    assert f"numpy=={np.__version__}" in commands[0]
    assert [x for x in commands[0] if x.startswith("jax")] == ([f"jax[{cuda}]"] if cuda else [])


def test_the_notebooks_import_only_what_the_install_brings():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    brought = {x.partition(">")[0] for x in needed} | {"jaxcr", "bench", "google"}
    texts = [code for notebook in NOTEBOOKS for code in cells_of(notebook)]
    texts += [file.read_text() for file in ROOT.glob("bench/device*.py")]
    imported = re.findall(r"^\s*(?:from|import) (\w+)", "\n".join(texts), re.MULTILINE)
    assert set(imported) - sys.stdlib_module_names <= brought


def test_the_first_estimate():
    names = read_notebook(1)
    assert names["check"].flagged
    assert names["table"]["probability"].idxmax() == "animals differ"
    assert Path("report.html").exists()


@pytest.mark.usefixtures("colab")
def test_the_first_estimate_from_an_upload():
    assert "voles.csv" in str(read_notebook(1)["best"])


def test_mcwm():
    with pytest.warns(jaxcr.FitWarning, match="K = 100 is too small") as caught:
        *others, noisy = (row["sd"] for row in read_notebook(2)["rows"].values())
    assert all("K = 100" in str(x.message) for x in caught if x.category is jaxcr.FitWarning)
    assert noisy > max(others) > min(others) > 0.85 * max(others)


def test_spatial_density():
    row = read_notebook(3)["fit"].summary().loc["D"]
    assert abs(row["mean"] - 0.8) < 3.5 * row["sd"]


def test_survival():
    row = read_notebook(4)["corrected"].summary().loc["phi"]
    assert abs(row["mean"] - 0.6) < 3.5 * row["sd"]


def test_the_integrated_model():
    names = read_notebook(8)
    summary, own = names["fit"].summary(), names["run"].get_samples()
    for name, truth in {"phi[0]": 0.25, "phi[1]": 0.65, "young_voles": 0.6}.items():
        assert abs(summary.loc[name, "mean"] - truth) < 3.5 * summary.loc[name, "sd"]
    assert names["future"]["lower"].iloc[-1] > 0.9
    apparent = own["S"] * own["staying"]
    assert abs(apparent.mean() - 0.65) < 3.5 * apparent.std()


def test_seasons_and_states():
    names = read_notebook(9)
    row, naive = (names[name].summary().loc["phi"] for name in ("with_loss", "naive"))
    assert abs(row["mean"] - 0.85) < 3.5 * row["sd"]
    assert naive["mean"] < row["mean"]


def test_study_design():
    table = read_notebook(5)["study"].table.reset_index().query("parameter == 'N'")
    assert table.query("model == 'constant'")["bias"].max() < 0
    assert table.query("model == 'mass'")["width"].is_monotonic_decreasing


def test_your_device(monkeypatch, capsys):
    first = dict([next(iter(device.jobs(quick=True).items()))])
    monkeypatch.setattr(device, "jobs", lambda quick: first)
    read_notebook(7)
    assert capsys.readouterr().out.count("| agree |") == 1


@pytest.mark.parametrize(
    ("sets", "mean", "sd", "right"),
    [
        (1, 0, 1, True),
        (1, 0.4, 1, False),
        (1, 0, 1.4, False),
        (1, np.nan, 1, False),
        (200, 0, 1, True),
        (200, 0.07, 1, False),  # Too little to show in any one data set.
        (200, 0, 0.93, False),
    ],
)
def test_the_benchmark_tells_a_wrong_answer(sets, mean, sd, right):
    def posterior(draws):
        index = pd.MultiIndex.from_product([range(sets), ["N"]], names=["replicate", "parameter"])
        sds = draws.std(axis=1)
        return pd.DataFrame({"mean": draws.mean(axis=1), "sd": sds, "mcse": sds / 1000**0.5}, index)

    standard, other = np.random.default_rng(0).normal(size=(2, sets, 1000))
    assert device.agree(posterior(mean + sd * other), posterior(standard)) == right


def _on_a_grid(log_density, **axes):
    grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij", sparse=True), strict=True))
    weights = oracles.normalise(log_density(**grids))
    return {name: oracles.moments(grid, weights) for name, grid in grids.items()}


def test_the_worked_samplers_against_closed_forms_and_grids():
    names = read_notebook(6)
    variances = np.geomspace(0.02, 20, 90)

    def log_priors(mean, variance):
        """The last term is for the grid's spacing."""
        return (
            stats.norm.logpdf(mean, 0, 10)
            + stats.invgamma.logpdf(variance, 0.1, scale=0.1)
            + np.log(variance)
        )

    def normal(mean, variance):
        each = stats.norm.logpdf(names["lengths"], mean[..., None], variance[..., None] ** 0.5)
        return each.sum(axis=-1) + log_priors(mean, variance)

    exact = _on_a_grid(normal, mean=np.linspace(4, 6, 200), variance=variances)
    oracles.assert_matches(names["normal"].draws, exact)

    def logit(logit):
        return stats.binom.logpmf(14, 50, special.expit(logit)) + stats.norm.logpdf(logit, 0, 10)

    oracles.assert_matches(names["logit"].draws, _on_a_grid(logit, logit=np.linspace(-4, 2, 600)))

    def mixed(slope, mean, variance):
        sites = np.linspace(-3, 4, 281)
        rates = np.exp(sites[:, None, None, None] + slope.ravel()[:, None, None] * names["cover"])
        counts = stats.poisson.pmf(names["counts"], rates).prod(axis=-1)
        densities = stats.norm.pdf(sites, mean[0, ..., None], variance[0, ..., None] ** 0.5)
        each = np.einsum("abs,mva->bmvs", counts, densities, optimize=True)
        return np.log(each + 1e-300).sum(axis=-1) + log_priors(mean, variance) - slope**2 / 200

    axes = {"slope": np.linspace(0.1, 0.7, 41), "mean": np.linspace(-1.5, 3.5, 61)}
    oracles.assert_matches(names["mixed"].draws, _on_a_grid(mixed, **axes, variance=variances))

    exact = {"count": stats.betabinom(54, 3.4, 5.2), "chance": stats.beta(3.4, 5.2)}
    exact = {name: (own.mean(), own.std()) for name, own in exact.items()}
    oracles.assert_matches(names["beta_binomial"].draws, exact)

    def grouped(mu, eta):
        a, b, cells = names["a"], names["b"], names["cells"]
        terms = (cells[k] * np.log(a[k] * (mu, eta)[k // 2] + b[k]) for k in range(4))
        return sum(terms) + cells[4] * np.log(np.maximum(1 - mu - eta, 1e-30))

    shares, grid = names["grouped"].draws["shares"], np.arange(0.5, 400) / 400
    exact = _on_a_grid(grouped, mu=grid, eta=grid)
    oracles.assert_matches({"mu": shares[..., 0], "eta": shares[..., 1]}, exact)
