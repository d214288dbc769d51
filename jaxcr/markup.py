"""Pieces of HTML, for the report and for notebooks. Users' text is always escaped."""

from collections.abc import Iterable, Sequence
from html import escape

import pandas as pd

_LEFT = "text-align: left; vertical-align: top; white-space: pre-wrap"


def text(tag: str, words: str, style: str = "") -> str:
    attribute = f" class={style}" if style else ""
    return f"<{tag}{attribute}>{escape(words)}</{tag}>"


def table(cells: pd.DataFrame) -> str:
    return f"<div class=wide>{cells.to_html(border=0, escape=True, justify='right')}</div>"


def facts(rows: Iterable[tuple[str, Sequence[str]]]) -> str:
    """A table with a heading and some lines in each row."""
    cells = (
        f'<tr><th style="{_LEFT}">{escape(heading)}</th>'
        f'<td style="{_LEFT}">{"<br>".join(map(escape, lines))}</td></tr>'
        for heading, lines in rows
        if any(lines)
    )
    return f"<table>{''.join(cells)}</table>"


def for_a_notebook(*parts: str) -> str:
    """The classes keep a label with two dollar signs from being set as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
