"""The text of a formula, cut into what formulaic reads and what it does not.

Random terms such as (1 | site) and smooths such as s(mass) are taken out, and poly is written out.
"""

import re
from functools import lru_cache
from keyword import iskeyword
from typing import NamedTuple

from jaxcr.errors import ModelError

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_MOST_DEGREE = 6


class Written(NamedTuple):
    fixed: str  # With the straight line of each smooth.
    random: tuple[str, ...]  # What stands between the brackets of each,
    smooths: tuple[str, ...]  # and likewise.


@lru_cache(maxsize=256)
def parts_of(text: str) -> Written:
    # R writes powers with ^, which binds too loosely in Python's grammar.
    side = re.sub(rf"{_QUOTED}|\^", lambda m: "**" if m[0] == "^" else m[0], text).strip()
    side = re.sub(rf"{_QUOTED}|(?<![\w.])[^\W\d][\w.]*", lambda found: _quoted(found[0]), side)
    side = side.removeprefix("~").strip()
    if "~" in masked(side, brackets=False) or not side:
        raise ModelError(f"The formula {text!r} must be a right-hand side, such as '~ mass'.")
    fixed, random, smooths = [], [], []
    for term in split(_without_poly(side), r"(?=[+-])"):
        bare = term.removeprefix("+").strip()
        if re.fullmatch(r"\(_*\)", masked(bare)) and "|" in masked(bare[1:-1]):
            random.append(bare[1:-1])
        elif re.fullmatch(r"s *\(_*\)", masked(bare)):
            smooths.append(bare.partition("(")[2][:-1])
            fixed += [f"+ {own}" for own in split(smooths[-1], ",") if "=" not in masked(own)]
        elif "|" in masked(bare) or re.search(r"(?<![\w.])(s *\(|\(_*\|)", _two_deep(bare)):
            raise ModelError(
                f"Cannot use {bare!r} in {text!r}. A random effect or a smooth is a term of its "
                "own, as in '~ sex + s(mass) + (1 | site)'."
            )
        else:
            fixed.append(term)
    rest = " ".join(fixed).strip().removeprefix("+").strip()
    return Written(rest or "1", tuple(random), tuple(smooths))


def split(text: str, separator: str) -> list[str]:
    """At each match that is outside brackets and quotes."""
    cuts = [place for found in re.finditer(separator, masked(text)) for place in found.span()]
    spans = zip([0, *cuts[1::2]], [*cuts[::2], len(text)], strict=True)
    return [text[start:end].strip() for start, end in spans]


def masked(text: str, brackets: bool = True, depth: int = 1) -> str:
    """With _ for each character within quotes, and within brackets from this depth on."""
    characters, level = list(re.sub(_QUOTED, lambda m: "_" * len(m[0]), text)), 0
    for place, character in enumerate(characters if brackets else ()):
        level -= character == ")"
        characters[place] = "_" if level >= depth else character
        level += character == "("
    return "".join(characters)


def _two_deep(text: str) -> str:
    """With nothing but bars left to see within the outer brackets."""
    pairs = zip(masked(text), masked(text, depth=2), strict=True)
    return "".join(inner if inner == "|" else outer for outer, inner in pairs)


def _quoted(name: str) -> str:
    """In backticks, if R would take it as a name and Python would not, as with Beauf.class."""
    parts = name.split(".")
    is_plain = len(parts) <= 2 and all(x.isidentifier() and not iskeyword(x) for x in parts)
    return name if is_plain or name[0] in "`'\"" else f"`{name}`"


def _without_poly(text: str) -> str:
    """Its powers serve as they are, since the default priors make all columns uncorrelated."""
    while found := re.search(r"(?<![\w.])poly *\(", masked(text, brackets=False)):
        length = masked(text[found.end() - 1 :]).find(")")
        inside = text[found.end() :][: length - 1]
        number, *others = (x for x in split(inside, ",") if not x.startswith("raw"))
        degree = re.fullmatch(r"(?:degree *= *)?(\d)", ",".join(others))
        if length < 0 or not degree or not 1 <= int(degree[1]) <= _MOST_DEGREE:
            raise ModelError(
                f"Write poly as poly(mass, 2), with a degree from 1 to {_MOST_DEGREE}."
            )
        base = number if re.fullmatch(r"[\w.]+(\(_*\))?", masked(number)) else f"({number})"
        powers = [f"I({base} ** {power})" for power in range(2, int(degree[1]) + 1)]
        line = number if base == number else f"I{base}"
        text = (
            f"{text[: found.start()]}({' + '.join([line, *powers])}){text[found.end() + length :]}"
        )
    return text
