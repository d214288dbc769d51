"""Fitting independent proposals to a posterior."""
