"""Estimators of production functions, and their results."""
