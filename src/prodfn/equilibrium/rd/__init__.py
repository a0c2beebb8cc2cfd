"""The R&D industry of Xu (2008)."""
