"""The descriptions of the spatial capture-recapture models, closed and open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxcr.contracts.assessment import Assessment
from jaxcr.contracts.model import Bound, Model, Response, Simulator, StudyDesign, Truth
from jaxcr.data.spatial.container import Spatial
from jaxcr.data.spatial.habitat import Ground, Habitat, as_plain, in_words, read_habitat
from jaxcr.data.spatial.projection import checked_crs
from jaxcr.data.tables import roles
from jaxcr.errors import DataWarning, ModelError, positive_number, suggest, warn
from jaxcr.individuals.variables import check_kinds, checked_mixtures
from jaxcr.inference.hardware import running_on
from jaxcr.parameters.curves import log_curve
from jaxcr.parameters.formula import parse_formula
from jaxcr.parameters.labels import new_column
from jaxcr.parameters.timescale import checked_intervals
from jaxcr.spatial import binding, secr_names, simulation
from jaxcr.spatial.assessment import assess
from jaxcr.spatial.design_data import COORDINATES, DETECTION, TURNOVER, SpatialSettings
from jaxcr.spatial.likelihood import SpatialStudy

_DETECTIONS = ("HN", "EX", "HR", "HHN", "HEX", "HHR")
_KINDS = ("categorical", "normal", "lognormal", "empirical")

_OF_DETECTION = {
    "baseline": "Detection at an activity centre",
    "sigma": "Spatial scale of detection",
}


@dataclass(frozen=True, repr=False)
class SpatialModel(Model[Spatial]):
    """What `SCR` and `OpenSCR` share. Each has these arguments, in an order of its own."""

    if TYPE_CHECKING:
        detection: str = field(init=False)
        density: str = field(init=False)
        habitat: Any = field(init=False)
        buffer: float | None = field(init=False)
        spacing: float | None = field(init=False)
        covariates: Mapping[str, str] | None = field(init=False)

    habitat_crs: Any = field(default=None, kw_only=True)
    habitat_columns: Mapping[str, str | None] | None = field(default=None, kw_only=True)
    mixtures: int | None = field(default=None, kw_only=True)
    independent_covariates: bool = field(default=False, kw_only=True)

    _formulas: ClassVar[tuple[str, ...]] = *DETECTION, "density"

    def __new__(cls, *_: Any, **arguments: Any) -> Self:
        secr_names.check_arguments(arguments)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._freeze("covariates", "habitat_columns")
        if self.detection not in _DETECTIONS:
            secr_names.check_detection(self.detection)
            hint = suggest(self.detection, _DETECTIONS)
            raise ModelError(f"There is no detection {self.detection!r}. {hint}")
        for name in ("buffer", "spacing"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive_number(name, getattr(self, name)))
        if self._ground is not None:
            self._keep(self._ground)
        used = [name for formula in self._parsed.formulas.values() for name in formula.variables]
        check_kinds(self._parsed.kinds, used, _KINDS)

    def _keep(self, ground: Ground) -> None:
        """As plain data, since the file may change, or go."""
        crs = (
            ground.crs
            if self.habitat_crs is None
            else checked_crs(self.habitat_crs, "habitat_crs=")
        )
        # The columns that were named have played their roles, and are gone.
        unplayed = {role: None for role, name in (self.habitat_columns or {}).items() if not name}
        object.__setattr__(self, "habitat", as_plain(ground.habitat))
        object.__setattr__(self, "habitat_crs", crs)
        object.__setattr__(self, "habitat_columns", unplayed)
        self._freeze("habitat_columns")
        warn(ground.doubts, DataWarning)

    @cached_property
    def _ground(self) -> Ground | None:
        if self.habitat is None:
            return None
        covariates = [k for k in parse_formula(self.density).variables if k not in COORDINATES]
        return read_habitat(self.habitat, self.habitat_columns, covariates)

    @property
    def _habitat(self) -> Habitat | None:
        return None if self._ground is None else self._ground.habitat

    @property
    def _parsed(self) -> SpatialSettings:
        formulas = {k: parse_formula(getattr(self, k)) for k in self._formulas}
        return SpatialSettings(
            curve=self.detection[-2:],
            on_hazard=len(self.detection) == 3,
            formulas=formulas,
            habitat=self._habitat,
            buffer=self.buffer,
            spacing=self.spacing,
            kinds=self.covariates or {},
            priors=self.priors,
            fixed=self.fixed,
            habitat_crs=self.habitat_crs,
            mixtures=checked_mixtures(self.mixtures, list(formulas.values())),
            independent=self.independent_covariates,
        )

    @classmethod
    def _earlier_defaults(cls, version: int, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Up to format 2, every cell in a table is habitat, whatever a column of 0 and 1 says."""
        cells = settings.get("habitat")
        if version <= 2 and isinstance(cells, Mapping) and roles.heads(cells, ["habitat"]):
            return {"habitat_columns": {"habitat": None}}
        return {}

    def _in_format(self, version: int, arguments: Mapping[str, Any]) -> Model:
        """This model has lost the cells that such a column rules out, so they are read again."""
        if version > 2 or "habitat" not in arguments:
            return super()._in_format(version, arguments)
        every_cell: dict[str, Any] = {**arguments, "habitat_columns": {"habitat": None}}
        whole = type(self)(**every_cell)
        return whole if self._earlier_defaults(version, whole._settings()) else self

    def _meanings(self) -> dict[str, object]:
        extent = self.habitat, self.buffer
        densities = dict.fromkeys(["D", "D_expected", "D_t", "D_expected_t"])
        return densities | dict.fromkeys(["N", "N_group", "N_t"], extent)

    def _shown(self) -> dict[str, str]:
        return {
            name: in_words(self._habitat) if name == "habitat" and self._habitat else repr(value)
            for name, value in self._settings().items()
        }

    def _answers(self, data: Spatial) -> dict[str, str]:
        return {
            "D_expected": "Density",
            "D_expected_group": "Density by survey",
            "N": "Animals in the habitat",
            "D": "Their density",
            **_OF_DETECTION,
        }

    def _bind(self, data: Spatial) -> Bound:
        return binding.bind(self._parsed, data)

    def _assess(self, data: Spatial) -> Assessment:
        return assess(self._parsed, data)

    def _simulator(self, truth: Truth, design: StudyDesign) -> Simulator:
        return simulation.simulator(self._parsed, truth, design)

    def _layout(self, truth: Truth, design: StudyDesign) -> Any:
        return simulation.layout_for(self._parsed, dict(truth), design)

    def _truths(self, design: StudyDesign, count: int, rng: np.random.Generator) -> list[dict]:
        return simulation.truths(self._parsed, design, count, rng)

    def _predict(
        self, data: Spatial, draws: Mapping[str, np.ndarray], new: pd.DataFrame, name: str = ""
    ) -> np.ndarray:
        """With no parameter named, for one detector on one occasion with an effort of 1."""
        study = self._joined(data)
        layout, rate_map, settings = study.layout, study.rate_map, self._parsed
        known = [other for other in layout.predictors if other != "density"]
        if name and name not in known:
            raise ModelError(f"There is no parameter {name!r}. {suggest(name, known)}")
        if name:
            return layout.predicted(rate_map, name, draws, new)
        distances = np.abs(new_column(new, "distance", None))
        baseline = layout.predicted(rate_map, "baseline", draws, new)
        log_sigma = layout.linear_prediction(rate_map, "sigma", draws, new)
        z = np.reshape({**self.fixed, **draws}.get("z", 0), (-1, 1))
        height = baseline * np.exp(log_curve(settings.curve, distances, log_sigma, z, np))
        return -np.expm1(-height) if settings.on_hazard else height

    def _responses(self, data: Spatial) -> list[Response]:
        study, labels = self._joined(data), {"density": "relative density"}
        labels["sigma"] = f"sigma ({data.unit})"
        responses = study.layout.responses(study.rate_map)
        return [each._replace(label=labels.get(each.label, each.label)) for each in responses]

    def _joined(self, data: Spatial) -> SpatialStudy:
        with running_on():
            return binding.join(self._parsed, data)[0]


@dataclass(frozen=True, repr=False)
class SCR(SpatialModel):
    """Animals with activity centres in a habitat, which are detected less the farther they are.

    Args:
        detection: "HN" (half-normal), "EX" (exponential) or "HR" (hazard-rate, whose power is `z`)
            for the chance of detection; "HHN", "HEX" or "HHR" for the same curves on its hazard.
        baseline, sigma: Formulas for the curve's height and scale, over `time`, `Time`, `b`, `B`,
            `bk`, `Bk`, `survey`, `Survey`, `mixture`, and covariates of the animals, the
            detectors, the occasions and the surveys.
        density: A formula over `survey`, `Survey`, `x`, `y`, and covariates of the habitat and of
            the surveys.
        habitat: A rectangle (xmin, ymin, xmax, ymax); a shapely polygon; the path of a shapefile,
            GeoJSON or GeoTIFF; or a table of a polygon's corners, or of cell centres `x` and `y`
            with covariates and perhaps a column `habitat` of 0 and 1.
        habitat_crs: Its coordinate reference system, if it is not the detectors' and its file
            does not say.
        habitat_columns: Which header of its table is "x", "y", "longitude", "latitude" or
            "habitat". With `{"habitat": None}`, every cell is habitat.
        buffer: Keep only what lies within this distance of a detector. With no habitat either,
            it is chosen from the movements seen.
        spacing: The side of the cells over which centres are summed. By default they are refined
            until the posterior no longer changes.
        covariates: "categorical" for a column whose numbers are codes. An animal's number is
            "normal" in the population, unless this says "lognormal" or "empirical".
        independent_covariates: Whether an animal's number has one mean at every level of a label.
        mixtures: How many classes `mixture` has; by default, 2.
        priors: A NumPyro distribution for any parameter. "N" also takes "1/N" and "flat".
        fixed: A known value for any parameter.

    Example:
        >>> files = "captures.csv", "detectors.csv"
        >>> data = jaxcr.read_spatial(*files, detector="proximity", unit="km")
        >>> fit = jaxcr.fit(jaxcr.SCR(buffer=3), data, seed=1)
    """

    detection: str = "HHN"
    baseline: str = "~ 1"
    sigma: str = "~ 1"
    density: str = "~ 1"
    habitat: Any = None
    buffer: float | None = None
    spacing: float | None = None
    covariates: Mapping[str, str] | None = None

    _title = "a spatial capture-recapture model"
    _source = ("Borchers and Efford 2008", "Biometrics 64: 377-385")


@dataclass(frozen=True, repr=False)
class OpenSCR(SpatialModel):
    """`SCR` over several surveys, between which animals die and are recruited.

    An animal keeps its name and its activity centre throughout, and within a survey none enters or
    leaves. `density` varies only in space.

    Args:
        phi, f: Formulas for the logit of survival, and for the log of the recruits for each animal
            alive, over `time`, `Time`, and covariates of the surveys and of the animals.
        intervals: The time from each survey to the next. phi and f are per unit of that time. By
            default it is 1, or the years between surveys that are named by their years.
        detection, baseline, sigma, density, habitat, buffer, spacing: As in `SCR`.
        habitat_crs, habitat_columns, covariates, independent_covariates: Likewise.
        mixtures, priors, fixed: Likewise.

    Example:
        >>> model = jaxcr.OpenSCR(phi="~ time", f="~ 1", sigma="~ sex", buffer=3)
    """

    phi: str = "~ 1"
    f: str = "~ 1"
    detection: str = "HHN"
    baseline: str = "~ 1"
    sigma: str = "~ 1"
    density: str = "~ 1"
    habitat: Any = None
    buffer: float | None = None
    spacing: float | None = None
    covariates: Mapping[str, str] | None = None
    intervals: float | Sequence[float] | None = field(default=None, kw_only=True)

    _title = "an open spatial capture-recapture model"
    _source = ("Efford and Schofield 2020", "Biometrics 76: 392-402")
    _formulas = *DETECTION, "density", *TURNOVER

    def __post_init__(self) -> None:
        if self.phi in _DETECTIONS:
            raise ModelError(f"OpenSCR's first argument is phi. Write detection={self.phi!r}.")
        object.__setattr__(self, "intervals", checked_intervals(self.intervals))
        super().__post_init__()

    @property
    def _parsed(self) -> SpatialSettings:
        return super()._parsed.changed(is_open=True, intervals=checked_intervals(self.intervals))

    def _answers(self, data: Spatial) -> dict[str, str]:
        """The N of all who ever lived would be no answer."""
        return {
            "D_expected_t": "Density at each survey",
            "phi": "Apparent survival",
            "f": "Recruits per animal",
            "growth": "Growth",
            **_OF_DETECTION,
        }
