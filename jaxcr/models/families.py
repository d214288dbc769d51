"""Every family of models, by the name under which files hold it."""

from jaxcr.models.base import Model
from jaxcr.models.closed import Closed
from jaxcr.models.hypergeometric import Hypergeometric

FAMILIES: dict[str, type[Model]] = {family.__name__: family for family in (Closed, Hypergeometric)}
