"""How any kind of data is shown when it is printed."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxcr import markup
from jaxcr.data.tables.table import LeftOut
from jaxcr.errors import listed


def headline(source: str, sizes: Mapping[str, int]) -> str:
    """The source and the size of a study, in one line."""
    return f"{source}: " + ", ".join(f"{n:,} {w}{'s' * int(n != 1)}" for w, n in sizes.items())


class Shown(ABC):
    """Data that show how they were understood: as text, and in a notebook as a table."""

    _left_out: tuple[LeftOut, ...]

    @property
    def left_out(self) -> pd.DataFrame:
        """Each line that is not in the data: its `source`, `line`, `reason` and `text`."""
        table = pd.DataFrame(list(self._left_out), columns=["source", "line", "reason", "text"])
        return table.drop_duplicates(["source", "line"]).sort_values(
            ["source", "line"], ignore_index=True
        )

    @property
    @abstractmethod
    def _headline(self) -> str: ...

    @abstractmethod
    def _facts(self) -> Iterable[tuple[str, str]]:
        """Those with no text are not shown."""

    def __repr__(self) -> str:
        lines = (f"  {key:<19} {text}" for key, text in self._facts() if text)
        return "\n".join([self._headline, *lines])

    def _repr_html_(self) -> str:
        table = markup.facts((key, [text]) for key, text in self._facts())
        return markup.for_a_notebook(markup.text("p", self._headline), table)


def remarks(
    left_out: pd.DataFrame, notes: Iterable[str], warnings: Iterable[str]
) -> list[tuple[str, str]]:
    reasons = left_out["reason"].map(lambda why: "cannot be read" if ": " in why else why)
    return [
        *(
            ("left out", f"line{'s' * (len(lines) > 1)} {listed(lines, 6)}: {reason}")
            for reason, lines in left_out["line"].groupby(reasons, sort=False)
        ),
        *(("note", note) for note in notes),
        *(("warning", text) for text in warnings),
    ]


def describe_column(column: pd.Series, counts: np.ndarray | None = None) -> str:
    counts = np.ones(len(column), dtype=int) if counts is None else counts
    known = column.notna().to_numpy()
    missing = f"; {counts[~known].sum():,} missing" if not known.all() else ""
    if not known.any():
        return "all missing"
    if pd.api.types.is_numeric_dtype(column):
        mean = np.sum(column[known] * (counts[known] / counts[known].sum()))
        return f"numbers from {column.min():.6g} to {column.max():.6g}, mean {mean:.6g}{missing}"
    totals = pd.Series(counts).groupby(column.to_numpy()).sum()
    return listed((f"{label} ({n:,})" for label, n in totals.items()), most=8) + missing
