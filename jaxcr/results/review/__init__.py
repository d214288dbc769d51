"""Judging a fit: its assumptions, its checks, its likelihood, and its comparison with others."""
