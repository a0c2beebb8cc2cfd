"""Plain versions of our solvers, to time them against."""
