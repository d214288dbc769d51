"""Open populations: survival, movement and recruitment, all by one forward algorithm."""
