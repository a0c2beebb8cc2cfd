"""Simulated panels of the ladder game's firms."""

from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array
from prodfn.equilibrium.anonymous import rank
from prodfn.equilibrium.ladder.primitives import LadderPrimitives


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
