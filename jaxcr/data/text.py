"""From a path or a value to text: the one place where bytes are read and decoded."""

import codecs
import re
import unicodedata
from pathlib import Path

import numpy as np

from jaxcr.data.limits import check_limit
from jaxcr.errors import DataError, suggest

NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
MISSING = frozenset({"", ".", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"})

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")


def read_bytes(path: Path) -> bytes:
    """The content of a file that exists, is not empty and is within the size limit."""
    try:
        check_limit(str(path), "bytes", path.stat().st_size)
        content = path.read_bytes()
    except FileNotFoundError:
        raise DataError(f"There is no file {path}. {_neighbours(path)}") from None
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", error)
        raise DataError(f"Cannot read {path}: {reason}.") from None
    if not content:
        raise DataError(f"{path} is empty.")
    return content


def decode(content: bytes, source: str) -> tuple[str, str]:
    """The text, with "\\n" ending each line, and the name of the encoding that it was in."""
    for encoding in _encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.rstrip("\x1a\r\n")  # DOS programs end a file with Ctrl-Z.
        if not _CONTROL.search(text):
            return tidy(re.sub(r"\r+\n|\r", "\n", text)), encoding
    raise DataError(
        f"{source} is not text in UTF-8, UTF-16 or Windows-1252. Save it as CSV or .xlsx."
    )


def tidy(text: str) -> str:
    """One spelling for characters that look alike on a screen."""
    if text.isascii():
        return text
    text = _INVISIBLE.sub("", text).replace("\xa0", " ").replace("\u2212", "-")
    return unicodedata.normalize("NFC", text)


def fold(name: str) -> str:
    """A header without its letter case, spaces and punctuation between words."""
    return re.sub(r"[\s_.-]+", "", name.casefold())


def cell_text(value: object) -> str:
    """A value from a frame or a workbook, as someone would have typed it."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return tidy(str(value)).strip()


def to_number(text: str) -> float:
    """A number with a decimal point or a decimal comma; NaN for anything else."""
    return float(text.replace(",", ".")) if NUMBER.fullmatch(text) else np.nan


def to_flag(text: str) -> bool | None:
    """Yes or no, in any usual spelling."""
    word = re.sub(r"[.,]0+$", "", text.casefold())
    if word in ("1", "y", "yes", "t", "true"):
        return True
    return False if word in ("0", "n", "no", "f", "false") else None


def _encodings(content: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return [encoding]
    head = content[:1000]
    if head.count(0) > len(head) / 4:
        return ["UTF-16-LE" if head[1::2].count(0) > head[::2].count(0) else "UTF-16-BE"]
    return ["UTF-8", "Windows-1252"]


def _neighbours(path: Path) -> str:
    try:
        alike = sorted(other.name for other in path.parent.glob(f"*{path.suffix}"))
    except (OSError, ValueError):
        alike = []
    if alike and path.suffix:
        return suggest(path.name, alike)
    return f"Paths are taken from the folder {Path.cwd()}."
