"""What came out of a fit, and how it is shown and stored. Nothing here runs a model."""
