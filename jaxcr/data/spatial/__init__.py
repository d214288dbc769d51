"""Captures at detectors of known place, and the habitat around them."""
