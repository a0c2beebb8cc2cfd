"""Gandhi, Navarro and Rivers' (2020) estimator of gross output."""
