"""Pseudo-arclength continuation of F(x, λ) = 0.

A point is the vector (x, λ). Each step predicts along a cubic through the last two points, and
corrects with one factorisation of the Jacobian. Lengths are measured in proportion to the point
itself, so a path to very large values takes steps that grow with them.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from prodfn.core.errors import EstimationError
from prodfn.core.types import Array
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.linear import Factors, nearby_root

# A step must converge this fast, turn this little, and land this near its prediction (relative to
# 1 + |x|). Otherwise it may have jumped to another branch.
_SLOWEST_CONTRACTION, _LEAST_COSINE, _LARGEST_MISS = 0.5, 0.95, 0.02
# Steps are sized to use this share of what is allowed.
_STRAIN = 0.25
_ACCURACY = 1e-7
# An error in a tangent spoils the next prediction however short the step, and the path crawls.
_ROUGH_TANGENT, _REFINEMENTS = 3e-2, 8
_FIRST_STEP, _SHORTEST_STEP, _LONG_STEP = 1e-3, 1e-9, 0.05
# Only a path so straight that a step uses this share may take longer ones, up to the second number.
_STRAIGHT, _LONGEST_STEP = 0.01, 0.5
_DIFFERENCE, _SHORT_DIFFERENCE = 3e-5, 1e-6
# A path has stalled if this many tries take it less far than this.
_STALLED_TRIES, _STALLED_DISTANCE = 100, 2e-3
# A step this short that flips the orientation has crossed a branch point.
_FORK_STEP = 1e-6
# So has a longer one, if the cubic across it solves the equations this well.
_FORK_RESIDUAL = 1e-12
# Folds are located only so well.
_SAME_FOLD = 1e-5
# A step this short that fails may have met a kink. Differences blur one that is any nearer.
_KINK_STEP, _KINK_COSINE = 2e-4, 0.99
# The leaps past a kink, and off a branch point.
_KINK_LEAP, _FORK_LEAP = 4e-4, 3e-3


class Metric(NamedTuple):
    """The weights of x and of λ in lengths near one place."""

    on_x: float
    on_value: float

    def dot(self, first: Array, second: Array) -> float:
        """Return an inner product."""
        return float(
            self.on_x * (first[:-1] @ second[:-1]) + self.on_value * first[-1] * second[-1]
        )

    def norm(self, vector: Array) -> float:
        """Return a length."""
        return self.dot(vector, vector) ** 0.5

    def unit(self, vector: Array) -> Array:
        """Scale a vector to a length of one."""
        return vector / self.norm(vector)

    def cosine(self, first: Array, second: Array) -> float:
        """Return the cosine of the angle between two vectors."""
        return self.dot(first, second) / (self.norm(first) * self.norm(second))


@dataclass(frozen=True, eq=False)
class Point:
    """A point (x, λ) on a path, and the path's unit tangent there."""

    place: Array
    tangent: Array
    is_fold: bool = False

    @property
    def value(self) -> float:
        """The parameter λ."""
        return float(self.place[-1])


@dataclass(frozen=True, eq=False)
class _Landing:
    point: Point
    # det(∂F/∂x) times the direction of λ, which keeps its sign along a branch; 0 if unknown.
    orientation: float
    # The miss and the contraction, as shares of what is allowed.
    strain: float


@dataclass(frozen=True, eq=False)
class _Shifted:
    """A game's equations, with a constant added to each."""

    game: Game
    shift: Array

    def residual(self, x: Array) -> Array:
        return self.game.residual(x) + self.shift

    def factorize(self, x: Array) -> Factors:
        return self.game.factorize(x)


class Continuation:
    """Follows the equilibria of a game in one parameter. `scale` is the length of its range.

    Two branches may pass so close that rounding decides how they join. Adding a small fixed
    `shift` to the equations sets them clearly apart.
    """

    def __init__(self, game: Game, parameter: str, scale: float, shift: float = 0.0) -> None:
        self.game, self.parameter = game.smoothed(), parameter
        self.low, self.high = game.closed_range(parameter)
        self.scale, self.shift = scale, shift
        self._shift = shift * np.random.default_rng(0).uniform(-1, 1, len(game.initial_guess()))

    def metric(self, place: Array) -> Metric:
        """Measure x against its own size there, and λ against its own or its range."""
        return Metric(
            1 / ((len(place) - 1) * size_of(place[:-1]) ** 2), self._unit(place[-1]) ** -2
        )

    def game_at(self, value: float) -> Game:
        """Return the smooth game at a value of the parameter."""
        return self.game._at(self.parameter, value)

    def first_point(self, x: Array, value: float, direction: float) -> Point:
        """Start a path at an equilibrium, with λ moving in the given direction."""
        smooth = nearby_root(self._equations(value), x)
        heading = np.append(np.zeros(len(x)), direction)
        landing = smooth is not None and self._correct(np.append(smooth, value), heading, True)
        if not landing:
            raise EstimationError(
                f"The Jacobian is singular at {self.parameter} = {value:g}, so no path starts "
                "there. Start at another value."
            )
        return landing.point

    def follow(self, first: Point, low: float, high: float) -> Iterator[Point]:
        """Yield points and located folds until λ reaches `low` or `high`, or steps vanish."""
        earlier, point, length, orientation = None, first, _FIRST_STEP, 0.0
        advances = deque([np.inf], maxlen=_STALLED_TRIES)
        while length > _SHORTEST_STEP and sum(advances) > _STALLED_DISTANCE:
            advances.append(0.0)
            guess, heading = self._predict(earlier, point, length)
            is_last = not low < guess[-1] < high
            if is_last:
                end = min(max(guess[-1], low), high)
                share = (end - point.value) / (guess[-1] - point.value)
                guess, heading = self._predict(earlier, point, length * share)
                guess[-1] = end
            landing = self._correct(guess, heading, is_last)
            if landing is None or not self._is_safe(point, landing, low, high):
                past = (
                    self._past_kink(point, low, high)
                    if _KINK_STEP / 2 < length <= _KINK_STEP
                    else None
                )
                length /= 2
                if past is not None:
                    if past.tangent[-1] * point.tangent[-1] < 0:
                        yield Point(point.place, point.tangent, is_fold=True)
                    earlier, point, length, orientation = None, past, _FIRST_STEP, 0.0
                    advances[-1] = _KINK_LEAP
                    yield point
                continue
            # The orientation flips at a jump, which a shorter step avoids, or at a branch point.
            if landing.orientation * orientation < 0 and length > _FORK_STEP:
                if not (around := self._around_fork(point, landing.point)):
                    length /= 4
                    continue
                yield from around
            if point.tangent[-1] * landing.point.tangent[-1] < 0:
                yield self._fold(point, landing.point)
            earlier, point, orientation = point, landing.point, landing.orientation
            advances[-1] = length
            yield point
            if is_last:
                return
            length = self._next_length(length, landing)

    def _next_length(self, length: float, landing: _Landing) -> float:
        """Size a step by the last one's strain, which grows as the fourth power of its length."""
        room = (landing.strain + 1e-9) ** -0.25
        growth = min(max(room * _STRAIN**0.25, 0.6), 1.7)
        longest = min(max(length * room * _STRAIGHT**0.25, _LONG_STEP), _LONGEST_STEP)
        # However straight, a path takes twenty steps to cross the parameter's range.
        in_value = _LONG_STEP * self.scale / (abs(landing.point.tangent[-1]) + 1e-300)
        return min(length * growth, longest, in_value)

    def forks(self, first: Point, second: Point, x_scale: float) -> bool:
        """Tell whether a branch point lies between two neighbouring points.

        A saved path may have measured all its steps against `x_scale` and the range.
        """
        fixed = Metric(1 / (len(self._shift) * x_scale**2), self.scale**-2)
        step = second.place - first.place
        is_short = min(self._distance(first, second), fixed.norm(step)) < 2 * _FORK_STEP
        return is_short and self._orientation(first) * self._orientation(second) < 0

    def repeats(self, fold: Point, earlier: list[Point]) -> bool:
        """Tell whether the path has turned here before, in the same direction."""
        return any(
            abs(fold.value - each.value) < _ACCURACY * self._unit(fold.value)
            and _relative(fold.place - each.place, fold.place) < _SAME_FOLD
            and self.metric(fold.place).cosine(fold.tangent, each.tangent) > _LEAST_COSINE
            for each in earlier
        )

    def beside(self, fork: Point) -> list[Array]:
        """Return places on the other path through a branch point, one to each side."""
        solve = self._equations(fork.value).factorize(fork.place[:-1]).solve
        null = np.append(solve(solve(np.random.default_rng(0).normal(size=len(self._shift)))), 0)
        # The null vectors of [∂F/∂x ∂F/∂λ] span both paths. Leave across this one.
        metric = self.metric(fork.place)
        along = metric.unit(fork.tangent)
        null = metric.unit(null - along * metric.dot(null, along))
        ends = (
            self._correct(fork.place + side * _FORK_LEAP * null, side * null) for side in (1, -1)
        )
        return [end.point.place for end in ends if end is not None]

    def _around_fork(self, first: Point, second: Point) -> list[Point]:
        """Return points just before and after a branch point; none if the step may be a jump.

        They are interpolated. So near a branch point, rounding would steer a corrector.
        """
        at = partial(self._on_cubic, first, second)
        x, value = np.split(at(0.5).place, [-1])
        turns = first.tangent[-1] * second.tangent[-1] < 0
        if turns or not _relative(self._equations(value[0]).residual(x), x) < _FORK_RESIDUAL:
            return []
        before, after, orientation = 0.0, 1.0, self._orientation(first)
        while (after - before) * self._distance(first, second) > _FORK_STEP:
            middle = (before + after) / 2
            is_before = self._orientation(at(middle)) == orientation
            before, after = (middle, after) if is_before else (before, middle)
        return [at(share) for share in (before, after) if 0 < share < 1]

    def _orientation(self, point: Point) -> float:
        sign = self._equations(point.value).factorize(point.place[:-1]).sign
        return sign * np.sign(point.tangent[-1])

    def _past_kink(self, point: Point, low: float, high: float) -> Point | None:
        """Leap along the tangent that the equations have on the far side of a kink."""
        near, far = (point.place + side * _KINK_LEAP * point.tangent for side in (-1, 1))
        if not (self.game._may_have_kinks and low <= near[-1] <= high and low <= far[-1] <= high):
            return None
        with np.errstate(all="ignore"):
            game, metric = self._equations(far[-1]), self.metric(point.place)
            factors = game.factorize(far[:-1])
            along = self._along(far, game.residual(far[:-1]), factors)
            direction = self._orientation(Point(near, point.tangent)) * factors.sign
            heading = (direction or np.sign(point.tangent[-1])) * metric.unit(along)
        if not abs(metric.dot(heading, point.tangent)) < _KINK_COSINE:
            return None
        landing = self._correct(point.place + 2 * _KINK_LEAP * heading, heading)
        if landing is None or metric.cosine(heading, landing.point.tangent) < _KINK_COSINE:
            return None
        return landing.point if low < landing.point.value < high else None

    def _along(self, place: Array, residual: Array, factors: Factors) -> Array:
        """Return (dx/dλ, 1)."""
        step = _SHORT_DIFFERENCE * self._unit(place[-1])
        step *= 1 if place[-1] + step <= self.high else -1
        on_value = (self._equations(place[-1] + step).residual(place[:-1]) - residual) / step
        return np.append(-factors.solve(on_value), 1.0)

    def crossing(self, first: Point, second: Point, value: float) -> Array | None:
        """Return the smooth game's x at a value of λ between two neighbouring points."""
        for point in (first, second):
            if point.value == value:
                return nearby_root(self._equations(value), point.place[:-1])

        def place(share: float, corrected: bool) -> Array:
            if share in (0, 1):
                return (second if share else first).place
            if corrected:
                return self._between(first, second, share).place
            return self._cubic(first, second, share)[0]

        # Next to a fold, Newton's method at a fixed λ could slip to the other side of it.
        for corrected in (first.is_fold or second.is_fold, True):
            share = scipy.optimize.brentq(
                lambda s, c=corrected: place(s, c)[-1] - value, 0, 1, xtol=1e-8
            )
            guess = place(share, corrected)[:-1]
            x = nearby_root(self._equations(value), guess)
            if x is not None and _relative(x - guess, guess) < _LARGEST_MISS:
                return x
        return None

    def _equations(self, value: float) -> _Shifted:
        return _Shifted(self.game_at(value), self._shift)

    def _unit(self, value: float) -> float:
        return min(self.scale, 1 + abs(value))

    def _distance(self, first: Point, second: Point) -> float:
        return self.metric(second.place).norm(second.place - first.place)

    def _cubic(self, first: Point, second: Point, share: float) -> tuple[Array, Array]:
        """Return the place and the heading on the Hermite cubic through two points."""
        chord, s, metric = second.place - first.place, share, self.metric(second.place)
        length, ends = metric.norm(chord), [metric.unit(each.tangent) for each in (first, second)]
        weights = [
            [s * s * (3 - 2 * s), length * s * (1 - s) ** 2, length * s * s * (s - 1)],
            [6 * s * (1 - s) / length, (1 - s) * (1 - 3 * s), s * (3 * s - 2)],
        ]
        shift, heading = np.array(weights) @ np.array([chord, *ends])
        return first.place + shift, heading

    def _predict(self, earlier: Point | None, point: Point, length: float) -> tuple[Array, Array]:
        if earlier is None:
            return point.place + length * point.tangent, point.tangent
        return self._cubic(earlier, point, 1 + length / self._distance(earlier, point))

    def _correct(self, guess: Array, heading: Array, hold_value: bool = False) -> _Landing | None:
        """Return to the path across the heading, or at a fixed λ, by the chord method."""
        if not self.low <= guess[-1] <= self.high:
            return None
        with np.errstate(all="ignore"):
            game, place = self._equations(guess[-1]), guess.copy()
            factors, residual = game.factorize(place[:-1]), game.residual(place[:-1])
            along = self._along(place, residual, factors)
            metric = self.metric(place)
            across = heading * (0.0 if hold_value else metric.on_x)
            across[-1] = heading[-1] * metric.on_value

            def step(errors: Array) -> Array:
                move = np.append(-factors.solve(errors), 0.0)
                return move - along * (across @ move / (across @ along))

            size, contraction = np.inf, 0.0
            for _ in range(20):
                move = step(residual)
                before, size = size, _relative(move, place)
                contraction = max(contraction, size / before if size > _ACCURACY else 0.0)
                place += move
                valid = self.low <= place[-1] <= self.high
                if not (size < _LARGEST_MISS and contraction < _SLOWEST_CONTRACTION and valid):
                    return None
                if size < _ACCURACY:
                    break
                residual = self._equations(place[-1]).residual(place[:-1])
            else:
                return None
            direction = np.sign(across @ along)
            tangent = direction * metric.unit(along)
            # The factors are those of the guess, so refine the tangent at the point itself.
            for _ in range(_REFINEMENTS):
                tangent += (move := step(self._slope(place, tangent)))
                if not _relative(move, place) > _ROUGH_TANGENT:
                    break
        strain = max(_relative(place - guess, place) / _LARGEST_MISS, 2 * contraction)
        point = Point(place, self.metric(place).unit(tangent))
        return _Landing(point, float(factors.sign * direction), strain)

    def _slope(self, place: Array, direction: Array) -> Array:
        """Differentiate F along a direction; on one side only where λ is at its limit."""
        steps = [
            step if self.low <= place[-1] + step * direction[-1] <= self.high else 0.0
            for step in (_DIFFERENCE, -_DIFFERENCE)
        ]
        ends = [place + step * direction for step in steps]
        ahead, behind = (self._equations(end[-1]).residual(end[:-1]) for end in ends)
        return (ahead - behind) / (steps[0] - steps[1])

    def _is_safe(self, point: Point, landing: _Landing, low: float, high: float) -> bool:
        new, metric = landing.point, self.metric(landing.point.place)
        if not metric.cosine(point.tangent, new.tangent) > _LEAST_COSINE:
            return False
        # Two folds may hide in one step. Then dλ/ds dips on the way, though both ends agree.
        first, last = point.tangent[-1] / metric.norm(point.tangent), new.tangent[-1]
        mean = (new.value - point.value) / metric.norm(new.place - point.place)
        s = np.linspace(0, 1, 9)
        slopes = 6 * s * (1 - s) * mean + (1 - s) * (1 - 3 * s) * first + s * (3 * s - 2) * last
        dips = (slopes * np.sign(first)).min() < 0.5 * min(abs(first), abs(last))
        is_flat = max(abs(first), abs(last)) < 1e-6 * self._unit(new.value)
        return low <= new.value <= high and bool(first * last < 0 or is_flat or not dips)

    def _on_cubic(self, first: Point, second: Point, share: float) -> Point:
        place, heading = self._cubic(first, second, share)
        return Point(place, self.metric(place).unit(heading))

    def _between(self, first: Point, second: Point, share: float) -> Point:
        landing = self._correct(*self._cubic(first, second, share))
        # At a singular point, such as a fold, the tangent may come out as NaN.
        if landing and np.isfinite(landing.point.tangent).all():
            return landing.point
        return self._on_cubic(first, second, share)

    def _fold(self, first: Point, second: Point) -> Point:
        def slope(share: float) -> float:
            known = {0.0: first, 1.0: second}.get(share)
            return float((known or self._between(first, second, share)).tangent[-1])

        share = np.clip(scipy.optimize.brentq(slope, 0, 1, xtol=1e-4), 1e-4, 1 - 1e-4)
        found = self._between(first, second, share)
        return Point(found.place, found.tangent, is_fold=True)


def size_of(x: Array) -> float:
    """Return one plus the root mean square."""
    return 1 + float(x @ x / len(x)) ** 0.5


def _relative(change: Array, size: Array) -> float:
    return float(np.abs(change / (1 + np.abs(size))).max())


def same(x: Array, other: Array) -> bool:
    """Tell whether two polished solutions are one equilibrium."""
    return _relative(x - other, x) < 1e-6
