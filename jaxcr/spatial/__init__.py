"""The engine of spatial capture-recapture."""
