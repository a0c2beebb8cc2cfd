"""Oblivious equilibria of any industry: the interface, the solvers and their results."""
