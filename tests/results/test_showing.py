"""What every family's fit says first, its paragraph of methods, and labels that are awkward."""

import re
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from matplotlib.text import Text

import jaxcr
from jaxcr.families import FAMILIES
from jaxcr.results.storage import FORMAT_VERSION

SAVED = Path(__file__).parents[1] / "saved" / f"format{FORMAT_VERSION}"


@pytest.mark.parametrize("name", FAMILIES)
def test_the_answer_comes_first_and_then_the_warnings(name):
    fit = replace(jaxcr.load(SAVED / f"{name}.nc"), _doubts=("A doubt.",))
    text, summary = str(fit), fit.summary()
    found = re.findall(r"(\S+(?:, \S+\])?) = ([\d.,]+).*95% interval", text.partition("\n\n")[0])
    assert len(found) >= min(len(summary), 2)
    for row, median in found:
        wanted = summary.loc[row]
        assert float(median.replace(",", "")) == pytest.approx(
            wanted["median"], abs=wanted["sd"] / 5
        )
    places = [
        text.index(word) for word in ("95%", "A doubt.", "r_hat", "\nModel", "\nPriors", "\nMethod")
    ]
    assert places == sorted(places)

    paragraph, _, *references = fit.methods().splitlines()
    cited = set(re.findall(r"\(([A-Z][^()]* \d{4})\)", paragraph))
    assert len(cited) >= 2
    assert all(any(own.startswith(source) for own in references) for source in cited)
    assert all("<table" in own._repr_html_() for own in (fit, fit.data))


@pytest.mark.long
@pytest.mark.filterwarnings("error:Glyph", "error:constrained_layout")
def test_awkward_labels_stay_text_and_stay_legible():
    labels = ["<b>$x$</b>", "山の上の森にある北側の大きな調査地", "a meadow by the old mill " * 6]
    truth = {"phi": 0.7, "p": 0.6}
    birds = jaxcr.simulate(jaxcr.CJS(), truth, occasions=4, releases=60, seed=0).histories
    table = pd.DataFrame(birds).add_prefix("y").assign(group=labels * 60)
    fit = jaxcr.fit(jaxcr.CJS("~ group"), jaxcr.read_histories(table), draws=1000, seed=1)
    for shown in fit, fit.data, fit.check(), jaxcr.compare({labels[0]: fit}):
        assert "<table" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
    for kind in None, "posterior", "effects", "trace", "autocorrelation", "prior":
        figure = fit.plot(kind)
        figure.canvas.draw()
        widths = [
            own.get_window_extent().width
            for own in figure.findobj(Text)
            if "meadow" in own.get_text()
        ]
        assert widths
        assert max(widths) < 3 * figure.dpi
    plt.close("all")
