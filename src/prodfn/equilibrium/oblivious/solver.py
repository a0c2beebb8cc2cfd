"""The solver of oblivious equilibria."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import scipy

from prodfn.core.arguments import check_number
from prodfn.core.errors import NoEquilibriumError, SpecificationError, warn
from prodfn.core.jit import uninterrupted
from prodfn.core.types import Array
from prodfn.equilibrium.kernels import BandLU, resolvent, substitute
from prodfn.equilibrium.oblivious.industry import Industry, Policy, check_industry, compressed
from prodfn.equilibrium.oblivious.results import ObliviousEquilibrium

# At a bad guess nobody exits, and firms pile up without end. This much forced exit keeps the
# numbers finite, and changes nothing where firms do exit.
LEAK = 1e-12
TOLERANCE = 1e-9
_LEAST_EXIT_RATE = 1e-7
_ENDLESS = 1e12
_ROUGH = 1e-5
_RESTARTS, _PATIENCE = 12, 3
# Each attempt takes this many damped steps, of this size, before it turns to Newton's method.
_ATTEMPTS = ((2, 0.5), (8, 0.3), (30, 0.1))


@dataclass(frozen=True, eq=False)
class Trial:
    """What firms do at a guess of the aggregates, and how far that is from bearing it out.

    `point` holds log crowding and then the spillovers. `cohort` counts the firms in each state
    that one entrant a period would lead to. `tolerance` is that of the Bellman equation.
    """

    point: Array
    values: Array
    policy: Policy
    cohort: Array
    entry_value: float
    errors: Array
    units: Array
    tolerance: float

    @cached_property
    def distance(self) -> float:
        """The largest error, in its unit."""
        largest = float(np.abs(self.errors / self.units).max())
        return np.inf if np.isnan(largest) else largest


class System:
    """Evaluates guesses, and carries each one's values on to the next."""

    def __init__(self, industry: Industry, entry_rate: float | None, values: Array) -> None:
        self.industry, self.entry_rate, self.values = industry, entry_rate, values
        self.weights, self.entrants = industry.weights(), np.asarray(industry.entrants, dtype=float)
        self._largest = 0.0
        self._factors: BandLU | None = None

    @uninterrupted
    def firm_problem(self, crowding: float, spillovers: Array, tolerance: float) -> Policy:
        """Solve the Bellman equation by policy iteration, and keep the values.

        The last policy's factors serve for as long as the error falls fast.
        """
        industry, size = self.industry, np.inf
        profits = industry.profits(crowding)
        for _ in range(200):
            policy = industry.choose(self.values, spillovers)
            errors = profits + policy.values - self.values
            before, size = size, np.abs(errors).max()
            if not size > tolerance * np.abs(self.values).max():
                break
            if self._factors is None or size > 0.05 * before:
                self._factors = _resolvent(policy, industry.discount, False)
            step = substitute(self._factors, errors.ravel())
            self.values = self.values + step.reshape(errors.shape)
        return policy

    def entry_value(self) -> float:
        """Return what entry is worth at the latest values. See :eq:`industry-equilibrium`."""
        return float(self.industry.discount * np.vdot(self.entrants, self.values))

    @uninterrupted
    def __call__(self, point: Array, tolerance: float) -> Trial:
        """Evaluate a guess. Its first error is positive where crowding must rise."""
        crowding, spillovers = np.exp(point[0]), np.maximum(point[1:], 0)
        policy = self.firm_problem(crowding, spillovers, tolerance)
        cohort = substitute(_resolvent(policy, 1 - LEAK, True), self.entrants.flatten())
        cohort, value = np.maximum(cohort, 0).reshape(self.entrants.shape), self.entry_value()
        if self.entry_rate is None:
            excess = value / self.industry.entry_cost
        else:
            excess = self.entry_rate * np.vdot(cohort, self.weights) / crowding
        errors = np.append(np.log(excess), self.industry.spillovers(cohort, policy) - point[1:])
        # Spillovers that die out must not be measured against themselves alone.
        largest = np.abs([point[1:], point[1:] + errors[1:]]).max(initial=0)
        self._largest = max(self._largest, largest)
        units = np.append(1.0, np.full(len(spillovers), max(largest, 1e-3 * self._largest) or 1.0))
        return Trial(point, self.values, policy, cohort, value, errors, units, tolerance)


def _resolvent(policy: Policy, weight: float, transposed: bool) -> BandLU:
    moves = compressed(policy.transition)
    return resolvent(moves.indptr, moves.indices, moves.data, weight, transposed)


class _End(NamedTuple):
    """Where an attempt stopped, with the errors' slopes if that is a solution."""

    trial: Trial
    slopes: Array | None


def oblivious_equilibrium(
    industry: Industry,
    *,
    entry_rate: float | None = None,
    initial: ObliviousEquilibrium | None = None,
) -> Any:
    """Find a stationary equilibrium in which firms respond to the long-run average industry.

    Parameters
    ----------
    industry : Industry
        The industry, at its parameters.
    entry_rate : float, optional
        Fix the mean number of entrants a period, and infer the entry cost. By default entry is
        free, at the industry's `entry_cost`.
    initial : ObliviousEquilibrium, optional
        An equilibrium of a similar industry, which makes the solver several times faster.

    Returns
    -------
    ObliviousEquilibrium
        With ``converged=False`` and a warning, if the search fails.

    Raises
    ------
    NoEquilibriumError
        If nobody exits, if entry never pays, or if it pays without limit.

    References
    ----------
    Weintraub, Benkard and Van Roy (2008); Xu (2008).

    Examples
    --------
    >>> from prodfn.equilibrium import RDIndustry, oblivious_equilibrium
    >>> oblivious_equilibrium(RDIndustry.electric_motors(), entry_rate=70)
    <Oblivious equilibrium: 440.9 firms, 70.00 entrants a period>
    """
    check_industry(industry)
    entry_rate = None if entry_rate is None else check_number("entry_rate", entry_rate, 0)
    if initial is not None and (
        not isinstance(initial, ObliviousEquilibrium)
        or initial.values.shape != np.shape(industry.entrants)
    ):
        raise SpecificationError("initial must be an oblivious equilibrium on the same states.")
    found = solve(industry, entry_rate, initial)
    warn(*found.warnings)
    return found


def solve(
    industry: Industry,
    entry_rate: float | None,
    initial: ObliviousEquilibrium | None,
    goal: float = TOLERANCE,
    attempts: int | None = None,
) -> Any:
    """Solve on checked arguments until the residual is below `goal`, without a warning."""
    with np.errstate(all="ignore"):
        trial, slopes = _search(industry, entry_rate, initial, goal, attempts)
    crowding, residual = float(np.exp(trial.point[0])), trial.distance
    rate = entry_rate or crowding / float(np.vdot(trial.cohort, industry.weights()))
    if trial.cohort.sum() > 1 / _LEAST_EXIT_RATE and (residual < goal or entry_rate is None):
        raise _nobody_exits("At the profits that just repay entry")
    return industry.equilibrium(
        converged=bool(residual < goal),
        residual=residual,
        entry_rate=rate,
        entry_cost=industry.entry_cost if entry_rate is None else trial.entry_value,
        crowding=crowding,
        _spillovers=np.maximum(trial.point[1:], 0),
        _values=trial.values,
        _firms=rate * trial.cohort,
        _slopes=slopes,
        _has_free_entry=entry_rate is None,
    )


def _search(
    industry: Industry,
    entry_rate: float | None,
    initial: ObliviousEquilibrium | None,
    goal: float,
    attempts: int | None = None,
) -> _End:
    """Return the first attempt that reaches the goal, or else the closest."""
    ends: list[_End] = []
    warm = _warm_attempts(industry, entry_rate, initial, goal)
    for end in islice(chain(warm, _cold_attempts(industry, entry_rate, goal)), attempts):
        ends.append(end)
        if end.trial.distance < goal:
            break
    return _closest(ends)


def _warm_attempts(
    industry: Industry, entry_rate: float | None, initial: ObliviousEquilibrium | None, goal: float
) -> Iterator[_End]:
    if initial is not None:
        system = System(industry, entry_rate, initial.values)
        start = system(np.append(np.log(initial.crowding), initial.spillovers), _ROUGH)
        slopes = initial._slopes if initial._has_free_entry == (entry_rate is None) else None
        yield _broyden(system, start, slopes, goal)


def _cold_attempts(industry: Industry, entry_rate: float | None, goal: float) -> Iterator[_End]:
    system = System(industry, entry_rate, np.zeros(np.shape(industry.entrants)))
    trial, smoother, ends = _first_trial(system), industry.smoothed(), list[_End]()

    def attempt(start: Trial) -> _End:
        ends.append(_broyden(system, start, None, goal))
        return ends[-1]

    for steps, size in _ATTEMPTS:
        for _ in range(steps):
            trial = _clear_entry(system, trial.point + np.append(0, size * trial.errors[1:]), 0.1)
        yield attempt(trial)
        if smoother is not None:
            yield attempt(system(_search(smoother, entry_rate, None, goal).trial.point, _ROUGH))
            smoother = None
    # Next to a fold the errors have a false minimum, and the solution lies a little way off.
    for shift in np.random.default_rng(0).normal(size=(_RESTARTS, len(trial.point))):
        best = _closest(ends).trial
        yield attempt(system(best.point + 0.05 * best.units * shift, _ROUGH))


def _closest(ends: list[_End]) -> _End:
    return min(ends, key=lambda end: end.trial.distance)


def _first_trial(system: System) -> Trial:
    """Rule out the industries without an equilibrium, and clear entry without spillovers."""
    industry, alone = system.industry, np.vdot(system.entrants, system.weights)
    spillovers = industry.spillovers(system.entrants, None)
    packed = system(np.append(np.log(alone * _ENDLESS), spillovers), _ROUGH)
    if packed.errors[0] > 0 and system.entry_rate is None:
        raise NoEquilibriumError(
            f"Entry always pays, so it has no limit: even without profits, an entrant is worth "
            f"{packed.entry_value:,.6g}, and the entry cost is {industry.entry_cost:,.6g}. Raise "
            "the entry cost or lower the scrap value, or fix entry_rate."
        )
    if packed.errors[0] > 0:
        raise _nobody_exits("Even without profits")
    return _clear_entry(system, np.append(np.log(alone * 500), spillovers), 1.0)


def _clear_entry(system: System, point: Array, step: float) -> Trial:
    """Solve roughly for crowding, at the point's spillovers."""
    errors: dict[float, float] = {}

    def error(log_crowding: float) -> float:
        if log_crowding not in errors and system.entry_rate is None:
            system.firm_problem(np.exp(log_crowding), np.maximum(point[1:], 0), _ROUGH)
            errors[log_crowding] = np.log(
                max(system.entry_value() / system.industry.entry_cost, 1e-9)
            )
        elif log_crowding not in errors:
            errors[log_crowding] = system(np.append(log_crowding, point[1:]), _ROUGH).errors[0]
        return errors[log_crowding]

    near = far = point[0]
    step *= np.sign(error(near))
    while error(far) * step > 0:
        near, far, step = far, far + step, 2 * step
        if abs(step) > 200:
            raise _never_pays(system.industry)
    if not np.isfinite(error(near) + error(far)):
        raise SpecificationError("The industry's values are not finite. Check its parameters.")
    root = scipy.optimize.brentq(error, near, far, xtol=0.01) if near != far else near
    return system(np.append(root, point[1:]), _ROUGH)


def _broyden(system: System, trial: Trial, slopes: Array | None, goal: float) -> _End:
    """Take quasi-Newton steps, with fresh differences and a line search when one fails."""
    for _ in range(12):
        units, is_fresh = trial.units, slopes is None
        if slopes is None:
            trial, steps = system(trial.point, 1e-9), np.diag(1e-4 * units)
            slopes = np.array(
                [system(trial.point + s, 1e-9).errors - trial.errors for s in steps]
            ).T
            slopes /= steps.diagonal()
        moved, patience = False, _PATIENCE
        while trial.distance >= goal and np.isfinite(slopes).all():
            scaled = slopes * units / units[:, None]
            step = -units * np.linalg.lstsq(scaled, trial.errors / units, rcond=1e-12)[0]
            step /= max(1.0, np.abs(step / units).max() / 0.5)
            # Far from the solution, the firm's problem need not be solved to the last digit.
            tolerance = min(max(1e-4 * trial.distance, 1e-3 * goal), _ROUGH)
            merit = np.linalg.norm(trial.errors / units)
            for share in 0.4 ** np.arange(8 if is_fresh else 1):
                new = system(trial.point + share * step, tolerance)
                if is_better := np.linalg.norm(new.errors / units) < (1 - 0.1 * share) * merit:
                    break
            # A failed step also tells of the slopes, for far less than fresh differences cost.
            patience -= not is_better
            if not is_better and (is_fresh or patience < 0):
                break
            change, direction = share * step, step / units**2
            surprise = new.errors - trial.errors - slopes @ change
            slopes = slopes + np.outer(surprise, direction) / (direction @ change)
            if is_better:
                trial, moved, is_fresh = new, True, False
        if trial.distance < goal and trial.tolerance > 0.1 * goal:
            trial = system(trial.point, 1e-3 * goal)
        if trial.distance < goal:
            return _End(trial, slopes)
        if is_fresh and not moved:
            break
        slopes = None
    return _End(trial, None)


def _nobody_exits(when: str) -> NoEquilibriumError:
    return NoEquilibriumError(
        f"Nobody exits, so the industry has no stationary state with entry. {when}, established "
        "firms always prefer staying to any scrap value. Raise the scrap value, or lower the entry "
        "cost."
    )


def _never_pays(industry: Industry) -> NoEquilibriumError:
    return NoEquilibriumError(
        f"Entry never pays: the market cannot repay an entry cost of {industry.entry_cost:,.6g} "
        "however few firms there are. Lower it, or enlarge the market."
    )
