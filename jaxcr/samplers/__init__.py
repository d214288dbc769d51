"""One kernel to a file. They know the contracts, and no model."""
