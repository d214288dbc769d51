"""The families whose fits can do more than others."""

from jaxcr.models.base import Model
from jaxcr.models.distance import Distance
from jaxcr.models.misidentified import BandReadError, MtAlpha
from jaxcr.models.open.model import Open
from jaxcr.models.spatial import SCR
from jaxcr.results.distance import DistanceFit
from jaxcr.results.fit import Fit
from jaxcr.results.misidentified import BandReadFit, MisidentifiedFit
from jaxcr.results.open import OpenFit
from jaxcr.results.spatial import SpatialFit

_FITS: dict[type, type[Fit]] = {
    SCR: SpatialFit,
    Distance: DistanceFit,
    Open: OpenFit,
    MtAlpha: MisidentifiedFit,
    BandReadError: BandReadFit,
}


def fit_class(model: Model) -> type[Fit]:
    return next((fit for family, fit in _FITS.items() if isinstance(model, family)), Fit)
