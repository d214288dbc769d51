"""Closed populations."""

from jaxcr.models.closed.model import Closed

__all__ = ["Closed"]
