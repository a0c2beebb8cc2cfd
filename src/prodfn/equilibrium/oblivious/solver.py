"""The solver of oblivious equilibria."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import scipy

from prodfn.core.arguments import check_number
from prodfn.core.errors import NoEquilibriumError, SpecificationError, warn
from prodfn.core.types import Array
from prodfn.equilibrium.oblivious.industry import Industry, check_industry
from prodfn.equilibrium.oblivious.results import ObliviousEquilibrium
from prodfn.equilibrium.oblivious.system import System, Trial

TOLERANCE = 1e-9
_LEAST_EXIT_RATE = 1e-7
_ENDLESS = 1e12
_ROUGH = 1e-5
_RESTARTS, _PATIENCE = 12, 3
# Each attempt takes this many damped steps, of this size, before it turns to Newton's method.
_ATTEMPTS = ((2, 0.5), (8, 0.3), (30, 0.1))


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
