"""The path after a policy change: a nonstationary oblivious equilibrium."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_choice, check_integer
from prodfn.core.errors import (
    ConvergenceWarning,
    ProdfnWarning,
    SpecificationError,
    inherited,
    warn,
)
from prodfn.core.jobs.memory import check_memory
from prodfn.core.jobs.progress import progress_bar
from prodfn.core.storage.stored import Stored
from prodfn.core.thresholds import ARRIVED
from prodfn.core.types import Array, Axes
from prodfn.equilibrium.oblivious.industry import Policy
from prodfn.equilibrium.oblivious.results import ObliviousEquilibrium
from prodfn.report import plots
from prodfn.report.summary import Summarized, Summary, build_summary

_TOLERANCE = 1e-7
_MOST_PASSES, _MEMORY, _MIXING = 1500, 30, 0.3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Transition(Stored, Summarized, tag="transition"):
    """The result of `transition_path`. The change is announced, and holds, from period 0.

    Attributes
    ----------
    before, after : ObliviousEquilibrium
    converged : bool
        Whether the path is an equilibrium, and has arrived by its last period.
    warnings : tuple of ProdfnWarning

    Examples
    --------
    >>> from prodfn import equilibrium as eq
    >>> before = eq.oblivious_equilibrium(eq.RDIndustry.electric_motors())
    >>> after = eq.oblivious_equilibrium(before.industry.replace(rd_cost=0.28), initial=before)
    >>> "firms" in eq.transition_path(before, after).table
    True
    """

    before: ObliviousEquilibrium
    after: ObliviousEquilibrium
    converged: bool
    _table: pd.DataFrame
    _firms: Array
    _values: Array
    _spillovers: Array
    warnings: tuple[ProdfnWarning, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """The industry's statistics and its entry rate, with one row for each period."""
        return self._table.copy()

    @property
    def firms(self) -> Array:
        """The mean number of firms, indexed by period and then by state."""
        return self._firms.copy()

    @property
    def values(self) -> Array:
        """A firm's value, indexed like `firms`."""
        return self._values.copy()

    def summary(self) -> Summary:
        """Show the statistics before, in a few periods, and in the long run."""
        shown = self._table.loc[[t for t in (0, 1, 5, 20) if t < len(self._table)]]
        table = shown.rename("period {}".format).T
        table.insert(0, "before", self.before.statistics())
        table["long run"] = self.after.statistics()
        title = "Transition" + ("" if self.converged else ": NOT CONVERGED")
        return build_summary(title, [table], self.warnings)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None, *, statistic: str = "firms", periods: int = 40) -> Axes:
        """Plot a statistic over time, between its two long-run levels.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default, those of a new figure.
        statistic : str, default "firms"
            A column of `table`.
        periods : int, default 40
            The number of periods.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("statistic", statistic, list(self._table))
        ends = {"Before": self.before, "New long run": self.after}
        levels = {label: end.statistics()[statistic] for label, end in ends.items()}
        return plots.plot_path(self._table[statistic][: periods + 1], levels, ax)

    def __repr__(self) -> str:
        return (
            f"<Transition: {len(self._table)} periods{'' if self.converged else ', NOT CONVERGED'}>"
        )


class _Passes:
    """One backward and one forward pass, at a guess of each period's aggregates.

    A guess holds the crowding that incumbents alone would cause, then the spillovers, both
    relative to the new long run. Entrants add what it takes for entry just to break even.
    """

    def __init__(self, start: Array, after: ObliviousEquilibrium, guess: Array) -> None:
        self.after, self.industry = after, after.industry
        self.weights, self.entrants = after.industry.weights(), np.asarray(after.industry.entrants)
        units = np.append(
            after.crowding, np.full(guess.shape[1] - 1, after.spillovers.max(initial=1e-9))
        )
        guess = np.maximum(guess, 0) * units
        guess[0, 0] = np.vdot(start, self.weights)
        self.spillovers = guess[:, 1:]
        self._backward(guess)
        self.implied = self._forward(start) / units

    def _backward(self, guess: Array) -> None:
        self.policies: list[Policy] = []
        self.values, self.break_even = [self.after.values], np.zeros(len(guess))
        for t in reversed(range(len(guess))):
            policy = self.industry.choose(self.values[0], guess[t, 1:])
            if t:
                self.break_even[t] = self._break_even(policy)
            crowding = max(guess[t, 0], self.break_even[t], 1e-9 * self.after.crowding)
            self.values.insert(0, self.industry.profits(crowding) + policy.values)
            self.policies.insert(0, policy)

    def _break_even(self, policy: Policy) -> float:
        """Return the crowding at which last period's entrants just recover their cost."""
        industry, usual = self.industry, self.after.crowding
        needed = self.after.entry_cost / industry.discount - np.vdot(self.entrants, policy.values)

        def surplus(room: float) -> float:
            return float(np.vdot(self.entrants, industry.profits(usual / room)) - needed)

        if surplus(0.1) > 0:
            return 10 * usual
        return 0.0 if surplus(1e3) < 0 else usual / scipy.optimize.brentq(surplus, 0.1, 1e3)

    def _forward(self, firms: Array) -> Array:
        implied, self.firms, self.entry = [], [], []
        for policy, break_even in zip(self.policies, self.break_even, strict=True):
            incumbents = np.vdot(firms, self.weights)
            self.entry.append(
                max(break_even - incumbents, 0) / np.vdot(self.entrants, self.weights)
            )
            self.firms.append(firms := firms + self.entry[-1] * self.entrants)
            implied.append(np.append(incumbents, self.industry.spillovers(firms, policy)))
            firms = (firms.ravel() @ policy.transition).reshape(firms.shape)
        return np.array(implied)


def transition_path(
    before: ObliviousEquilibrium,
    after: ObliviousEquilibrium,
    *,
    periods: int = 150,
    progress: bool = True,
) -> Transition:
    """Follow an industry from one long run to another, after a lasting surprise.

    Firms foresee the mean path of the industry. Entry is free at `after.entry_cost`, and stops in
    periods when it would not pay.

    Parameters
    ----------
    before, after : ObliviousEquilibrium
        On the same states.
    periods : int, default 150
        The horizon, by which the industry must have settled.
    progress : bool, default True
        Show progress once the work has taken two seconds.

    Returns
    -------
    Transition

    References
    ----------
    Weintraub, Benkard and Van Roy (2008).

    Examples
    --------
    >>> from prodfn import equilibrium as eq
    >>> before = eq.oblivious_equilibrium(eq.RDIndustry.electric_motors())
    >>> after = eq.competition_experiments(before)["more entrants"]
    >>> eq.transition_path(before, after).table["firms"].iloc[[0, 5, -1]].round().tolist()
    [441.0, 559.0, 573.0]
    """
    for end in (before, after):
        if not isinstance(end, ObliviousEquilibrium) or end.firms.shape != before.firms.shape:
            raise SpecificationError("before and after must be oblivious equilibria on one grid.")
        end._require_convergence()
    periods = check_integer("periods", periods, 2)
    check_memory(100.0 * periods * after.firms.size, "This transition", "Use fewer periods.")
    long_run = np.append(0.0, after.spillovers / after.spillovers.max(initial=1e-9))
    guess, guesses, gaps = np.tile(long_run, (periods + 1, 1)), list[Array](), list[Array]()
    with progress_bar(None, "Transition", progress) as bar:
        for _ in range(_MOST_PASSES):
            passes = _Passes(before.firms, after, guess)
            gap = (passes.implied - guess).ravel()
            if (error := np.abs(gap).max()) < _TOLERANCE:
                break
            guesses, gaps = [*guesses[-_MEMORY:], guess.ravel()], [*gaps[-_MEMORY:], gap]
            guess = _anderson(np.array(guesses), np.array(gaps)).reshape(guess.shape)
            bar.update()

    path = zip(passes.firms, passes.policies, passes.entry[1:], strict=False)
    rows = [
        after.industry.statistics(s, policy, np.vdot(s, passes.weights)) | {"entry_rate": rate}
        for s, policy, rate in path
    ]
    distance = np.abs(passes.firms[-1] - after.firms).sum() / after.firms.sum()
    warnings: tuple[ProdfnWarning, ...] = ()
    if error >= _TOLERANCE:
        warnings = (
            ConvergenceWarning(
                f"The transition's error is still {error:.1e}.", remedy="Raise the smoothing."
            ),
        )
    elif distance > ARRIVED:
        warnings = (
            ConvergenceWarning(
                f"After {periods} periods the industry is still {distance:.0%} from its new long "
                "run, so the path is distorted.",
                remedy="Use more periods.",
            ),
        )
    warnings += inherited((*before.warnings, *after.warnings), "equilibrium")
    warn(*warnings)
    return Transition(
        warnings=warnings,
        before=before,
        after=after,
        converged=bool(error < _TOLERANCE and distance <= ARRIVED),
        _table=pd.DataFrame(rows).rename_axis("period"),
        _firms=np.array(passes.firms[:periods]),
        _values=np.array(passes.values[:periods]),
        _spillovers=passes.spillovers[:periods],
    )


def _anderson(guesses: Array, gaps: Array) -> Array:
    """Take a damped step from the mix of earlier guesses that has the smallest gap."""
    changes = (gaps[:-1] - gaps[-1]).T
    shares = np.linalg.lstsq(changes, -gaps[-1], rcond=1e-8)[0]
    mixed = guesses[-1] + shares @ (guesses[:-1] - guesses[-1])
    return mixed + _MIXING * (gaps[-1] + changes @ shares)
