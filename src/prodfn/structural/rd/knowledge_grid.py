"""The ladder of knowledge behind an estimate of productivity."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_integer
from prodfn.core.data.checks import OutlierWarning, read_numbers
from prodfn.core.data.matching import source_of, tagged
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.sample import Sample, select_sample
from prodfn.core.errors import DataError, DataWarning, ProdfnWarning, inherited, warn
from prodfn.core.storage.stored import Stored
from prodfn.core.thresholds import LADDER_STRAYS
from prodfn.core.types import Array, Axes, Column, Indices, Mask
from prodfn.report import plots
from prodfn.report.summary import Summarized, Summary, build_summary
from prodfn.structural.rd import hmm

PRODUCTIVITY = "log productivity"
_FEWEST_RUNGS, _MOST_RUNGS, _PATIENCE = 3, 20, 3
_RUNS_OF_THREE, _MOVES_PER_RUNG = 30, 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KnowledgeLadder(Stored, Summarized, tag="knowledge_ladder"):
    """The result of `knowledge_ladder`.

    Attributes
    ----------
    grid : numpy.ndarray
        The rungs, as log productivity in an average period.
    noise_sd : float
        The standard deviation of the error in measured productivity.
    entrants : pandas.Series
        The share of entrants on each rung; NaN if no firm enters.
    posterior : pandas.DataFrame
        On the caller's index, the chance of each rung, given the firm's whole history.
    knowledge : pandas.Series
        The mean of that posterior.
    steps : pandas.DataFrame
        Each rung's chances of going `down`, of a `stay` and of going `up`.
    period_effects : pandas.Series
        What each period adds to every firm's productivity. Their mean is zero.
    outlier_share, jump_share : float
        The shares of values that say nothing of the rung, and of moves to a rung at random.
    scores : pandas.Series
        The penalised log likelihood of each number of rungs that was tried, less the chosen one's.

    Examples
    --------
    >>> from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
    >>> from prodfn.structural import knowledge_ladder
    >>> frame = oblivious_equilibrium(RDIndustry.electric_motors()).simulate(6, shock_sd=0.01)
    >>> noise = frame["value_added"] - frame["labour"]  # the shock, plus a constant
    >>> list(knowledge_ladder(frame, frame["knowledge"] + noise, rungs=10).steps.columns)
    ['down', 'stay', 'up']
    """

    grid: Array
    noise_sd: float
    entrants: pd.Series
    posterior: pd.DataFrame
    knowledge: pd.Series
    steps: pd.DataFrame
    period_effects: pd.Series
    outlier_share: float
    jump_share: float
    scores: pd.Series
    _net: Array
    _data_warnings: tuple[ProdfnWarning, ...] = ()

    converged: ClassVar[bool] = True

    @property
    def warnings(self) -> tuple[ProdfnWarning, ...]:
        """Every warning about this ladder."""
        return (*self._data_warnings, *self._warnings())

    def summary(self) -> Summary:
        """Show the rungs, who stands on them, and how firms move."""
        table = pd.DataFrame({"knowledge": self.grid, "firms": self.posterior.mean().to_numpy()})
        table = table.assign(entrants=self.entrants.to_numpy()).join(self.steps)
        blocks = [self._facts(), table.rename_axis("rung")]
        return build_summary("Ladder of knowledge", blocks, self.warnings)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the rungs and the density that they imply over the data, and return the axes."""
        ax, shares = plots.axes(ax), self.posterior.mean().to_numpy()
        margin = 3 * self.noise_sd + np.ptp(self.grid) / 10
        edges = np.linspace(self.grid[0] - margin, self.grid[-1] + margin, 121)
        below = scipy.special.ndtr((edges[:, None] - self.grid) / self.noise_sd) @ shares
        data = np.histogram(self._net, edges)[0] / len(self._net)
        ax.stairs(data / np.diff(edges), edges, fill=True, color="0.8", label="Data")
        fitted = (1 - self.outlier_share) * np.diff(below) / np.diff(edges)
        ax.plot((edges[1:] + edges[:-1]) / 2, fitted, label="Rungs with noise")
        ax.plot(
            self.grid, np.zeros_like(self.grid), "^", color="crimson", clip_on=False, label="Rungs"
        )
        ax.set(xlabel="Log productivity, net of period effects", ylabel="Density", ylim=0)
        ax.legend(frameon=False)
        return ax

    def __repr__(self) -> str:
        return f"<Ladder of {len(self.grid)} rungs, with noise of {self.noise_sd:.3g}>"

    def _facts(self) -> dict[str, str]:
        return {
            "Rungs": f"{len(self.grid)}, {'as chosen' if len(self.scores) > 1 else 'as given'}",
            "Noise": f"{self.noise_sd:.3g}",
            "Outliers and jumps": f"{self.outlier_share:.1%} and {self.jump_share:.1%}",
        }

    def _warnings(self) -> Iterator[ProdfnWarning]:
        if self.outlier_share + self.jump_share > LADDER_STRAYS:
            yield DataWarning(
                f"The ladder takes {self.outlier_share:.0%} of values for outliers and "
                f"{self.jump_share:.0%} of moves for jumps.",
                details="Firms that move one rung at a time describe this productivity badly.",
                remedy="Check it for errors, or try other rungs.",
            )
        if hmm.splits_an_end(self.grid):
            yield DataWarning(
                "A rung at one end of the ladder is very near the next, and may only collect its "
                "errors.",
                details="That biases the dynamic parameters.",
                remedy="Leave rungs out, so that the data choose the number.",
            )
        if len(self.scores) > 1 and len(self.grid) == _MOST_RUNGS:
            yield DataWarning(
                f"The data ask for at least {len(self.grid)} rungs, the most that were tried.",
                remedy="Give rungs to try more, and see how the answers move.",
            )


def knowledge_ladder(
    panel: Panel | pd.DataFrame, productivity: pd.Series | Column, rungs: int | None = None
) -> KnowledgeLadder:
    """Find the rungs of knowledge on which firms move, from a noisy estimate of productivity.

    Productivity is a rung, plus a period effect, plus normal noise. A firm moves by at most one
    rung a period, as in equation 9 of Xu (2008). Rare outliers and jumps are allowed for.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    productivity : pandas.Series or column name
        Log productivity, as from a fit, which meets the panel by firm and period.
    rungs : int, optional
        By default, the number from 3 to 20 with the best penalised likelihood.

    Returns
    -------
    KnowledgeLadder

    References
    ----------
    Xu (2008).

    Examples
    --------
    >>> import numpy as np
    >>> from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
    >>> frame = oblivious_equilibrium(RDIndustry.electric_motors()).simulate(6)
    >>> noisy = frame["knowledge"] + np.random.default_rng(0).normal(0, 0.01, len(frame))
    >>> ladder = knowledge_ladder(frame, noisy)
    >>> len(ladder.grid), round(ladder.noise_sd, 2)
    (10, 0.01)
    """
    panel, doubts = with_productivity(as_panel(panel), productivity)
    warn(*doubts)
    ladder = fit_ladder(panel, select_sample(panel, [PRODUCTIVITY]), rungs)[0]
    warn(*ladder.warnings)
    return replace(ladder, _data_warnings=(*panel.warnings, *doubts))


def with_productivity(
    panel: Panel, productivity: pd.Series | Column
) -> tuple[Panel, tuple[ProdfnWarning, ...]]:
    """Return the panel with this productivity as a column, and every doubt about it."""
    is_series = isinstance(productivity, pd.Series)
    panel = panel.assign({PRODUCTIVITY: productivity if is_series else panel.column(productivity)})
    name = PRODUCTIVITY if is_series else productivity
    of_fit = inherited(getattr(source_of(productivity), "warnings", ()))
    # A ladder's lowest rung may well stand apart, and the ladder allows for outliers itself.
    read = read_numbers(panel, panel.rows, [name]).warnings
    return panel, (*of_fit, *(each for each in read if not isinstance(each, OutlierWarning)))


def periods_of(sample: Sample) -> Indices:
    """Number each row's period from zero."""
    return (sample.time - sample.time.min()) // sample.step


def entrants_of(panel: Panel, sample: Sample) -> Mask:
    """Mark the firms whose first row in business is in the sample, after its first period."""
    firsts = sample.first_rows
    is_new = np.isin(sample.rows[firsts], panel.first_of_each_firm(sample.present))
    return is_new & (periods_of(sample)[firsts] > 0)


def fit_ladder(
    panel: Panel, sample: Sample, rungs: int | None
) -> tuple[KnowledgeLadder, hmm.HMMFit]:
    """Return the ladder of the sample's productivity, and the chain behind it."""
    values, period, is_entrant = (
        sample[PRODUCTIVITY],
        periods_of(sample),
        entrants_of(panel, sample),
    )
    candidates = _candidates(sample, rungs)
    kinds = 1.0 * np.column_stack([~is_entrant, is_entrant])
    data, places = hmm.histories(sample.firm, period, values, kinds)
    fits = {}
    for number in candidates:
        fits[number] = hmm.best_fit(data, number)
        best = max(fits, key=lambda n: (not hmm.splits_an_end(fits[n].chain.grid), fits[n].score))
        if number >= best + _PATIENCE:
            break

    (chain, counts), (seen, rows) = fits[best], np.unique(period, return_index=True)
    level, posterior = chain.effects[seen].mean(), counts.posterior[places]
    grid, labels = chain.grid + level, panel.periods()
    entering = posterior[sample.first_rows[is_entrant]].sum(axis=0) / (is_entrant.sum() or np.nan)
    table = sample.to_frame({str(rung): chances for rung, chances in enumerate(posterior.T)})
    effects = pd.Series(chain.effects[seen] - level, sample.time[rows], name="period effect")
    ladder = KnowledgeLadder(
        grid=grid,
        noise_sd=float(chain.noise[0]),
        entrants=pd.Series(entering, name="entrants").rename_axis("rung"),
        posterior=table.set_axis(pd.RangeIndex(best, name="rung"), axis=1),
        knowledge=tagged((table @ grid).rename("knowledge"), panel.keys),
        steps=pd.DataFrame(chain.steps, columns=["down", "stay", "up"]).rename_axis("rung"),
        period_effects=effects.rename(index=labels),
        outlier_share=float(chain.rare[0]),
        jump_share=float(chain.rare[1]),
        scores=pd.Series({n: fit.score - fits[best].score for n, fit in fits.items()}),
        _net=values - chain.effects[period] + level,
    )
    return ladder, fits[best]


def tilt(ladder: KnowledgeLadder, sample: Sample, capital: Array) -> float:
    """Return the slope of productivity in capital within rungs, if that makes most of the noise.

    Sharp rungs show an error in capital's coefficient far more exactly than a first stage can.
    """
    rungs = ladder.posterior.to_numpy()[sample.rows].argmax(axis=1)
    within = pd.DataFrame({"error": ladder._net - ladder.grid[rungs], "capital": capital})
    (noise, cross), (_, size) = (within - within.groupby(rungs).transform("mean")).cov().to_numpy()
    return float(cross / size) if cross**2 > noise * size / 2 else 0.0


def _candidates(sample: Sample, rungs: int | None) -> range:
    """Return the numbers of rungs to try, and refuse data that can show none."""
    values, has_lag = sample[PRODUCTIVITY], sample.lag_rows() >= 0
    if (runs := (has_lag & (sample.lag_rows(2) >= 0)).sum()) < _RUNS_OF_THREE:
        raise DataError(
            f"Productivity is known in three successive periods only {runs} times. It takes at "
            f"least {_RUNS_OF_THREE} such runs to tell noise from a move, so use a longer panel."
        )
    if not pd.Series(values).groupby(sample.time).agg(hmm.spread).median() > 1e-9:
        raise DataError(
            "Productivity barely varies among the firms of a period, so it has no rungs."
        )
    most = min(has_lag.sum() // _MOVES_PER_RUNG, len(np.unique(values)))
    least = _FEWEST_RUNGS if rungs is None else check_integer("rungs", rungs, 2)
    if least > min(most, hmm.MOST_RUNGS):
        raise DataError(
            f"{has_lag.sum():,} moves among {len(np.unique(values)):,} values of productivity "
            f"support at most {min(most, hmm.MOST_RUNGS)} rungs, not {least}."
        )
    return range(least, (min(most, _MOST_RUNGS) if rungs is None else least) + 1)
