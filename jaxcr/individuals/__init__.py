"""How animals differ: their covariates, classes and effects, whether known or latent."""
