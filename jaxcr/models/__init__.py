"""A page for each model; or a folder, if no other shares its densities."""
