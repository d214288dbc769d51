"""`python -m jaxcr` is the command line."""

from jaxcr.cli import run

run()
