"""Spatial capture-recapture."""

from jaxcr.models.spatial.model import SCR

__all__ = ["SCR"]
