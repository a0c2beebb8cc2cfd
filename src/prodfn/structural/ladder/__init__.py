"""Estimation of the Ericson-Pakes game from a panel of firms."""
