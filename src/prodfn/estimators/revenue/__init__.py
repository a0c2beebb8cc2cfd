"""Xu's (2008) revenue equation with demand and R&D."""
