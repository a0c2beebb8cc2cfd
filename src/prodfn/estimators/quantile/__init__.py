"""Quantile production functions, after Doty and Song (2020)."""
