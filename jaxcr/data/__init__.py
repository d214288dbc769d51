"""Files and frames to validated NumPy containers. Nothing here imports JAX."""
