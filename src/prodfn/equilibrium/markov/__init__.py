"""Markov-perfect equilibria of any game: the interface, the solvers and their results."""
