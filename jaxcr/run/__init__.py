"""Adaptation, chains, chunks, progress, and the choice of method."""
