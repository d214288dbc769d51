"""The container for spatial captures."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from jaxcr.data.tables.describing import Shown, describe_column, headline, remarks
from jaxcr.data.tables.table import LeftOut
from jaxcr.errors import listed


@dataclass(frozen=True, eq=False, repr=False)
class Spatial(Shown):
    """Spatial captures. Print them to see how their files were understood.

    Attributes:
        captures: `animal` and `detector`, as places in the tables below; `occasion`, from 1; and
            the `count` of detections.
        animals: `survey`, `animal`, and whether it was `removed` at its last capture.
        covariates: A row for each animal.
        detectors: `survey`, `detector`, `x` and `y`. Each survey has rows of its own.
        detector_covariates: A row for each detector.
        effort: (detectors, occasions); 0 where a detector was off, or its survey over.
        surveys: Their names.
        detector: "proximity", "count", "binomial", "multi" or "single".
        unit: Of x and y: "m" or "km".
        crs: The coordinate reference system of x and y, in metres, if it is known.
        warnings: The readings that may not be what was meant.
        occasion_covariates: A row for each occasion, one survey after another, if there are any.
        survey_covariates: Likewise a row for each survey.

    Example:
        >>> files = "captures.csv", "detectors.csv"
        >>> data = jaxcr.read_spatial(*files, detector="proximity", unit="km")
        >>> data.captures
    """

    captures: pd.DataFrame
    animals: pd.DataFrame
    covariates: pd.DataFrame
    detectors: pd.DataFrame
    detector_covariates: pd.DataFrame
    effort: np.ndarray
    surveys: tuple[str, ...]
    detector: str
    unit: str
    _source: str
    _notes: tuple[str, ...]
    _problems: dict[str, str]  # Why a covariate cannot be used.
    crs: str | None = None
    warnings: tuple[str, ...] = ()
    _given_crs: str | None = None  # That of the places in the files.
    occasion_covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    survey_covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    _left_out: tuple[LeftOut, ...] = ()

    def _facts(self) -> list[tuple[str, str]]:
        width, height = np.ptp(self.detectors[["x", "y"]].to_numpy(), axis=0)
        counts = self.animals["survey"].value_counts()
        by_survey = listed(f"{name} ({counts.get(name, 0):,})" for name in self.surveys)
        by_occasion = np.bincount(
            self.captures["occasion"] - 1, self.captures["count"], self.effort.shape[1]
        )
        effort = (
            f"{self.effort.min():g} to {self.effort.max():g}; off {np.mean(self.effort == 0):.0%}"
        )
        covariates = {
            "covariate": self.covariates,
            "detector covariate": self.detector_covariates,
            "occasion covariate": self.occasion_covariates,
            "survey covariate": self.survey_covariates,
        }
        return [
            ("detectors", f"{self.detector}, over {width:,.6g} x {height:,.6g} {self.unit}"),
            ("animals by survey", by_survey if len(self.surveys) > 1 else ""),
            ("by occasion", listed(by_occasion.astype(int))),
            ("at several places", f"{self._moved:,} of the animals"),
            ("effort", effort if (self.effort != 1).any() else ""),
            ("removed", f"{self.animals['removed'].sum() or ''}"),
            *(
                (title, f"{name}: {describe_column(column)}")
                for title, frame in covariates.items()
                for name, column in _shown(frame)
            ),
            *(("unusable", problem) for problem in self._problems.values()),
            *remarks(self.left_out, self._notes, self.warnings),
        ]

    @cached_property
    def _moved(self) -> int:
        """The animals that were detected at several places."""
        return int((self.captures.groupby("animal")["detector"].nunique() > 1).sum())

    @property
    def _headline(self) -> str:
        sizes = {
            "animal": len(self.animals),
            "occasion": self.effort.shape[1],
            "detection": self.captures["count"].sum(),
            "detector": len(self.detectors),
        }
        surveys = {"survey": len(self.surveys)} if len(self.surveys) > 1 else {}
        return headline(self._source, sizes | surveys)


def _shown(covariates: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    """Without V1, V2, ... where they are second names of secr's covariates."""
    named = [column for name, column in covariates.items() if not re.fullmatch(r"V\d+", name)]
    return [
        (name, column)
        for name, column in covariates.items()
        if not (re.fullmatch(r"V\d+", name) and any(map(column.equals, named)))
    ]
