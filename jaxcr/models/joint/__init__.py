"""Several data sets in one fit, and the parts of an integrated population model."""
