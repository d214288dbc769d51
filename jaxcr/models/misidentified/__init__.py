"""Captures with errors of identification: ghosts in a closed population, and misread marks."""
