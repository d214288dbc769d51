"""Nodes and weights for integrals against the standard normal density."""
