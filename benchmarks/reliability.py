"""What the benchmarks of honest failure share: many fits of one design, beside its truth."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import prodfn as pf

SPEC = {"output": "y", "free": "l", "state": "k"}
GROSS = {"output": "y", "flexible": "m", "state": ["l", "k"], "share": "share"}
CES = {"output": "y", "labour": "l", "materials": "m", "state": "k"}
CES |= {"wage_bill": "wages", "materials_bill": "materials"}
PRICES = ["w", pf.Lag("w"), "pm", pf.Lag("pm")]


def fitting(method, spec=SPEC, fit=None, **options):
    """Return a function from a frame to its estimates, their truth, and whether the fit warned."""

    def run(frame):
        panel = pf.Panel(frame, firm="firm", time="year")
        found, truth = method(panel, **spec, **options).fit(**fit or {}), frame.attrs["truth"]
        return found._by_label().iloc[: len(truth)], [*truth.values()], bool(found.warnings)

    return run


def proxy(method, proxy="m", **options):
    return fitting(method, proxy=proxy, **options)


@dataclass
class Runs:
    """For each panel (rows) and estimate: its gap from the truth, error, and whether it missed."""

    gaps: np.ndarray
    errors: np.ndarray
    missed: np.ndarray
    warned: np.ndarray

    @property
    def bias(self):
        return np.nanmean(self.gaps, axis=0)

    @property
    def silent(self):
        """The share of intervals that miss without a warning, for the worst input."""
        return (self.missed & ~self.warned[:, None]).mean(axis=0).max()

    @property
    def is_far_off(self):
        typical = np.abs(np.nanmedian(self.gaps, axis=0))
        return (typical > np.maximum(0.03, 3 * np.nanmedian(self.errors, axis=0))).any()

    def __add__(self, other):
        return Runs(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )


def _one(make, run, seed):
    warnings.simplefilter("ignore")
    table, truth, warned = run(make(seed))
    missed = ~((table["lower"] <= truth) & (table["upper"] >= truth))
    return *map(pd.Series.to_numpy, (table["estimate"] - truth, table["std_error"], missed)), warned


def repeat(make: Callable, run: Callable, panels: int, first: int = 0) -> Runs:
    """Fit many panels. The thresholds were chosen on seeds from 10,000."""
    found = Parallel(2)(delayed(_one)(make, run, first + seed) for seed in range(panels))
    return Runs(*map(np.array, zip(*found, strict=True)))
