"""Captures with errors of identification: ghosts in a closed population, and misread marks."""

from jaxcr.models.misidentified.model import BandReadError, MtAlpha

__all__ = ["BandReadError", "MtAlpha"]
