"""The two-step, NPL and EPL estimators, for many bootstrap draws at once.

`counts` says how often each player took each action in each state: [draw, player, action, state].
Each estimator repeats one logit or probit, whose regressors come from the last round's gains.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from prodfn.core.errors import SpecificationError, listing
from prodfn.core.types import Array, Column, Indices, Mask
from prodfn.equilibrium.discrete.best_reply import PolicyValuation, ReplyJacobian, solve_each
from prodfn.equilibrium.discrete.game import DiscreteGame
from prodfn.equilibrium.discrete.tables import (
    ChoiceProbabilities,
    Table,
    TransitionRules,
    same_layout,
    with_first_action,
)
from prodfn.equilibrium.discrete.tabulation import Grid, tables_of

# A solve that is suddenly slow means that a round overshot, and giving up gets that round halved.
# After this many, it is the game that is hard.
_HASTY_FAILURES = 3
TOLERANCE, MOST_ROUNDS = 1e-9, 300
# The first estimate of choices trusts a simple model as much as this many observations of a state.
PRIOR_ROWS = 2.0
# EPL halves its steps each time that this many rounds have not settled it.
_PATIENCE = 25
# No scoring step moves a gain by more than this.
_LONGEST_STEP = 8.0
# A round of EPL that loses this much log likelihood is halved, at most this often.
_CLEAR_FALL, _MOST_HALVINGS = 2.0, 5
# After gains this far from an equilibrium, whose likelihood may flatter, it may lose this share.
_NEARLY_SOLVED, _ROUGH_FALL = 0.05, 0.1


class NotLinear(SpecificationError):
    """A parameter enters the game otherwise than by linear payoffs."""


@dataclass(frozen=True, eq=False)
class LinearGame:
    """Each player's payoffs have a column for each parameter, and last one for the rest."""

    rules: TransitionRules
    payoffs: list[Table]

    @classmethod
    def read(
        cls, game_at: Callable[[Array], DiscreteGame], names: list[Column], at: Array, steps: Array
    ) -> Self:
        """Find the columns by moving each parameter from `at`, and check that they add up."""
        base = tables_of(game_at(at))
        moved = [tables_of(game_at(at + step)) for step in np.diag(steps)]
        is_same = (same_layout(base.rules, each.rules, "discount", "chances") for each in moved)
        if bad := [name for name, same in zip(names, is_same, strict=True) if not same]:
            raise NotLinear(
                f"This method estimates only parameters of the payoffs, but {listing(bad)} changes "
                "the discounting, the states or their moves. Use fit(method='ml')."
            )
        shares = np.random.default_rng(0).uniform(0.3, 0.7, len(at))
        trial, payoffs = tables_of(game_at(at + shares * steps)), []
        for i, payoff in enumerate(base.stated[0]):
            slopes = [
                (game.stated[0][i] - payoff) / h for game, h in zip(moved, steps, strict=True)
            ]
            rest = payoff - sum(slope * value for slope, value in zip(slopes, at, strict=True))
            payoffs.append(base.grid.pack([*slopes, rest], "payoff"))
            change = sum(slope * h for slope, h in zip(slopes, shares * steps, strict=True))
            gap = np.abs(trial.stated[0][i] - payoff - change).max()
            if gap > 1e-9 * (1 + np.abs(payoff).max()):
                raise NotLinear(
                    f"The payoffs are not linear in {listing(names, most=12)}, as this method "
                    "needs. Use fit(method='ml')."
                )
        return cls(base.rules, payoffs)

    def of_draws(self, draws: Any) -> Self:
        """Return the game of some draws."""
        return replace(self, rules=self.rules.of_draws(draws))

    def best_replies(self, gains: Array) -> "LinearReplies":
        """Return Ψ at these gains, for any parameters."""
        play = PolicyValuation(self.rules, gains)
        return LinearReplies(self, play, play.flows(self.payoffs))


@dataclass(eq=False)
class Earlier:
    """What the rounds so far have solved in a factored game, and how often they gave up."""

    values: Array | None = None
    step: Array | None = None
    failures: int = 0


@dataclass(frozen=True, eq=False)
class LinearReplies:
    """Ψ and the values at some gains, with a column for each parameter and one for the rest."""

    game: LinearGame
    play: PolicyValuation
    flows: Array

    @cached_property
    def values(self) -> Array:
        """The values of the policies. The shocks belong to the rest."""
        return self.play.values(self.flows, np.eye(self.flows.shape[1])[-1])

    @cached_property
    def gains(self) -> Array:
        """The best replies."""
        return self.play.best_gains(self.flows, self.values)

    def slopes(self, params: Array, near: Array | None = None) -> ReplyJacobian:
        """Return ∂Ψ at parameters indexed [draw, parameter]. Values may start from `near`."""
        play = self.play
        payoffs = [Table(combined(t.values, params)[:, None], t.groups) for t in self.game.payoffs]
        if not play.is_factored:
            return ReplyJacobian(
                play, payoffs, combined(self.gains, params), combined(self.values, params)
            )
        values = play.values(flows := combined(self.flows, params)[:, None], 1.0, near)
        return ReplyJacobian(play, payoffs, play.best_gains(flows, values)[:, 0], values[:, 0])

    def newton_step(self, params: Array, earlier: Earlier) -> Array:
        """Return one Newton step towards the equilibrium, again linear in the parameters.

        A factored game only improves on the solution that the last round left in `earlier`, since
        no round needs more digits than it gains.
        """
        slopes, gains = self.slopes(params, earlier.values), self.play.gains
        if not slopes.is_factored:
            gaps = self.gains.copy()
            gaps[:, -1] -= gains
            step = slopes.solve(gaps)
        else:
            # The last column is the step at these parameters. It shrinks, and so does its error.
            sides = self.play.joined(self.flows)
            sides[:, -1] = with_first_action(slopes.reply - gains)
            is_hasty = earlier.step is not None and earlier.failures < _HASTY_FAILURES
            found = slopes.improved(sides, earlier.step, is_hasty)
            step = found[..., 1:, :].copy()
            step[:, -1] = 2 * step[:, -1] - combined(step, params)
            if np.isfinite(found).all():
                found[:, -1] = 0.0
                earlier.values, earlier.step = slopes.values[:, None], found
            else:
                earlier.failures += 1
        step[:, -1] += gains
        return step


def combined(columns: Array, params: Array) -> Array:
    """Add up columns indexed [draw, column, ...], with the parameters and then one as weights."""
    weights = np.append(params, np.ones((len(params), 1)), axis=1)[:, None]
    return (weights @ columns.reshape(*columns.shape[:2], -1)).reshape(-1, *columns.shape[2:])


class PseudoFit(NamedTuple):
    """Each draw's parameters and gains, and how its rounds ended."""

    params: Array
    gains: Array
    converged: Mask
    rounds: int
    # The last round's regressors, of the draws that took part in it.
    columns: Array


def log_likelihood(choices: ChoiceProbabilities, counts: Array) -> Array:
    """Return each draw's log likelihood of the actions, given the states."""
    return (counts * choices.logs).sum(axis=(1, 2, 3))


def information(choices: ChoiceProbabilities, counts: Array, left: Array, right: Array) -> Array:
    """Return Fisher's information between two sets of columns of changes in the gains."""
    seen = counts.sum(axis=2, keepdims=True)[:, :, :, None]
    by_state = ((seen * choices.slopes)[:, :, :, :, None] * choices.scores[:, :, :, None]).sum(
        axis=2
    )
    weighted = (by_state[:, None] * right[:, :, :, None]).sum(axis=4)
    return _flat(left) @ _flat(weighted).swapaxes(1, 2)


def maximize(
    rules: TransitionRules,
    columns: Array,
    counts: Array,
    params: Array,
    enough: float,
    ridge: float = 0.0,
) -> Array:
    """Fit gains that are linear in the parameters, by scoring, until a step gains only `enough`."""
    slopes, params = columns[:, :-1], params.copy()

    def objective(trial: Array) -> tuple[ChoiceProbabilities, Array]:
        choices = rules.choices(combined(columns, trial))
        return choices, log_likelihood(choices, counts) - ridge * (trial**2).sum(axis=1) / 2

    (choices, value), is_open = objective(params), np.ones(len(params), dtype=bool)
    for _ in range(100):
        on_gains = (counts[:, :, :, None] * choices.scores).sum(axis=2)
        score = _flat(slopes) @ on_gains.reshape(len(params), -1, 1) - ridge * params[..., None]
        curvature = information(choices, counts, slopes, slopes)
        step = solve_each(curvature + ridge * np.eye(params.shape[1]), score)[..., 0]
        step[~is_open] = 0.0
        is_open &= (step * score[..., 0]).sum(axis=1) > enough
        if not is_open.any():
            return params + step
        reach = np.abs(step[:, None] @ _flat(slopes)).max(axis=2)
        step /= np.maximum(reach / _LONGEST_STEP, 1)
        for _ in range(20):
            choices, new = objective(params + step)
            if not (is_worse := is_open & (new < value - 1e-13 * np.abs(value))).any():
                break
            step[is_worse] /= 2
        params, value = params + step, new
    return params


def first_gains(rules: TransitionRules, grid: Grid, counts: Array) -> Array:
    """Estimate choices by their frequencies, shrunk towards a fit that is linear in the state."""
    draws, players, actions, size = counts.shape
    places = (
        np.indices(grid.shape).reshape(-1, size) / np.maximum(np.array(grid.shape) - 1, 1)[:, None]
    )
    terms = np.vstack([np.ones(size), places - 0.5])
    columns = np.einsum("ab,ks->akbs", np.eye(actions - 1), terms).reshape(-1, 1, actions - 1, size)
    columns = np.concatenate([columns, np.zeros_like(columns[:1])])[None]
    gains, start = (
        np.empty((draws, players, actions - 1, size)),
        np.zeros((draws, columns.shape[1] - 1)),
    )
    for i in range(players):
        own = replace(rules, infeasible=rules.infeasible[i : i + 1])
        fitted = maximize(own, columns, counts[:, i : i + 1], start, 1e-10, ridge=0.05)
        gains[:, i] = combined(columns, fitted)[:, 0]
    shares = counts + PRIOR_ROWS * rules.choices(gains).ccps
    return _inverted(rules, shares / shares.sum(axis=2, keepdims=True), gains)


def own_information(choices: ChoiceProbabilities) -> Array:
    """Return one observation's information on a state's gains: [draw, player, state, a, b]."""
    found = np.einsum("dicas,dicbs->disab", choices.slopes, choices.scores)
    # The gain of a barred action moves nothing.
    return found + 1e-12 * np.eye(found.shape[-1])


def _inverted(rules: TransitionRules, shares: Array, gains: Array) -> Array:
    """Return the gains at which actions have these chances (Hotz and Miller 1993)."""
    for _ in range(200):
        choices = rules.choices(gains)
        score = np.einsum("dias,diabs->disb", shares, choices.scores)[..., None]
        step = np.moveaxis(np.linalg.solve(own_information(choices), score)[..., 0], 3, 2)
        gains = gains + step / np.maximum(np.abs(step).max(axis=2, keepdims=True), 1)
        if not np.abs(score).max() > 1e-11:
            break
    return gains


def two_step(replies: LinearReplies, counts: Array) -> PseudoFit:
    """Fit the best replies to a first estimate of the gains."""
    game, columns = replies.game, replies.gains
    start = np.zeros((len(counts), columns.shape[1] - 1))
    params = maximize(game.rules, columns, counts, start, 1e-14)
    # Under separation the likelihood flattens while the parameters run on.
    again = maximize(game.rules, columns, counts, params, np.inf)
    moved = np.abs(combined(columns, again) - combined(columns, params)).max(axis=(1, 2, 3))
    return PseudoFit(params, combined(columns, params), moved < 1e-4, 1, columns)


def regressors(
    method: str, game: LinearGame, params: Array, gains: Array, earlier: Earlier | None = None
) -> Array:
    """Return the next round's gains as columns: best replies for NPL, a Newton step for EPL."""
    replies = game.best_replies(gains)
    return replies.gains if method == "npl" else replies.newton_step(params, earlier or Earlier())


def repeat(
    method: str, game: LinearGame, counts: Array, params: Array, gains: Array, tolerance: float
) -> PseudoFit:
    """Run NPL or EPL until the gains settle, each draw for as long as it needs."""
    params, gains, converged = params.copy(), gains.copy(), np.zeros(len(counts), dtype=bool)
    going, rounds, before = np.arange(len(counts)), 0, np.zeros(len(counts))
    last = params.copy(), gains.copy(), np.full(len(counts), -np.inf)
    earlier = Earlier()
    while len(going) and rounds < MOST_ROUNDS:
        columns = regressors(method, game.of_draws(going), params[going], gains[going], earlier)
        if method == "epl":
            _shorten(game, counts, going, (params, gains), last, columns)
        old = gains[going]
        fitted = maximize(game.rules, columns, counts[going], params[going], 1e-2)
        change = combined(columns, fitted) - old
        share = 1.0 if method == "npl" else 0.5 ** min(rounds // _PATIENCE, 3)
        size = np.abs(change).max(axis=(1, 2, 3))
        # A weakly identified parameter may still be moving when the gains have settled.
        size = np.maximum(size, (np.abs(fitted - params[going]) / (1 + np.abs(fitted))).max(axis=1))
        params[going] += share * (fitted - params[going])
        gains[going] += share * change
        # Changes shrink by a steady ratio, which tells how far there is still to go.
        ratio = np.clip(size / (before[going] + 1e-300), 0.1, 0.99)
        before[going], left = size, size * ratio / (1 - ratio)
        converged[going] = left < tolerance * (1 + np.abs(old).max(axis=(1, 2, 3)))
        going, rounds = going[~converged[going] & (size < 1e6)], rounds + 1
    return PseudoFit(params, gains, converged, rounds, columns)


def _shorten(
    game: LinearGame,
    counts: Array,
    going: Indices,
    now: tuple[Array, Array],
    last: tuple[Array, Array, Array],
    columns: Array,
) -> None:
    """Halve, in place, each last step that has lowered the likelihood or spoilt the Newton step.

    The gains one Newton step on stand in for the equilibrium, so only a clear fall counts. `last`
    holds the parameters and gains before the step, and the least likelihood that may follow them.
    """
    (params, gains), doubtful = now, np.arange(len(going))
    for halvings in range(_MOST_HALVINGS + 1):
        draws = going[doubtful]
        onward = combined(columns[doubtful], params[draws])
        height = log_likelihood(game.rules.choices(onward), counts[draws])
        is_worse = ~(height > last[2][draws]) & (halvings < _MOST_HALVINGS)
        is_rough = np.abs(onward - gains[draws]).max(axis=(1, 2, 3)) > _NEARLY_SOLVED
        floor = height - _CLEAR_FALL - _ROUGH_FALL * is_rough * np.abs(height)
        last[2][draws[~is_worse]] = floor[~is_worse]
        if not len(doubtful := doubtful[is_worse]):
            break
        draws = going[doubtful]
        for new, old in zip(now, last, strict=False):
            new[draws] = (new[draws] + old[draws]) / 2
        columns[doubtful] = regressors("epl", game.of_draws(draws), params[draws], gains[draws])
    last[0][going], last[1][going] = params[going], gains[going]


def _flat(columns: Array) -> Array:
    return columns.reshape(*columns.shape[:2], -1)
