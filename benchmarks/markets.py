"""Entry games on markets that differ: the checks' size and power, coverage, real data and time."""

import warnings
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed

from benchmarks.measure import print_table, reference_data, timed
from prodfn.structural import EntryProblem
from tests.entry_games import CLUBS, THREE, Burgers, burger_problem, entry_problem, shifted_markets

PANELS, QUIET = 200, {"progress": False}
# Types this much closer together bias competition by about three standard errors.
FAINT = 2 / 3
TWO = THREE.replace(fixed_profit=(-1.0, -1.3))
# The game, the types' shifts and numbers of markets, the periods, and the first state.
DESIGNS = {
    "Three firms, in the long run": (THREE, (-0.25, 0.25), (400, 400), 12, "limit"),
    "Two firms, unequal shares": (TWO, (-0.3, 0.3), (700, 300), 10, "limit"),
    "Two firms, all starting small and empty": (TWO, (-0.3, 0.3), (500, 500), 12, (1, 0, 0)),
}


@dataclass(frozen=True)
class TypedBurgers(Burgers):
    """A district of the second type adds `extra` to each store's profit."""

    extra: float = 0.05

    def states(self):
        return {"type": (0, 1), **super().states()}

    def payoff(self, player, state, actions):
        own = list(self.stores(state, actions).values())[player]
        return super().payoff(player, state, actions) + self.extra * state["type"] * own


def trial(design, seed):
    warnings.simplefilter("ignore")
    game, shifts, counts, periods, start = design
    sound, wrong, right = (
        entry_problem(
            shifted_markets(game, np.multiply(shifts, share), counts, seed, periods, start),
            types=types,
        ).fit(**QUIET)
        for share, types in ((0, 1), (FAINT, 1), (1, 2))
    )
    truth = [*np.add(game.fixed_profit, shifts[0]), 0.6, 1.0, 3.0, shifts[1] - shifts[0]]
    covers = (right.table["lower"] < truth) & (truth < right.table["upper"])
    return [
        any("history test" in str(x) for x in sound.warnings),
        bool(sound.warnings),
        (wrong.params["competition"] - 1) / wrong.std_errors["competition"],
        any("types=2" in str(x) for x in wrong.warnings),
        bool(right.warnings),
        covers["competition"],
        *covers,
    ]


def design_row(name, design):
    means = np.mean(Parallel(n_jobs=-1)(delayed(trial)(design, k) for k in range(PANELS)), axis=0)
    cells = [f"{x:.1f}" if k == 2 else f"{x:.1%}" for k, x in enumerate(means[:6])]
    return name, *cells, f"{means[6:].min():.1%} to {means[6:].max():.1%}"


def real_row(name, problem, rival):
    seconds, fit = timed(lambda: problem.fit(**QUIET), 1)
    shares = " and ".join(f"{x:.2f}" for x in getattr(fit, "type_shares", [1]))
    estimate = f"{fit.params[rival]:.4f} ({fit.std_errors[rival]:.4f})"
    history = f"{fit.history_test.statistic:.1f}" if fit.history_test else "none"
    cells = f"{fit.log_likelihood:.3f}", estimate, shares, history, len(fit.warnings)
    return name, *cells, f"{seconds:.1f} s"


def with_incomes(markets):
    """Give each market an income of its own, close to the one at which it was simulated."""
    data = shifted_markets(TWO, np.linspace(-0.5, 0.5, 50), [markets // 50] * 50)
    return data.assign(income=data["shift"] + 1e-7 * data["industry"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = [f"{PANELS} panels", "No types: history test warns", "Anything warns"]
    header += ["Faint types, ignored: bias of competition, in errors", "History test warns"]
    header += ["Types fitted: anything warns", "Competition covered", "Each parameter covered"]
    print_table(header, (design_row(*each) for each in DESIGNS.items()))
    burgers, clubs = reference_data("uk_burgers"), reference_data("club_stores")
    near = TypedBurgers(0.05, 0.03, -0.04, 0.04, 0.0, 5.2, 6.8)
    real = {
        "Burgers": (burger_problem(burgers, Burgers()), "rival"),
        "Burgers, two types": (burger_problem(burgers, near, ["extra"], hidden="type"), "rival"),
        "Clubs": (EntryProblem(clubs, **CLUBS), "competition"),
        "Clubs, two types": (EntryProblem(clubs, **CLUBS, types=2), "competition"),
    }
    header = [
        "Data",
        "Log likelihood",
        "Loss from a rival",
        "Shares",
        "History z",
        "Warnings",
        "Time",
    ]
    print_table(header, (real_row(name, *each) for name, each in real.items()))
    problems = {
        "3,000 markets, three firms, two types": entry_problem(
            shifted_markets(THREE, (-0.5, 0.5), (1500, 1500)), types=2
        ),
        **{
            f"{n:,} markets, two firms, each its own covariate": entry_problem(
                with_incomes(n), covariates="income"
            )
            for n in (1000, 10_000)
        },
    }
    rows = (
        (name, f"{timed(lambda x=x: x.fit(**QUIET), 1)[0]:.1f} s") for name, x in problems.items()
    )
    print_table(["Fit with errors", "Time"], rows)
