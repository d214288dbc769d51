"""The description of a distance-sampling model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.api.fit import Fit, Plots
from jaxcr.contracts.assessment import Assessment
from jaxcr.contracts.model import Bound, Model, Response, Revision, Simulator, StudyDesign, Truth
from jaxcr.data.distance.read import Distances
from jaxcr.errors import ModelError, positive_number, suggest
from jaxcr.individuals.variables import check_kinds, independent_in_format_1
from jaxcr.models.distance import binding, simulation
from jaxcr.models.distance.assessment import assess
from jaxcr.models.distance.clumping import CLUMPING
from jaxcr.models.distance.default_curve import best_curve
from jaxcr.models.distance.layout import KINDS, DistanceSettings
from jaxcr.models.distance.selection import group_sizes, select
from jaxcr.parameters.curves import log_curve
from jaxcr.parameters.formula import parse_formula
from jaxcr.parameters.labels import new_column


@dataclass(frozen=True, repr=False)
class Distance(Model[Distances]):
    """Animals, or groups, seen from lines or points. All at distance 0 are seen.

    Args:
        detection: "HN" (half-normal) or "HR" (hazard-rate, whose power is `z`). By default, the
            first, unless the second's AIC is lower by over 2.
        sigma: The formula for the log of its scale, over the data's columns. By default it is
            "~ log(size)" if the sizes of groups vary, and otherwise "~ 1".
        truncation: The farthest distance that is used, or a pair of the nearest and the farthest.
            By default, the farthest in the data.
        transect: "line" or "point".
        covariates: A column's distribution in the population: "normal", "lognormal",
            "categorical" (for labels) or "empirical", as in `Closed`. All are empirical, unless
            one is normal or lognormal, or a parameter such as `size_mean` has a prior or a value.
        independent_covariates: Whether a number has the same mean at every level of a label.
        priors: A NumPyro distribution for any parameter. "N" also takes "1/N" and "flat".
        fixed: A known value for any parameter.

    Example:
        >>> data = jaxcr.read_distances("survey.csv", unit="m", effort_unit="km")
        >>> jaxcr.fit(jaxcr.Distance(truncation=400), data, seed=1)
    """

    detection: str | None = None
    sigma: str | None = None
    truncation: float | tuple[float, float | None] | None = None
    transect: str = "line"
    covariates: Mapping[str, str] | None = None
    independent_covariates: bool = field(default=False, kw_only=True)

    _title = "a distance-sampling model"
    _source = ("Buckland et al. 2001", "Introduction to Distance Sampling. Oxford University Press")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._freeze("covariates")
        for name, allowed in ("detection", ("HN", "HR")), ("transect", ("line", "point")):
            value = getattr(self, name)
            if value not in allowed and (name, value) != ("detection", None):
                raise ModelError(f"There is no {name} {value!r}. {suggest(value, allowed)}")
        if self.truncation is not None:
            object.__setattr__(self, "truncation", _checked_truncation(self.truncation))
        check_kinds(self._parsed.kinds, list(self._parsed.names), KINDS)

    @property
    def _parsed(self) -> DistanceSettings:
        limits = self.truncation
        left, right = limits if isinstance(limits, tuple) else (None, limits)
        return DistanceSettings(
            curve=self.detection or ("HR" if "z" in (*self.priors, *self.fixed) else "HN"),
            formulas={"sigma": parse_formula("~ 1" if self.sigma is None else self.sigma)},
            left=left,
            right=right,
            power=1 if self.transect == "line" else 2,
            kinds=self.covariates or {},
            priors=self.priors,
            fixed=self.fixed,
            independent=bool(self.independent_covariates),
        )

    @classmethod
    def _earlier_defaults(cls, version: int, settings: Mapping[str, Any]) -> dict[str, Any]:
        plain = {"detection": "HN", "sigma": "~ 1"} if version <= 4 else {}
        unset = {name: value for name, value in plain.items() if name not in settings}
        return unset | independent_in_format_1(version, [settings.get("sigma")])

    @classmethod
    def _migrated(
        cls, version: int, settings: Mapping[str, Any], priors: Mapping[str, str]
    ) -> dict[str, Any]:
        """Covariates had a distribution by default up to format 3, and by a flag in format 4."""
        flags = "normal_covariates", "shoulderless"
        kept = super()._migrated(version, settings, priors)
        kept = {name: value for name, value in kept.items() if name not in flags}
        if version > 3 and not settings.get("normal_covariates"):
            return kept
        names, kinds = parse_formula(kept.get("sigma", "~ 1")).variables, kept.get("covariates", {})
        normal = {name: "normal" for name in names if f"{name}_mean" in priors}
        shares = {f"{name}_prob": priors.get(f"{name}_prob") for name in names}
        if normal:
            return kept | {"covariates": normal | kinds}
        given = {*kept.get("priors", ()), *kept.get("fixed", ())}
        unset = {name: words for name, words in shares.items() if words and name not in given}
        return kept | {"priors": kept.get("priors", {}) | unset}

    def _is_as_in_format(self, version: int, bound: Bound) -> bool:
        """Up to format 3, z could be below 1, and covariates were empirical only if named so."""
        is_empirical = "empirical" in self._parsed.kinds.values()
        has_changed = self.detection == "HR" or (self._parsed.names and not is_empirical)
        return super()._is_as_in_format(version, bound) and not (version <= 3 and has_changed)

    def _meanings(self) -> dict[str, object]:
        anywhere = dict.fromkeys(["D", "D_stratum", "N_stratum", "N_region", CLUMPING.name])
        return anywhere | {"N": (self.truncation, self.transect)}

    def _implied(self, truth: Truth, design: StudyDesign) -> dict[str, Any]:
        return simulation.simulator(self._parsed, truth, design).implied

    def _answers(self, data: Distances) -> dict[str, str]:
        counted = " of groups" if "size" in data.covariates else ""
        return {
            "D": f"Density{counted}",
            "N_region": f"Number{counted} in the whole region",
            "D_individuals": "Density of individuals",
            "N_region_individuals": "Individuals in the whole region",
            "D_stratum": f"Density{counted} by stratum",
            "N": f"Number{counted} in the area searched",
            "sigma": "Scale of the detection curve",
        }

    def _bind(self, data: Distances) -> Bound:
        bound = binding.bind(self._parsed, data)
        return replace(bound, revisions=[*bound.revisions, *self._left_open(data)])

    def _left_open(self, data: Distances) -> list[Revision]:
        """A prior or a value for the curve's parameters means the plain curve."""
        if None not in (self.sigma, self.detection):
            return []
        used, given = select(self._parsed, data), (*self.priors, *self.fixed)
        is_open = not any(name == "z" or name.startswith("sigma") for name in given)
        if self.sigma is None:
            sizes = group_sizes(used.data)
            if not is_open or sizes is None or not np.ptp(sizes):
                return [Revision({"sigma": "~ 1"}, "")]
            reason = "sigma depends on size, since large groups may be seen from farther"
            return [Revision({"sigma": "~ log(size)"}, reason, keeps_meanings=False)]
        if is_open and best_curve(used) == "HR":
            reason = "the hazard rate is used, since its AIC is lower than the half-normal's"
            return [Revision({"detection": "HR"}, reason, keeps_meanings=False)]
        return [Revision({"detection": self._parsed.curve}, "")]

    def _assess(self, data: Distances) -> Assessment:
        return assess(self._parsed, data)

    def _simulator(self, truth: Truth, design: StudyDesign) -> Simulator:
        return simulation.simulator(self._parsed, truth, design)

    def _layout(self, truth: Truth, design: StudyDesign) -> Any:
        return simulation.layout_for(self._parsed, dict(truth))

    def _truths(self, design: StudyDesign, count: int, rng: np.random.Generator) -> list[dict]:
        return simulation.truths(self._parsed, design, count, rng)

    def _predict(
        self, data: Distances, draws: Mapping[str, np.ndarray], new: pd.DataFrame
    ) -> np.ndarray:
        """The chance of being seen at `distance`."""
        used, distances = select(self._parsed, data), np.abs(new_column(new, "distance", None))
        if "size" in used.columns and "size" not in new:  # It is in the formula by default.
            new = new.assign(size=used.columns["size"].mean())
        log_sigma = used.layout.linear_prediction(
            binding.declared_for(used)[1], "sigma", draws, new
        )
        z = np.reshape({**self.fixed, **draws}.get("z", 0), (-1, 1))
        return np.exp(log_curve(self._parsed.curve, distances, log_sigma, z, np))

    def _responses(self, data: Distances) -> list[Response]:
        used = select(self._parsed, data)
        return used.layout.responses(binding.declared_for(used)[1])


def _checked_truncation(given: Any) -> float | tuple[float, float | None]:
    if not isinstance(given, tuple | list | np.ndarray):
        return positive_number("truncation", given)
    if len(given) != 2:
        raise ModelError(f"truncation is one distance or a pair (left, right), not {given!r}.")
    left = 0.0 if given[0] in (0, None) else positive_number("The left truncation", given[0])
    right = None if given[1] is None else positive_number("The right truncation", given[1])
    if right is not None and left >= right:
        raise ModelError(f"truncation=(left, right) needs left below right, not {given!r}.")
    return left, right


class DistanceFit(Fit):
    """A fit whose `plot` can show more.

    "detection" is the fitted curve over the distances' histogram; "covariates" the curve at several
    values of each, if sigma has any; and "strata" the density in each, if there are several.
    """

    model: Distance

    def _plots(self) -> Plots:
        from jaxcr.models.distance.plots import survey_plots

        return survey_plots(self, select(self.model._parsed, self.data)) | super()._plots()
