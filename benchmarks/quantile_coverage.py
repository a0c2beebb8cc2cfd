"""Coverage in the quantile design that covers worst, with enough draws to tell it from noise."""

import warnings

from benchmarks.measure import print_table
from benchmarks.quantile_monte_carlo import FEW, study

PANELS, DRAWS = 500, 399

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = study("lp", "laplace", "default", FEW, PANELS, reps=DRAWS).table
    table = table[["bias", "sd", "mean_std_error", "coverage"]].map("{:.3f}".format)
    rows = [(*names, *row) for names, row in table.iterrows()]
    print_table(["Quantile", "Input", "Bias", "S.d.", "Mean error", "90% coverage"], rows)
