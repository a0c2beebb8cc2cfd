"""Bases, least squares, derivatives and searches, on plain arrays."""
