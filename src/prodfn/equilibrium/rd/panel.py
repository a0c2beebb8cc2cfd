"""What firms do in an equilibrium of the R&D industry, and panels of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from prodfn.core.arguments import MOST_PERIODS, check_integer
from prodfn.core.errors import DataError, SpecificationError
from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.oblivious.equations import LongRun
from prodfn.equilibrium.rd import kernels
from prodfn.equilibrium.rd.technology import RDTechnology


class Decisions(NamedTuple):
    """The chance that a firm stays, and what it then does.

    All but `survival` are indexed [firm, option], and a firm takes its two options with these
    `odds`. `wanted` is the R&D input where positive. `steps` holds the chances of going a rung
    down, staying and going up, before the ends of the ladder stop the move.
    """

    survival: Array
    odds: Array
    investment: Array
    next_capital: Array
    wanted: Array
    steps: Array


def decide(
    equilibrium: LongRun[RDTechnology], levels: Indices, capitals: Array, cell: float = 0.0
) -> Decisions:
    """Solve equations 8 to 12 for firms that each stand for a `cell` of log capital.

    A single firm, with a cell of zero, takes its first option.
    """
    industry, values = equilibrium.industry, equilibrium.values
    free, setback = industry.spillover * equilibrium.spillovers, industry.setback
    worth = kernels.research(
        values, industry.capital, free, setback, industry.discount, industry.rd_cost
    )[1]
    chosen = industry._between(worth, levels, capitals, cell)
    rises = np.diff(values, axis=0, prepend=values[:1], append=values[-1:])
    gains = industry.discount * ((1 - setback) * rises[1:] + setback * rises[:-1])
    gain = np.einsum("fos,fos->fo", gains[levels[:, None, None], chosen.targets], chosen.shares)
    later, free = (
        (1 - industry.depreciation) * capitals[:, None] + chosen.investment,
        free[levels, None],
    )
    wanted = np.sqrt(np.maximum(gain, 0) * later / industry.rd_cost) - later - free
    total = np.maximum(wanted, 0) + free
    success = total / (total + later)
    down, up = setback * (1 - success), (1 - setback) * success
    survival = np.clip(chosen.payoffs / industry.max_scrap, 0, 1)
    steps = np.stack([down, 1 - down - up, up], axis=-1)
    return Decisions(survival, chosen.odds, chosen.investment, later, wanted, steps)


def nearest(grid: Array, values: Array) -> Indices:
    """Return the position of the grid point nearest to each value."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, values)


class Moves(NamedTuple):
    """The moves that a firm can make: flattened states before and after, and spending on R&D."""

    origins: Indices
    ends: Indices
    spending: Array


def follow_cohort(
    equilibrium: LongRun[RDTechnology], first: Indices, draws: Array
) -> tuple[Moves, Indices]:
    """Return the possible moves, and which one each firm takes; -1 from its exit on.

    The moves taken are indexed [firm, period], like the uniform draws.
    """
    industry, actions = equilibrium.industry, equilibrium._policy.actions
    free = industry.spillover * equilibrium.spillovers
    chances, ends, starts = kernels.moves(actions, industry.capital, free, industry.setback)
    origins = np.repeat(np.arange(industry.entrants.size), np.diff(starts))
    effort = actions.effort[origins // len(industry.capital), ends % len(industry.capital)]
    taken = kernels.histories(actions, chances, ends, first, draws)
    return Moves(origins, ends, industry.rd_cost * effort), taken


def simulate_panel(
    equilibrium: LongRun[RDTechnology],
    periods: int,
    start: int | pd.DataFrame | None,
    entry: bool,
    demand: Sequence[float] | None,
    shock_sd: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Draw the firms and their histories, and work out what a survey would record."""
    industry, usual = equilibrium.industry, equilibrium.firms.sum()
    demands = np.ones(periods) if demand is None else np.asarray(demand, dtype=float)
    if demands.shape != (periods,) or not (demands > 0).all():
        raise SpecificationError(f"demand must hold {periods} positive numbers, one a period.")
    first = _first_states(equilibrium, start, rng)
    rate = entry * equilibrium.entry_rate * (1 if start is None else len(first) / usual)
    born = np.repeat(np.arange(periods), [len(first), *rng.poisson(rate, periods - 1)])
    check_memory(8.0 * len(born) * periods, f"A panel of {len(born):,} firms", "Use fewer periods.")
    entrants = industry.entrants.ravel() / industry.entrants.sum()
    first = np.append(first, rng.choice(len(entrants), len(born) - len(first), p=entrants))
    draws = rng.random((len(born), periods))
    if industry.continuous_capital:
        levels, sizes = np.divmod(first, len(industry.capital))
        capitals = industry.capital[sizes]
        if isinstance(start, pd.DataFrame):
            capitals[: len(start)] = np.exp(start["capital"].to_numpy(float))
        lives = _lives_between(equilibrium, levels, capitals, draws)
    else:
        lives = _lives_on_grid(equilibrium, first, draws)

    firm, age = np.nonzero((lives.level[:, :-1] >= 0) & (born[:, None] + range(periods) < periods))
    year, level, capital = born[firm] + age, lives.level[firm, age], lives.capital[firm, age]
    columns = _production(industry, equilibrium.crowding, level, capital, demands[year])
    columns["value_added"] += shock_sd * rng.standard_normal(len(firm))
    stays = lives.level[firm, age + 1] >= 0
    columns["rd"] = lives.rd[firm, age] * stays
    columns["investment"] = lives.investment[firm, age] * stays
    columns["exit"] = (~stays).astype(int)
    index = pd.MultiIndex.from_arrays([firm + 1, year + 1], names=["firm", "year"])
    return pd.DataFrame(columns, index)


class _Lives(NamedTuple):
    """Histories indexed [firm, age]. `level` is negative once a firm has left."""

    level: Indices
    capital: Array
    rd: Array
    investment: Array


def _lives_on_grid(equilibrium: LongRun[RDTechnology], first: Indices, draws: Array) -> _Lives:
    industry = equilibrium.industry
    moves, taken = follow_cohort(equilibrium, first, draws)
    states = np.column_stack([first, np.append(moves.ends, -1)[taken]])
    level, size = np.divmod(states, len(industry.capital))
    investment = industry._investment[size[:, :-1], size[:, 1:]]
    return _Lives(level, industry.capital[size], np.append(moves.spending, 0.0)[taken], investment)


def _lives_between(
    equilibrium: LongRun[RDTechnology], levels: Indices, capitals: Array, draws: Array
) -> _Lives:
    industry, shape = equilibrium.industry, (len(draws), draws.shape[1] + 1)
    lives = _Lives(np.full(shape, -1), *np.zeros((3, *shape)))
    lives.level[:, 0], lives.capital[:, 0] = levels, capitals
    for age in range(draws.shape[1]):
        alive = np.flatnonzero(lives.level[:, age] >= 0)
        level = lives.level[alive, age]
        does = decide(equilibrium, level, lives.capital[alive, age])
        limits = does.survival[:, None] * does.steps[:, 0].cumsum(axis=1)
        step = (draws[alive, age, None] >= limits).sum(axis=1)
        later = np.clip(level + step - 1, 0, len(industry.knowledge) - 1)
        lives.level[alive, age + 1] = np.where(step < 3, later, -1)
        lives.capital[alive, age + 1] = does.next_capital[:, 0]
        lives.rd[alive, age] = industry.rd_cost * np.maximum(does.wanted[:, 0], 0)
        lives.investment[alive, age] = does.investment[:, 0]
    return lives


def _first_states(
    equilibrium: LongRun[RDTechnology], start: int | pd.DataFrame | None, rng: np.random.Generator
) -> Indices:
    industry, firms = equilibrium.industry, equilibrium.firms.ravel()
    if not isinstance(start, pd.DataFrame):
        number = (
            rng.poisson(firms.sum())
            if start is None
            else check_integer("start", start, 1, MOST_PERIODS)
        )
        return rng.choice(len(firms), number, p=firms / firms.sum())
    return grid_states(industry, start)


def grid_states(industry: RDTechnology, start: pd.DataFrame) -> Indices:
    """Return the flattened state nearest to each row's logs of `knowledge` and `capital`."""
    values = start.reindex(columns=["knowledge", "capital"]).to_numpy(dtype=float)
    if not (len(values) and np.isfinite(values).all()):
        raise DataError("The firms need finite columns 'knowledge' and 'capital', both in logs.")
    logs = np.log(industry.capital)
    if np.median(values[:, 1]) > logs[-1] + 1:
        raise DataError("Column 'capital' lies far above the grid. It must be in logs.")
    return nearest(industry.knowledge, values[:, 0]) * len(logs) + nearest(logs, values[:, 1])


def _production(
    industry: RDTechnology, crowding: float, level: Indices, sizes: Array, demands: Array
) -> dict[str, Array]:
    """Solve the static equations 1 to 7 at a wage of one. Materials are proportional to output."""
    market, share = industry.market_size * demands, industry.labour_share
    labour_elasticity = industry.labour_weight * industry.returns_to_scale
    knowledge, capital = industry.knowledge[level], np.log(sizes)
    if industry.continuous_capital:
        weights = np.exp(industry._log_weights(level, sizes))
    else:
        weights = industry.weights()[level, np.searchsorted(industry.capital, sizes)]
    revenue = np.log(market * weights / crowding)
    labour = revenue + np.log(share)
    output = (
        knowledge + labour_elasticity * (labour - capital) + industry.returns_to_scale * capital
    )
    # Equation 6, with the index at one in a market of the usual size.
    price_index = (1 - labour_elasticity) * np.log(demands)
    return {
        "value_added": revenue - price_index,
        "labour": labour,
        "labour_share": np.full(len(labour), share),
        "capital": capital,
        "materials": output,
        "industry_output": np.log(market) - price_index,
        "knowledge": knowledge,
    }
