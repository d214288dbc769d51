"""The families whose fits can do more than others.

They are named, not imported, so that one family's fit does not wait for the others' libraries.
"""

from pkgutil import resolve_name

from jaxcr.models.base import Model
from jaxcr.results.fit import Fit

_FITS = {
    "jaxcr.models.spatial.model.SCR": "spatial:SpatialFit",
    "jaxcr.models.distance.model.Distance": "distance:DistanceFit",
    "jaxcr.models.open.model.Open": "open:OpenFit",
    "jaxcr.models.misidentified.model.MtAlpha": "misidentified:MisidentifiedFit",
    "jaxcr.models.misidentified.model.BandReadError": "misidentified:BandReadFit",
}


def fit_class(model: Model) -> type[Fit]:
    families = (f"{own.__module__}.{own.__name__}" for own in type(model).__mro__)
    return next((resolve_name(f"jaxcr.results.{_FITS[k]}") for k in families if k in _FITS), Fit)
