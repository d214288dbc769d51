"""Capture histories, known fates, dead recoveries and nests."""
