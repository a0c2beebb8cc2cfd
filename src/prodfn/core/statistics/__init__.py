"""Variances, tests and diagnostics of chains."""
