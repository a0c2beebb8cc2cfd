"""Speed and Monte Carlo benchmarks. `python -m benchmarks` runs them all."""
