"""A fit, or a set of them, as one web page. It holds its pictures, and loads and runs nothing."""

import base64
import io
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from jaxcr import markup
from jaxcr.errors import ModelError
from jaxcr.results.methods_text import methods_text
from jaxcr.results.posterior import Posterior
from jaxcr.results.report import entries, formatted, headlines, with_units, without_the_many
from jaxcr.results.review.checking import Check
from jaxcr.results.writing import write_atomically

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
img { max-width: 100%; height: auto } pre, .wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap }
tbody th { text-align: left; font-weight: normal } thead { border-bottom: 1px solid #222 }
tbody tr:nth-child(even) { background: #f3f6f8 }
dt { font-weight: bold; margin-top: .6rem } .aside { color: #555 }
.meaning { margin: .8rem 0 0 } .headline { font-size: 1.15rem; font-weight: bold; margin: 0 }
.reference { margin: 0; font-size: .9rem } .warning, .verdict { white-space: pre-line }
.warning { border-left: .35rem solid #D55E00; background: #fdf1e7; padding: .5rem .9rem }
"""
_INTERVALS = (
    "Each estimate is a median. Given the model and its priors, the true value lies in its "
    "interval with probability 95%."
)
_AVERAGES = (
    "Each estimate is a median over all the models, which count by their weights. So its 95% "
    "interval allows for not knowing which of them is right."
)
_COLUMNS = (
    "The interval runs from q2.5 to q97.5. The columns after sd judge the computation, not the "
    "study: mcse is the error of the mean, ess and ess_tail should be above 400, and r_hat at "
    "most 1.01."
)
_CHECKS = (
    "The data are set beside data simulated from the fitted model. A small p-value means that "
    "the model seldom makes counts as uneven as those observed."
)
_DIAGNOSTICS = {
    "prior": "Where the posterior overlaps its prior by over 35%, the prior has a large say.",
    "trace": "The chains should wander over the same range, with no trend.",
    "autocorrelation": "The sooner this falls to 0, the more each draw is worth.",
    "ceiling": "N should stay well below the ceiling that the method needs.",
}


def write_page(
    fit: Posterior,
    path: str | os.PathLike[str],
    plot: Callable[..., Figure],
    check: Callable[[], Check],
) -> None:
    """`plot` and `check` are the fit's own methods."""
    _write(path, f"{type(fit.model).__name__}: {fit.data._headline}", _body(fit, plot, check))


def write_set_page(table: Any, path: str | os.PathLike[str]) -> None:
    """Of a `Comparison`."""
    _write(path, f"{len(table):,} models: {table._best.data._headline}", _set_body(table))


def _write(path: str | os.PathLike[str], title: str, body: Iterable[str]) -> None:
    lines = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        markup.text("title", title),
        f"<style>{_STYLE}</style>",
        *body,
        "</html>\n",
    ]
    write_atomically(Path(path), "\n".join(lines).encode(errors="xmlcharrefreplace"))


def _body(fit: Posterior, plot: Callable[..., Figure], check: Callable[[], Check]) -> Iterator[str]:
    summary, (checks, misfit) = fit.summary(), _checks(check)
    yield markup.text("h1", "Capture-recapture estimates")
    for line in headlines(fit):
        yield markup.text("p", line, "meaning" if line.endswith(":") else "headline")
    yield markup.text("p", f"{_INTERVALS} {fit.data._headline}.", "aside")
    yield from (
        markup.text("p", f"Warning: {text}", "warning") for text in (*fit.warnings, *misfit)
    )
    yield markup.text("h2", "Estimates")
    yield _picture(plot, "The estimates, with their 95% intervals")
    shown, folded = without_the_many(summary)
    yield markup.table(with_units(formatted(shown), fit))
    yield from (markup.text("p", line, "aside") for line in (*folded, _COLUMNS))
    if folded:
        whole = markup.table(with_units(formatted(summary), fit))
        yield f"<details><summary>The full summary</summary>{whole}</details>"
    yield from (markup.text("h2", "Does the model fit?"), *checks)
    yield markup.text("h2", "What was done")
    paragraph, *references = methods_text(fit)
    yield from (markup.text("h3", "A paragraph of methods, to adapt"), markup.text("p", paragraph))
    yield from (markup.text("p", reference, "reference") for reference in references)
    yield markup.text("h3", "In detail")
    yield _definitions(entries(fit).items())
    yield markup.text("pre", repr(fit.data))
    yield markup.text("h2", "Can the computation be trusted?")
    for kind, words in _DIAGNOSTICS.items():
        if kind != "ceiling" or fit._provenance.get("ceiling"):
            yield from (markup.text("p", words), _picture(partial(plot, kind), words))
    versions = ", ".join(f"{name} {x}" for name, x in fit._provenance["versions"].items())
    yield markup.text("p", f"Fitted with {versions}.", "aside")


def _set_body(table: Any) -> Iterator[str]:
    average, best, name = table.average, table._best, table._ranked.index[0]
    checks, misfit = _checks(best.check)
    yield markup.text("h1", "Estimates over a set of models")
    for line in table._headlines():
        yield markup.text("p", line, "meaning" if line.endswith(":") else "headline")
    yield markup.text("p", f"{_AVERAGES} {best.data._headline}.", "aside")
    yield from (markup.text("p", f"Warning: {x}", "warning") for x in (*table.warnings, *misfit))
    yield from (markup.text("h2", "The models"), _picture(table.plot, "Each model's weight"))
    yield markup.table(table._shown)
    yield from (markup.text("p", note, "aside") for note in table.notes)
    yield markup.text("h2", "Averaged estimates")
    yield _picture(partial(table.plot, "average"), "The estimates, with their 95% intervals")
    yield markup.table(with_units(formatted(average), best))
    yield markup.text("h2", "Averaged effects")
    yield _picture(partial(table.plot, "effects"), "What each variable does")
    yield from (markup.text("h2", "Does the best model fit?"), markup.text("p", f"It is {name}."))
    yield from (*checks, _definitions(entries(best).items()))


def _checks(run_check: Callable[[], Check]) -> tuple[list[str], list[str]]:
    """The section, and its warning if there is one."""
    try:
        check = run_check()
    except ModelError as error:
        return [markup.text("p", f"Not checked: {error}")], []
    table, *tests = check._tables
    words = [markup.text("p", _CHECKS), markup.text("p", check._verdict, "verdict")]
    section = [*words, markup.table(table.drop(columns="flagged")), *map(markup.table, tests)]
    section.append(_picture(check.plot, _CHECKS))
    return section, ([check._verdict] if check.flagged else [])


def _definitions(items: Iterable[tuple[str, list[str]]]) -> str:
    parts = (
        markup.text("dt", term) + "".join(markup.text("dd", x) for x in texts)
        for term, texts in items
    )
    return f"<dl>{''.join(parts)}</dl>"


def _picture(draw: Callable[..., Any], words: str) -> str:
    try:
        figure = draw()
    except ModelError as error:
        return markup.text("p", f"No picture: {error}", "aside")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return (
        f'<p><img alt="{escape(words)}" width={90 * figure.get_figwidth():.0f} src="{source}"></p>'
    )
