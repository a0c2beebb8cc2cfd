"""Proxy estimators: Olley-Pakes, Levinsohn-Petrin and ACF."""
