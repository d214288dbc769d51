"""One file or folder for each family of models: its densities, simulator and derived values."""
