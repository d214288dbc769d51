"""Open populations: survival, movement and recruitment, all by one forward algorithm."""

from jaxcr.models.open.model import CJS, JollySeber, Multistate

__all__ = ["CJS", "JollySeber", "Multistate"]
