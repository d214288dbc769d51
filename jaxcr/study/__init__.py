"""Simulation studies: their specification, checkpoints and tables; and calibration."""
