"""The engine of the open models: survival, movement and recruitment by one forward algorithm."""
