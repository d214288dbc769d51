"""Every family of models, by the name under which files hold it."""

from jaxcr.models.base import Model
from jaxcr.models.closed import Closed
from jaxcr.models.distance import Distance
from jaxcr.models.hypergeometric import Hypergeometric
from jaxcr.models.misidentified import BandReadError, MtAlpha
from jaxcr.models.open import CJS, JollySeber, Multistate
from jaxcr.models.spatial import SCR

_ALL = Closed, Hypergeometric, SCR, Distance, CJS, Multistate, JollySeber, MtAlpha, BandReadError
FAMILIES: dict[str, type[Model]] = {family.__name__: family for family in _ALL}
