"""An equilibrium of the ladder game, what a paper reports of it, and panels of its firms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice, check_integer, check_number
from prodfn.core.errors import SpecificationError, warn
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Axes, Indices
from prodfn.equilibrium.anonymous import rank
from prodfn.equilibrium.ladder.kernels import LadderStates
from prodfn.equilibrium.ladder.primitives import LadderPrimitives
from prodfn.equilibrium.markov.results import Equilibrium
from prodfn.report import plots
from prodfn.report.plots import plot_by_state
from prodfn.report.summary import carrying

# A discounted sum ends where all later periods together have this weight.
_NEGLIGIBLE = 1e-11


def firm_histories(
    game: LadderPrimitives,
    x: Array,
    start: Array,
    periods: int,
    industries: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Play the game forward, keeping each firm's identity as the slots are sorted by rung."""
    check_memory(
        40.0 * periods * industries * game.firms, "This panel", "Use fewer or shorter histories."
    )
    space, market, frames = game._space, game._static, []
    rungs = space.industries[rng.choice(len(start), industries, p=start / start.sum())].astype(int)
    ids = np.arange(rungs.size).reshape(rungs.shape)
    for period in range(periods):
        states, is_active = rank(rungs, space.levels), rungs > 0
        investment, stays = game._choices(x, states)
        goes_on = rng.random(rungs.shape) < stays
        rises = rng.random(rungs.shape) * (1 + game.effectiveness * investment) > 1
        columns: dict[str, Any] = {
            "industry": np.arange(industries)[:, None],
            "period": period,
            "firm": ids,
        }
        columns |= {"rung": rungs, "investment": investment * goes_on}
        columns |= {"entrant": 1 * (ids >= max(period, 1) * rungs.size), "exit": 1 - goes_on}
        for name, part in zip(("profit", "price", "share"), market, strict=False):
            if part is not None:
                columns[name] = part[states] - game.fixed_cost * (name == "profit")
        frames.append({k: np.broadcast_to(v, rungs.shape)[is_active] for k, v in columns.items()})
        ids = np.where(is_active, ids, (period + 1) * rungs.size + np.arange(industries)[:, None])
        raised = np.where(is_active, rungs + rises, game.entry_state) * goes_on
        rungs = space.after_shock(raised, 1 * (rng.random((industries, 1)) < game.depreciation))
        order = np.argsort(rungs, axis=1, kind="stable")
        rungs, ids = np.take_along_axis(rungs, order, 1), np.take_along_axis(ids, order, 1)
    rows = pd.DataFrame(
        {name: np.concatenate([each[name] for each in frames]) for name in frames[0]}
    )
    rows = rows.sort_values(["industry", "period", "firm"], ignore_index=True)
    rows["firm"] = pd.factorize(rows["firm"])[0]
    if "share" in rows:
        rows["log_share"] = np.log(rows["share"].where(rows["share"] > 0))
    return rows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LadderEquilibrium(Equilibrium, tag="ladder_equilibrium"):
    """An equilibrium of `LadderGame`: all of `Equilibrium`, and its analysis.

    A `start` is a tuple of the firms' rungs in any order, or "limit" for the long run. By default
    the industry starts empty. An empty industry has a Herfindahl index of zero.

    Examples
    --------
    >>> from prodfn.equilibrium import LadderGame, pakes_mcguire
    >>> found = pakes_mcguire(LadderGame(firms=3))
    >>> round(float(found.statistics()["firms"]), 3)
    2.133
    """

    game: LadderPrimitives

    def at(self, own: int, *rivals: int) -> pd.Series:
        """Describe one firm, given its rung and its rivals'. Slots that are left out are empty.

        Returns its `value`, its `investment` if it stays, the chance that it `stays`, and its
        `profit`, `price` and `share`. At a rung of 0, `stays` is the chance of entry.
        """
        warn(*self.warnings)
        rungs = self._rungs((own, *rivals))
        return self._of_firms(rungs[None]).iloc[0].rename(tuple(rungs.tolist()))

    @property
    def policies(self) -> pd.DataFrame:
        """What `at` gives in every state, by own rung and then the rivals' from the top."""
        states = self._space.states.astype(int)
        levels = [states[:, 0], *states.T[:0:-1]]
        names = ["own", *(f"rival_{k}" for k in range(1, self.game.firms))]
        table = self._of_firms(states).set_axis(pd.MultiIndex.from_arrays(levels, names=names))
        return carrying(table.sort_index(), self.warnings)

    def discounted(self, *, start: Any = None) -> pd.Series:
        """Return the present value of each outcome of `expected`, from a `start`."""
        warn(*self.warnings)
        mass, moves = self._start(start), self._transition_matrix.T
        total = mass.copy()
        while mass.sum() > _NEGLIGIBLE:
            mass = self.game.discount * (moves @ mass)
            total += mass
        return (total @ self._numbers).rename("discounted")

    def merged(
        self, state: Sequence[int], firms: Sequence[int], *, rung: int | None = None
    ) -> tuple[int, ...]:
        """Return the state after a merger, to use as a `start`. `merger` has the arguments."""
        rungs = [x for x in self._rungs(state).tolist() if x]
        for each in firms if np.shape(firms) == (2,) else [None]:
            if each not in rungs:
                raise SpecificationError(
                    f"firms must be the rungs of two firms in the state {tuple(state)}, not "
                    f"{firms!r}."
                )
            rungs.remove(each)
        new = max(firms) if rung is None else check_integer("rung", rung, 1)
        return tuple(sorted(self._rungs([*rungs, new]).tolist(), reverse=True))

    def merger(
        self, state: Sequence[int], firms: Sequence[int], *, rung: int | None = None
    ) -> pd.DataFrame:
        """Evaluate a merger that nobody foresaw, with the entry and investment that follow it.

        Parameters
        ----------
        state : sequence of int
            Every active firm's rung before the merger.
        firms : pair of int
            The rungs of the two that merge. They become one firm, and free a slot.
        rung : int, optional
            The merged firm's rung; by default the higher of the two.

        Returns
        -------
        pandas.DataFrame
            Each outcome's present value `without` the merger and `with` it, and their `change`.
            `at once` is the change in the first period alone, before anyone can respond.
        """
        starts = {"without": tuple(state), "with": self.merged(state, firms, rung=rung)}
        table = pd.DataFrame({name: self.discounted(start=x) for name, x in starts.items()})
        before, after = (self._start(x) @ self._numbers for x in starts.values())
        table["change"], table["at once"] = table["with"] - table["without"], after - before
        return table

    def simulate(
        self,
        periods: int,
        *,
        industries: int = 1,
        start: Any = None,
        seed: int = 0,
        investment_error: float = 0.0,
    ) -> pd.DataFrame:
        """Simulate a panel of firms in independent industries.

        Parameters
        ----------
        periods, industries : int
            The length of each history, and the number of histories.
        start : tuple or "limit", optional
            The state in period 0.
        seed : int, default 0
            The seed of the random numbers.
        investment_error : float, default 0
            The standard deviation of a lognormal factor of mean one on recorded investment.

        Returns
        -------
        pandas.DataFrame
            A row for each active `firm` and `period`, with its `industry`, `rung`, `profit`,
            `price`, `share`, `log_share` and `investment`. `entrant` is 1 in its first period, and
            `exit` in its last. A firm that exits invests nothing.
        """
        warn(*self.warnings)
        shape = check_integer("periods", periods, 1), check_integer("industries", industries, 1)
        error = check_number("investment_error", investment_error, 0, ends="[)")
        rng, mass = np.random.default_rng(check_integer("seed", seed, 0)), self._start(start)
        rows = firm_histories(self.game, self.x.copy(), mass, *shape, rng)
        rows["investment"] *= rng.lognormal(-(error**2) / 2, error, len(rows))
        return rows

    @plots.with_warnings
    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "investment",
        periods: int | None = None,
        others: Sequence[int] = (),
    ) -> Axes:
        """Plot a firm's policy over its own rung and one rival's, or the industry's distribution.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Plain axes get a map of colours in place of a surface.
        kind : str, default "investment"
            A label of `at`, or "distribution" for that of the two leading firms' rungs.
        periods : int, optional
            For a distribution: after this many periods, rather than in the long run.
        others : sequence of int, optional
            The rungs of further rivals. By default their slots are empty.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if kind == "distribution":
            return super().plot(ax, kind=kind, periods=periods)
        levels = [range(1, self.game.rungs + 1), range(self.game.rungs + 1)][: self.game.firms]
        pairs = pd.MultiIndex.from_product(
            levels, names=["own rung", "rival's rung"][: len(levels)]
        )
        table = self._of_firms(np.array([self._rungs((*pair, *others)) for pair in pairs]))
        check_choice("kind", kind, (*table.columns, "distribution"))
        title = "Chance of staying" if kind == "stays" else kind.capitalize()
        return plot_by_state(table[kind].set_axis(pairs).rename(title), ax)

    @property
    def _space(self) -> LadderStates:
        return self.game._space

    def _rungs(self, given: Sequence[Any]) -> Indices:
        game = self.game
        is_valid = np.ndim(given) == 1 and all(x in range(game.rungs + 1) for x in given)
        if not (is_valid and len(given) <= game.firms):
            raise SpecificationError(
                f"A state is up to {game.firms} rungs from 0 to {game.rungs}, not {given!r}."
            )
        return np.pad(np.array(given, dtype=int), (0, game.firms - len(given)))

    def _of_firms(self, rungs: Indices) -> pd.DataFrame:
        """Describe the first firm of each row."""
        game = self.game
        own = game._rows(self.x.copy()).reshape(3, -1)[:, self._space.position(rungs)]
        columns = dict(zip(("value", "investment", "stays"), own, strict=True))
        cell = rank(rungs, self._space.levels), (rungs < rungs[:, :1]).sum(axis=1)
        for name, part in zip(("profit", "price", "share"), game._static, strict=False):
            if part is not None:
                paid = game.fixed_cost * (name == "profit")
                columns[name] = np.where(rungs[:, 0] > 0, part[cell] - paid, np.nan)
        return pd.DataFrame(columns)

    def _start(self, start: Any) -> Array:
        is_state = isinstance(start, tuple | list)
        if isinstance(start, int | np.integer) and start:
            raise SpecificationError(f"start must be a tuple of rungs, such as ({start},).")
        return super()._start(
            int(rank(self._rungs(start), self._space.levels)) if is_state else start
        )
