"""Labels in any script. Matplotlib's own font lacks many, and would draw them as empty boxes."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager, rcParams
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def legible(figure: Figure) -> Figure:
    """With an installed font for each character; or else with its code, as in \\u5c71."""
    for axes in figure.axes:
        for axis in axes.xaxis, axes.yaxis:
            labels = [label.get_text() for label in axis.get_ticklabels()]
            if list(map(_spelt_out, labels)) != labels:
                axis.set_ticks(axis.get_ticklocs(), list(map(_spelt_out, labels)))
    for text in figure.findobj(Text):
        lacking = _lacking(text.get_text())
        if lacking:
            others = sorted(
                {family for character in lacking if (family := _family_with(character))}
            )
            text.set_fontfamily([*rcParams["font.family"], *others])
            text.set_text(_spelt_out(text.get_text()))
    return figure


def _spelt_out(label: str) -> str:
    codes = {
        character: character.encode("unicode_escape").decode() for character in _lacking(label)
    }
    return "".join(
        character if character not in codes or _family_with(character) else codes[character]
        for character in label
    )


def _lacking(label: str) -> set[str]:
    if label.isascii():
        return set()
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return {
        character
        for character in label
        if not (character.isascii() or usual.get_char_index(ord(character)))
    }


@cache
def _family_with(character: str) -> str | None:
    fonts = (font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name)
    for font in sorted(fonts, key=lambda font: ("Sans" not in font.name, font.name)):
        with suppress(OSError, RuntimeError):
            if FT2Font(font.fname).get_char_index(ord(character)):
                return font.name
    return None
