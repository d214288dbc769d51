"""The transects and strata of a survey that is to be simulated."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcr.contracts.model import StudyDesign
from jaxcr.data.distance.transects import transect_table
from jaxcr.data.tables.cells import cell_text
from jaxcr.data.tables.units import SQUARE_KILOMETRES, checked_area_unit, checked_unit
from jaxcr.design.parameters import check_names
from jaxcr.errors import ModelError, positive_number, whole_number
from jaxcr.models.truths import check_design

_OF_A_STRATUM = "transects", "effort", "area"
_MOST_TRANSECTS = 1_000_000


class SurveyDesign(NamedTuple):
    """Each field is as in `Distances`."""

    unit: str
    effort: float | None
    effort_unit: str
    transects: pd.DataFrame | None


def read_design(design: StudyDesign) -> SurveyDesign:
    """From the arguments of `simulate`."""
    check_design(design, [], [*_OF_A_STRATUM, "strata", "effort_unit", "unit", "area_unit"])
    unit = checked_unit(design.get("unit", "m"))
    effort_unit = checked_unit(design.get("effort_unit", unit), "effort_unit")
    square_kilometres = SQUARE_KILOMETRES[checked_area_unit(design.get("area_unit", "km2"))]
    own = {name: design[name] for name in _OF_A_STRATUM if design.get(name) is not None}
    strata = design.get("strata")
    if strata is None and set(own) <= {"effort"}:
        effort = positive_number("effort", own["effort"]) if own else None
        return SurveyDesign(unit, effort, effort_unit, None)
    if strata is None:
        strata = {"": own}
    elif own or not isinstance(strata, Mapping) or not strata:
        raise ModelError(
            "strata= is a dict in which each stratum has its own transects, effort and area, like "
            "{'north': {'transects': 10, 'effort': 5000, 'area': 40}, ...}."
        )
    tables = [_stratum(cell_text(name), x, square_kilometres) for name, x in strata.items()]
    transects = pd.concat(tables, ignore_index=True)
    if transects["area"].isna().nunique() > 1:
        raise ModelError("Give an area for every stratum, or for none.")
    return SurveyDesign(unit, float(transects["effort"].sum()), effort_unit, transects)


def _stratum(name: str, given: Any, square_kilometres: float) -> pd.DataFrame:
    whose = f"The stratum {name}" if name else "The design"
    if not isinstance(given, Mapping):
        raise ModelError(f"{whose} is a dict of its transects, effort and area, not {given!r}.")
    check_names(whose, given, _OF_A_STRATUM)
    transects: Any = given.get("transects")
    if np.ndim(transects) == 1 and len(transects) and "effort" not in given:
        efforts = np.array([positive_number("An effort", own) for own in transects])
    elif transects is not None and not np.ndim(transects) and "effort" in given:
        count = whole_number("transects", transects, 1, _MOST_TRANSECTS)
        efforts = np.full(count, positive_number("effort", given["effort"]) / count)
    else:
        raise ModelError(
            f"{whose} needs the number of transects and their total effort; or, as transects, a "
            "list of each one's effort."
        )
    area = positive_number("area", given["area"]) * square_kilometres if "area" in given else np.nan
    names = np.arange(1, len(efforts) + 1).astype(str).astype(object)
    strata, areas = np.full(len(efforts), name, dtype=object), np.full(len(efforts), area)
    return transect_table(strata, areas, names, efforts)
