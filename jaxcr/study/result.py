"""The result of a study: its tables, and the files that it leaves.

The Monte Carlo errors are those of means over independent replicates.
"""

import itertools
import math
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcr.errors import DataError, ModelError, suggest
from jaxcr.results.writing import write_csv, write_figure
from jaxcr.study import checkpoints
from jaxcr.study.checkpoints import NUMBERS, Records
from jaxcr.study.spec import AXES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OUTPUTS = ("table.csv", "replicates.csv", "figures")
_MOST_FIGURES = 12


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A simulation study. Print it for the main results.

    Attributes:
        spec: What was asked, with every default filled in.

    Example:
        >>> spec = {"replicates": 10, "occasions": [4], "models": {"M0": {}}}
        >>> study = jaxcr.run_study(spec | {"truths": {"a": {"N": 80, "p": 0.3}}})
        >>> study.table
    """

    spec: dict
    _records: checkpoints.Records

    def __repr__(self) -> str:
        if not self.complete:
            return f"An unfinished study: {self.finished}."
        rows = self.table[self.table["parameter"].isin([self._parameters[0], ""])]
        shown = rows[
            [*(a for a in AXES if len(self.spec[f"{a}s"]) > 1), "failed", "flagged"]
        ].copy()
        for name in MEASURES:
            shown[name] = list(map(_with_error, rows[name], rows[f"{name}_mcse"]))
        title = (
            f"The posterior {self.spec['estimate']} and 95% interval of {self._parameters[0]}, "
            f"over {self.spec['replicates']:,} replicates (Monte Carlo errors in brackets)"
        )
        doubts = (f"Warning: {message}" for message in self.warnings)
        return "\n\n".join([title, shown.to_string(index=False), *doubts])

    @cached_property
    def replicates(self) -> pd.DataFrame:
        """Each fit's summary beside the truth, with its time and any message."""
        return by_replicate(self.spec, self._records)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each cell and parameter: each measure, and beside it its `_mcse`."""
        return by_cell(self.replicates, self.spec["estimate"])

    @property
    def complete(self) -> bool:
        """Whether every fit has been made. If not, the tables cover those that have."""
        return len(self._records) == self._size

    @property
    def finished(self) -> str:
        """How many of the fits have been made, in words."""
        return f"{len(self._records):,} of {self._size:,} fits"

    @property
    def warnings(self) -> tuple[str, ...]:
        """What went wrong in any of the fits."""
        records = [self._records[key] for key in sorted(self._records)]
        failed = [record.error for record in records if record.error]
        flagged = [record.warnings[0] for record in records if record.warnings]
        kinds = (failed, "failed, and are left out"), (flagged, "have warnings, and are counted")
        return tuple(
            f"{len(messages):,} of {len(records):,} fits {fate}. The first: {messages[0]}"
            for messages, fate in kinds
            if messages
        )

    def plot(self, parameter: str | None = None) -> "Figure":
        """Each measure for one parameter, by default the first, as a Matplotlib figure.

        Args:
            parameter: Its row's name in a fit's summary.

        Returns:
            The figure.

        Example:
            >>> spec = {"replicates": 10, "occasions": [4], "models": {"M0": {}}}
            >>> study = jaxcr.run_study(spec | {"truths": {"a": {"N": 80, "p": 0.3}}})
            >>> study.plot("N")
        """
        from jaxcr.study.plots import plot_measures

        name = self._parameters[0] if parameter is None else parameter
        if name not in self._parameters:
            raise ModelError(f"There is no parameter {name!r}. {suggest(name, self._parameters)}")
        return plot_measures(self.table[self.table["parameter"] == name], self.spec["estimate"])

    @property
    def _size(self) -> int:
        return self.spec["replicates"] * math.prod(len(self.spec[f"{axis}s"]) for axis in AXES)

    @cached_property
    def _parameters(self) -> list[str]:
        """Those that have a true value come first."""
        names = self.table["parameter"]
        ordered = dict.fromkeys([*names[self.table["true"].notna()], *names])
        return [name for name in ordered if name] or [""]


def load_study(folder: Path) -> Study:
    description, records = checkpoints.read(folder)
    if description is None:
        raise DataError(f"{folder} is a folder, but holds no checkpoints of a study.")
    return Study(description, records)


def write_outputs(study: Study, folder: Path) -> None:
    import matplotlib.pyplot as plt

    known = study.table["parameter"][study.table["true"].notna()].unique()
    try:
        write_csv(study.table, folder / "table.csv")
        write_csv(study.replicates, folder / "replicates.csv")
        (folder / "figures").mkdir(exist_ok=True)
        for place, name in enumerate(known[:_MOST_FIGURES], 1):
            stem = "".join(c if c.isalnum() or c == "_" else "-" for c in name)[:60].strip("-")
            figure = study.plot(name)
            plt.close(figure)
            write_figure(figure, folder / "figures" / f"{place}-{stem}.png")
    except OSError as error:
        raise OSError(
            f"Cannot write {error.filename or folder}: {os.strerror(error.errno or 5)}. Every fit "
            "is saved. Put that right, and run the same command to finish."
        ) from None


def _with_error(value: float, error: float) -> str:
    if not math.isfinite(value):
        return ""
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{decimals}f} ({error:.{decimals}f})"


MEASURES = ("bias", "mse", "posterior_sd", "coverage", "width", "ess_per_second")
_CELL = list(AXES)


def by_replicate(description: dict, records: Records) -> pd.DataFrame:
    """A row for each parameter of each fit, and one with no parameter for each that failed."""
    cells = itertools.product(*(description[f"{axis}s"] for axis in AXES))
    positions = {cell: place for place, cell in enumerate(cells)}
    keys = sorted(records, key=lambda key: (positions[key[0]], key[1]))
    made, blank = [records[key] for key in keys], np.full(len(NUMBERS), np.nan).tobytes()
    status = {
        "seconds": np.array([record.seconds for record in made], float),
        "failed": np.array([bool(record.error) for record in made], bool),
        "flagged": np.array([bool(record.warnings) for record in made], bool),
        "message": [record.error or " ".join(record.warnings) for record in made],
    }
    fits = pd.DataFrame([(*cell, index) for cell, index in keys], columns=[*AXES, "replicate"])
    owners = np.repeat(np.arange(len(made)), [len(record.parameters) or 1 for record in made])
    rows = fits.assign(**status).take(owners).reset_index(drop=True)
    numbers = np.frombuffer(b"".join(record.numbers or blank for record in made))
    rows["parameter"] = [name for record in made for name in record.parameters or [""]]
    rows[list(NUMBERS)] = numbers.reshape(-1, len(NUMBERS))
    return rows[[*fits.columns, "parameter", *NUMBERS, *status]]


def by_cell(fits: pd.DataFrame, estimate: str) -> pd.DataFrame:
    """Flagged fits count like any other: to leave them out would flatter the method."""
    error, true = fits[estimate] - fits["true"], fits["true"]
    terms = fits[[*AXES, "parameter", "true", "failed", "flagged"]].assign(
        bias=error,
        mse=error**2,
        posterior_sd=fits["sd"],
        coverage=(1.0 * true.between(fits["q2.5"], fits["q97.5"])).where(true.notna()),
        width=fits["q97.5"] - fits["q2.5"],
        ess_per_second=fits["ess"] / fits["seconds"],
    )
    terms["failed"] = terms.groupby(_CELL, sort=False)["failed"].transform("sum")
    # A cell in which every fit failed keeps its one row.
    shown = ~fits["failed"] | fits.groupby(_CELL, sort=False)["failed"].transform("all")
    groups = terms[shown].groupby([*AXES, "parameter"], sort=False)
    columns = {
        "true": groups["true"].first(),
        "replicates": groups["width"].count(),
        "failed": groups["failed"].first(),
        "flagged": groups["flagged"].sum(),
    }
    for name in MEASURES:
        columns |= {name: groups[name].mean(), f"{name}_mcse": groups[name].sem()}
    # The binomial error at Agresti and Coull's estimate, which is not zero when all are covered.
    count = groups["coverage"].count()
    share = (columns["coverage"] * count + 2) / (count + 4)
    columns["coverage_mcse"] = np.sqrt(share * (1 - share) / (count + 4))
    return pd.DataFrame(columns).reset_index()
