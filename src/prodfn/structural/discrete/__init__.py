"""Estimation of games with discrete choices, from panels of markets."""
