"""Distance sampling."""

from jaxcr.models.distance.model import Distance

__all__ = ["Distance"]
