"""A fit as one web page. It holds its pictures, loads nothing and runs nothing."""

import base64
import io
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from jaxcr.errors import ModelError
from jaxcr.results.posterior import Posterior
from jaxcr.results.report import entries, formatted, headlines, with_units, without_the_many
from jaxcr.results.writing import write_atomically
from jaxcr.review.checking import Check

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
.headline { font-size: 1.3rem; font-weight: bold }
.warning { border-left: .35rem solid #D55E00; background: #fdf1e7; padding: .5rem .9rem }
"""
_COLUMNS = (
    "With probability 95%, a value lies between q2.5 and q97.5, given the model and its priors. "
    "The last four columns judge the computation, not the study: mcse is the error of the mean, "
    "ess and ess_tail should be above 400, and r_hat at most 1.01."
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
    title = f"{type(fit.model).__name__}: {fit.data._headline}"
    lines = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        _text("title", title),
        f"<style>{_STYLE}</style>",
        *_body(fit, plot, check),
        "</html>\n",
    ]
    write_atomically(Path(path), "\n".join(lines).encode(errors="xmlcharrefreplace"))


def _body(fit: Posterior, plot: Callable[..., Figure], check: Callable[[], Check]) -> Iterator[str]:
    summary, (checks, misfit) = fit.summary(), _checks(check)
    yield _text("h1", "Capture-recapture estimates")
    yield _text("p", f"{fit.data._headline}. {fit.model._form()}", "aside")
    yield from (_text("p", line, "headline") for line in headlines(summary))
    yield from (_text("p", f"Warning: {text}", "warning") for text in (*fit.warnings, *misfit))
    yield _text("h2", "Estimates")
    yield _picture(plot, "The estimates, with their 95% intervals")
    shown, folded = without_the_many(summary)
    yield _table(with_units(formatted(shown), fit))
    yield from (_text("p", line, "aside") for line in (*folded, _COLUMNS))
    yield from (_text("h2", "Does the model fit?"), *checks)
    yield _text("h2", "What was done")
    yield _definitions(entries(fit).items())
    yield _text("pre", repr(fit.data))
    yield _text("h2", "Can the computation be trusted?")
    for kind, words in _DIAGNOSTICS.items():
        if kind != "ceiling" or fit._provenance.get("ceiling"):
            yield from (_text("p", words), _picture(partial(plot, kind), words))
    versions = ", ".join(f"{name} {x}" for name, x in fit._provenance["versions"].items())
    yield _text("p", f"Fitted with {versions}.", "aside")


def _checks(run_check: Callable[[], Check]) -> tuple[list[str], list[str]]:
    """The section, and its warning if there is one."""
    try:
        check = run_check()
    except ModelError as error:
        return [_text("p", f"Not checked: {error}")], []
    table = check.table.drop(columns="flagged").map("{:.3g}".format)
    parts = [_text("p", f"{_CHECKS} {check._verdict}"), _table(table)]
    return [*parts, _picture(check.plot, _CHECKS)], ([check._verdict] if check.flagged else [])


def _text(tag: str, text: str, style: str = "") -> str:
    attribute = f" class={style}" if style else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def _definitions(items: Iterable[tuple[str, list[str]]]) -> str:
    parts = (_text("dt", term) + "".join(_text("dd", x) for x in texts) for term, texts in items)
    return f"<dl>{''.join(parts)}</dl>"


def _table(cells: pd.DataFrame) -> str:
    return f"<div class=wide>{cells.to_html(border=0, escape=True, justify='right')}</div>"


def _picture(draw: Callable[..., Any], words: str) -> str:
    try:
        figure = draw()
    except ModelError as error:
        return _text("p", f"No picture: {error}", "aside")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return (
        f'<p><img alt="{escape(words)}" width={90 * figure.get_figwidth():.0f} src="{source}"></p>'
    )
