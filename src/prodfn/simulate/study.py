"""Monte Carlo studies of an estimator."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_integer, check_number, named_numbers, suggestion
from prodfn.core.data.resampling import spawn_seeds
from prodfn.core.errors import (
    ConvergenceWarning,
    EstimationError,
    ProdfnWarning,
    SpecificationError,
    recording,
    warn,
)
from prodfn.core.jobs.parallel import Resumable, map_in_batches
from prodfn.core.storage.archive import FileName
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Axes, Column
from prodfn.report import plots
from prodfn.report.summary import Summarized, Summary, build_summary


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarloResults(Stored, Summarized, tag="monte_carlo_results"):
    """The results of `monte_carlo`.

    Attributes
    ----------
    level : float
        The nominal coverage of the intervals.
    seeds : tuple of int
        The seed of each replication, with which to simulate it again.

    Examples
    --------
    >>> import prodfn as pf
    >>> def fit(frame):
    ...     return pf.OLS(frame, output="y", free="l", state="k").fit()
    >>> study = pf.simulate.monte_carlo(pf.simulate.acf_panel, fit, truth={"l": 0.6}, reps=3)
    >>> study.failed, len(study.seeds)
    (0, 3)
    """

    _exports = ("table",)

    level: float
    seeds: tuple[int, ...]
    _truth: pd.Series
    # Indexed [replication, (estimate, standard error, lower, upper), parameter].
    _outcomes: Array
    _warning_counts: Mapping[str, int]

    @property
    def estimates(self) -> pd.DataFrame:
        """One row for each replication, with NaN in those that failed."""
        return self._part(0)

    @property
    def failed(self) -> int:
        """The number of replications without an estimate. The table leaves them out."""
        return int(self.estimates.isna().any(axis=1).sum())

    @property
    def converged(self) -> bool:
        """Whether every replication has an estimate."""
        return not self.failed

    @property
    def warnings(self) -> tuple[ProdfnWarning, ...]:
        """What casts doubt on the table. The summary counts the fits' own warnings."""
        return (
            (
                ConvergenceWarning(
                    f"{self.failed:,} of {len(self.seeds):,} replications failed, and are left out."
                ),
            )
            if self.failed
            else ()
        )

    @property
    def table(self) -> pd.DataFrame:
        """For each parameter: truth, mean, bias, sd, rmse, mean_std_error and coverage."""
        truth, estimates = self._truth, self.estimates
        lower, upper = self._part(2), self._part(3)
        covered = (lower.le(truth) & upper.ge(truth)).astype(float).where(lower.notna())
        return pd.DataFrame(
            {
                "truth": truth,
                "mean": estimates.mean(),
                "bias": estimates.mean() - truth,
                "sd": estimates.std(),
                "rmse": np.sqrt(((estimates - truth) ** 2).mean()),
                "mean_std_error": self._part(1).mean(),
                "coverage": covered.mean(),
            }
        )

    def summary(self) -> Summary:
        """Show the table, with the counts of failures and warnings."""
        facts = {
            "Replications": f"{len(self.seeds):,}, of which {self.failed:,} failed",
            "Intervals": f"{100 * self.level:g}%",
        }
        facts |= {kind: f"in {n:,} replications" for kind, n in self._warning_counts.items()}
        return build_summary("Monte Carlo study", [facts, self.table])

    @plots.with_warnings
    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the distribution of each parameter's error, and return the axes."""
        errors = (self.estimates - self._truth).dropna()
        if errors.empty:
            raise EstimationError("Every replication failed, so there is nothing to plot.")
        samples = {str(name): values.to_numpy() for name, values in errors.items()}
        ax = plots.plot_distributions(samples, "Estimate less truth", ax)
        ax.axvline(0, color="0.3", linestyle=":")
        return ax

    def __repr__(self) -> str:
        return f"<Monte Carlo study: {len(self.seeds):,} replications, {self.failed:,} failed>"

    def _part(self, which: int) -> pd.DataFrame:
        return pd.DataFrame(self._outcomes[:, which].copy(), columns=self._truth.index)


def monte_carlo(
    simulate: Callable[..., Any],
    fit: Callable[[Any], Any],
    *,
    truth: Mapping[Column, float] | pd.DataFrame,
    reps: int = 100,
    level: float = 0.95,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    checkpoint: FileName | None = None,
) -> MonteCarloResults:
    """Simulate and fit many times, and report bias, RMSE and coverage.

    A fit that does not converge, or raises `EstimationError`, counts as failed. Any other error
    stops the study. The fits' warnings are counted in the summary rather than given.

    Parameters
    ----------
    simulate : callable
        ``simulate(seed=...)`` returns one data set.
    fit : callable
        ``fit(data)`` returns results with `params`, `std_errors`, `conf_int` and `converged`.
    truth : mapping or pandas.DataFrame
        The true value of each parameter to study; for quantiles, a frame like `params`.
    reps : int, default 100
        The number of replications.
    level : float, default 0.95
        The nominal coverage of the intervals.
    seed, n_jobs, progress, checkpoint
        As in `Estimator.fit`.

    Returns
    -------
    MonteCarloResults

    Examples
    --------
    >>> import prodfn as pf
    >>> def simulate(seed):
    ...     return pf.simulate.acf_panel(firms=300, seed=seed)
    >>> def fit(frame):
    ...     return pf.OLS(frame, output="y", free="l", state="k").fit()
    >>> study = pf.simulate.monte_carlo(simulate, fit, truth={"l": 0.6, "k": 0.4}, reps=10)
    >>> study.table[["bias", "coverage"]].round(2)
       bias  coverage
    l  0.34       0.0
    k -0.34       0.0
    """
    check_number("level", level, 0.5, 1, ends="[)")
    try:
        inspect.signature(simulate).bind(seed=0)
    except TypeError:
        raise SpecificationError(
            "simulate must be a function that needs only an argument named seed, as in "
            "lambda seed: acf_panel(seed=seed)."
        ) from None
    truth = _flat(truth) if isinstance(truth, pd.DataFrame) else truth
    true_values = pd.Series(named_numbers("truth", truth), dtype=float)
    sequences = spawn_seeds(seed, check_integer("reps", reps, 1))
    seeds = [
        int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(1)) for sequence in sequences
    ]
    run = partial(_replicate, simulate, fit, list(true_values.index), level)
    options = {"seed": seed, "level": level, "truth": [*map(str, true_values.index)]}
    resumable = Resumable(checkpoint, lambda: options)
    outcomes = map_in_batches(
        run, seeds, n_jobs=n_jobs, progress=progress, label="Monte Carlo", resumable=resumable
    )
    counts = Counter(kind for _, kinds in outcomes for kind in kinds)
    values = np.array([values for values, _ in outcomes])
    study = MonteCarloResults(level, tuple(seeds), true_values, values, dict(counts))
    if study.failed:
        warn(
            ConvergenceWarning(
                f"{study.failed:,} of {reps:,} replications gave no estimate, and the table leaves "
                "them out.",
                remedy="To look into one, simulate it again from `seeds`.",
            )
        )
    return study


def _replicate(
    simulate: Callable[..., Any],
    fit: Callable[[Any], Any],
    names: list[Column],
    level: float,
    seeds: Sequence[int],
) -> list[tuple[Array, list[str]]]:
    outcomes = []
    for seed in seeds:
        data, values = simulate(seed=seed), np.full((4, len(names)), np.nan)
        with recording() as given:
            try:
                results = fit(data)
            except EstimationError:
                results = None
        if results is not None and results.converged:
            values = _read(results, names, level)
        outcomes.append((values, sorted({type(warning).__name__ for warning in given})))
    return outcomes


def _read(results: Any, names: list[Column], level: float) -> Array:
    params, errors, limits = results.params, results.std_errors, results.conf_int(level)
    if isinstance(params, pd.DataFrame):  # by quantile, so name the estimates (quantile, input)
        params, errors = _flat(params), _flat(errors)
        limits = {side: _flat(limits.xs(side, axis=1, level=1)) for side in ("lower", "upper")}
    known = list(params.index)
    for name in names:
        if name not in known:
            raise SpecificationError(
                f"The fit has no parameter {name!r}. {suggestion(name, known)}"
            )
    parts = (params, errors, limits["lower"], limits["upper"])
    return np.array([part.loc[names].to_numpy() for part in parts])


def _flat(table: pd.DataFrame) -> pd.Series:
    index = pd.MultiIndex.from_product([table.index, table.columns])
    return pd.Series(table.to_numpy().ravel(), index)
