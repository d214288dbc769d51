"""Finding every mode of a posterior."""
