"""Formulas to matrices; priors; constrained and free parameters."""
