"""Estimators that difference a linear law of motion away, and so invert no proxy."""
