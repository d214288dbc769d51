"""`extend`, the diagnostics, and the web page."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.cli import main
from tests import oracles, studies
from tests.models import test_misidentified, test_open

slow = pytest.mark.slow
unconverged = pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
METHODS = studies.POPULATION_METHODS


@unconverged
@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=[slow] * (k not in ("marginal", "augmentation"))) for k in METHODS],
)
def test_extending_gives_the_posterior_also_after_loading(name, tmp_path):
    data, exact = studies.mean_only_study()
    short = jaxcr.fit(studies.MEAN_ONLY, data, method=METHODS[name], draws=20, seed=1)
    assert "too few" in " ".join(short.warnings)
    longer = short.extend(4000)
    assert longer.draws.isel(draw=slice(20)).equals(short.draws)
    assert longer.draws.sizes["draw"] == longer._stats.sizes["draw"] == 4020
    assert (longer.method, longer.warnings) == (short.method, ())
    assert "extended after 20" in str(longer)
    assert 0 < longer.acceptance().min(axis=None) <= longer.acceptance().max(axis=None) <= 1
    oracles.assert_matches(longer.draws, exact, studies.allowance(name))
    assert longer.pmf() @ longer.pmf().index == pytest.approx(exact["N"][0], rel=0.03)
    short.save(tmp_path / "fit.nc")
    assert jaxcr.load(tmp_path / "fit.nc").extend(4000).draws.equals(longer.draws)
    again = longer.extend(20).draws["x_mean"].values
    assert len({again[:, start:][:, :20].tobytes() for start in (0, 20, 4020)}) == 3


@unconverged
@pytest.mark.parametrize(
    ("model", "method", "settings"),
    [
        (studies.MEAN_ONLY, "augmentation", {}),
        pytest.param(studies.MEAN_ONLY, "hmc", {}, marks=slow),
        pytest.param(studies.MEAN_ONLY, "nuts", {}, marks=slow),
        pytest.param(studies.MEAN_ONLY, "rjmcmc", {"dtype": "float32", "chains": 3}, marks=slow),
        pytest.param(jaxcr.MtAlpha(validation=(8, 9)), jaxcr.MarkovBasis(moves=2), {}, marks=slow),
    ],
)
def test_the_chains_go_on_from_their_whole_states(model, method, settings, monkeypatch, tmp_path):
    fit = jaxcr.fit(
        model, studies.mean_only_study()[0], method=method, draws=20, seed=1, **settings
    )
    fit.save(tmp_path / "fit.nc")
    starts, run = [], jaxcr.inference.chains.Chains.run

    def spied(chains, *arguments):
        if chains._lanes[0].state is not None:
            starts.append(
                np.vstack([jaxcr.inference.chains._raveled(x.state) for x in chains._lanes])
            )
        return run(chains, *arguments)

    monkeypatch.setattr(jaxcr.inference.chains.Chains, "run", spied)
    longer = jaxcr.load(tmp_path / "fit.nc").extend(20)
    of_the_run = "gradients a draw", "divergences", "BFMI"  # The rest are the sampler's settings.
    changed = set(longer._details) ^ set(fit._details)
    assert all(any(words in detail for words in of_the_run) for detail in changed)
    np.testing.assert_array_equal(starts[0], fit._ends.states)


@unconverged
@pytest.mark.long
def test_exact_fits_and_those_of_a_batch_extend():
    data = jaxcr.read_histories(test_open.SMALL)
    exact = jaxcr.fit(jaxcr.Closed(), data, draws=50, seed=1)
    assert exact.extend(50).pmf().equals(exact.pmf())
    assert exact.acceptance().empty
    first, second = jaxcr.fit_many(jaxcr.CJS(), [data, data], draws=50, seed=1)
    first, second = first.extend(3000), second.extend(3000)
    oracles.assert_matches(first.draws, test_open.exact_survival()[0])
    assert not np.isin(first.draws["phi"], second.draws["phi"]).any()
    with pytest.raises(jaxcr.ModelError, match="draws must be a whole number"):
        exact.extend(0)


@unconverged
def test_a_warning_about_the_earlier_draws_stays():
    data = studies.mean_only_study()[0]
    method = jaxcr.Augmentation(len(data.counts) + 20)
    fit = jaxcr.fit(studies.MEAN_ONLY, data, method=method, draws=500, seed=1).extend(500)
    assert sum("presses on its ceiling" in warning for warning in fit.warnings) == 1
    (axes,) = fit.plot("ceiling").axes
    assert axes.lines[0].get_xdata()[0] == method.size


@pytest.mark.long
def test_the_diagnostic_plots_show_the_draws():
    model = jaxcr.Closed(priors={"p": "Beta(20, 20)", "N": "Poisson(70)"})
    fit = jaxcr.fit(model, jaxcr.read_histories(test_open.SMALL), draws=500, method="gibbs", seed=1)
    trace = fit.plot("trace").axes[0]
    np.testing.assert_array_equal(trace.lines[2].get_ydata(), fit.draws["N"][2])
    lagged = fit.plot("autocorrelation").axes[-1].lines[0].get_ydata()[1]
    assert lagged == pytest.approx(pd.Series(fit.draws["p"][0]).autocorr(), abs=0.02)
    panels = {axes.get_xlabel(): axes for axes in fit.plot("prior").axes}
    heights, edges, _ = panels["p"].patches[1].get_data()
    exact = np.diff(oracles.stats.beta(20, 20).cdf(edges))
    np.testing.assert_allclose(heights * np.diff(edges), exact, atol=0.007)
    assert "N (animals)" in panels
    with pytest.raises(jaxcr.ModelError, match="no plot 'ceiling'"):
        fit.plot("ceiling")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [x for name, x in attributes if name in ("src", "href") or name[:2] == "on"]

    def handle_data(self, text):
        self.text += text


@pytest.mark.long
def test_the_page_is_whole_and_labels_stay_text(write, tmp_path, capsys):
    labels = ["<script>alert(1)</script>", '"><b onclick=x>$\\frac{$ é &amp;']
    table = oracles.plain_study(120, 0.4, 0.4, 0.4)
    file = write(table.assign(group=np.resize(labels, len(table))).to_csv(index=False), "<i>.csv")
    flags = ["--p", "~ group", "--draws", "500", "--seed", "1", "--report"]
    assert main(["fit", str(file), *flags, str(tmp_path / "fit.html")]) == 0
    page = Page(tmp_path / "fit.html")
    assert not page.tags & {"script", "b", "i", "link"}
    assert len(page.sources) == 5
    assert all(source.startswith("data:image/png;base64,") for source in page.sources)
    for text in (*(f"N_group[{label}]" for label in labels), "<i>.csv", "capture frequencies"):
        assert text in page.text
    assert next(x for x in capsys.readouterr().out.splitlines() if x[:4] == "N = ") in page.text
    assert main(["fit", str(file), *flags, str(file)]) == 2


@slow
@unconverged
@pytest.mark.parametrize(
    "model",
    [
        jaxcr.Hypergeometric(),
        jaxcr.JollySeber(),
        jaxcr.Multistate(),
        jaxcr.MtAlpha(validation=(8, 9)),
        jaxcr.BandReadError(validation=(8, 9)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_family_has_a_page_after_extending(model, tmp_path):
    fit = jaxcr.fit(model, test_misidentified.read(*test_misidentified.GHOSTS), draws=100, seed=1)
    fit.extend(100).report(tmp_path / "fit.html")
    page = Page(tmp_path / "fit.html")
    assert "Not checked" not in page.text
    assert len(page.sources) >= 4
