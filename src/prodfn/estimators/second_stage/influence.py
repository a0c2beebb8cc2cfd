"""Each firm's influence on the second stage, through every stage."""

import numpy as np

from prodfn.core.numerics.newton import central_differences
from prodfn.core.numerics.regression import scale_rows
from prodfn.core.statistics.gmm import gmm_influence
from prodfn.core.types import Array
from prodfn.estimators.first_stage import EstimatedFirstStage
from prodfn.estimators.second_stage.law_of_motion import Law, term_slopes
from prodfn.estimators.second_stage.stage import FittedLaw, SecondStage, StageMoments

DIFFERENCE_STEP = 1e-5
_MOST_FLOATS = 3_000_000


def moment_contributions(motion: FittedLaw, instruments: Array, shocks: bool = True) -> Array:
    """Return the derivative of the mean of z·(ξ + ε), or of z·ξ, in each firm's weight."""
    instruments = motion.stage.absorbed.residuals(instruments)
    # Refitting g makes ξ orthogonal to its terms, so only the rest of z matters for ξ.
    z_on_terms = -motion.projection.coefficients(instruments)
    # A few columns at a time keep the arrays of a large panel small.
    step = max(_MOST_FLOATS // len(instruments), 1)
    blocks = (slice(first, first + step) for first in range(0, z_on_terms.shape[1], step))
    parts = [
        _contributions(motion, instruments[:, some], z_on_terms[:, some], shocks) for some in blocks
    ]
    return np.concatenate(parts, axis=1) / motion.stage.total_weight


def moment_slopes(motion: FittedLaw, instruments: Array) -> Array:
    """Return the derivative of the mean of each z·ξ (rows) in the elasticities, with g refitted."""
    stage, instruments = motion.stage, motion.stage.absorbed.residuals(instruments)
    z_on_terms = motion.projection.coefficients(instruments)
    left = scale_rows(instruments - motion.projection.design.predict(z_on_terms), stage.weights)
    rises = term_slopes(motion.law, motion.lagged_productivity, stage.drivers)
    now, before = stage.current[:, 1:], stage.lagged[:, 1:]
    direct = left.T @ (scale_rows(before, rises @ motion.coefficients) - now)
    turned = rises.T @ scale_rows(before, stage.weights * motion.innovations)
    return (direct + z_on_terms.T @ turned) / stage.total_weight


def _contributions(
    motion: FittedLaw, base: Array | None, z_on_terms: Array, shocks: bool = False
) -> Array:
    """Differentiate Σ (base + terms·loadings)·ξ, plus Σ base·ε with `shocks`, in firms' weights.

    A weight acts directly, through the first stage's Φ and ε, and through the survival probit.
    """
    stage, data = motion.stage, motion.stage.data
    multipliers = motion.projection.design.predict(z_on_terms)
    if base is not None:
        multipliers += base
    on_shock = base if shocks and data.with_shock else None
    direct = scale_rows(multipliers, motion.innovations)
    if on_shock is not None:
        direct += scale_rows(on_shock, motion.shock)

    def on_lagged(driver: int | None) -> Array:
        slopes = term_slopes(motion.law, motion.lagged_productivity, stage.drivers, driver)
        effect, slope = z_on_terms.T @ slopes.T, slopes @ motion.coefficients
        argument = motion.lagged_productivity if driver is None else stage.drivers[:, driver]
        for row, multiplier, own in zip(effect, multipliers.T, direct.T, strict=True):
            row *= motion.innovations
            row -= multiplier * slope
            # The law sees its arguments centred, and their means move too.
            mean = stage.weights @ row / stage.total_weight
            row -= mean
            own -= mean * argument
        return effect.T

    def spread(now: Array | None, before: Array | None) -> Array:
        """Weight effects on the stage's rows and on their lags, and put them on the sample's."""
        on_rows = np.zeros((z_on_terms.shape[1], len(stage.sample)))
        for i, target in enumerate(on_rows):
            if now is not None:
                target[data.rows] = now[:, i] * stage.weights
            if before is not None:
                np.add.at(target, data.lag_rows, before[:, i] * stage.weights)
        return on_rows.T

    on_phi = spread(multipliers, on_lagged(None))
    on_drivers = [on_lagged(driver) for driver in range(stage.drivers.shape[1])]
    sums = stage.firm_sums(direct)
    if isinstance(stage.first, EstimatedFirstStage):
        on_shock = None if on_shock is None else spread(on_shock, None)
        sums += stage.sample.firm_sums(stage.first.influence(on_phi, on_shock))
    if stage.survival is not None:
        sums += stage.sample.firm_sums(stage.survival.influence(spread(None, on_drivers[-1])))
    return sums


def criterion_contributions(motion: FittedLaw) -> Array:
    """Return half the derivative of the mean of (ξ + ε)² in each firm's weight."""
    residuals = motion.residuals[:, None]
    squares = motion.stage.firm_sums(residuals * residuals) / motion.stage.total_weight
    return (moment_contributions(motion, residuals) - squares / 2)[:, 0]


def moments_at(stage: SecondStage, law: Law, elasticities: Array) -> tuple[Array, Array]:
    """Return the mean moments, and firms' contributions to them through every stage.

    For least squares the moments are its first-order conditions.
    """
    if stage.data.n_instruments:
        motion, instruments = FittedLaw(stage, law, elasticities), stage.data.instruments
        means = instruments.T @ (stage.weights * motion.residuals) / stage.total_weight
        return means, moment_contributions(motion, instruments)
    # The first-order condition is the criterion's slope, so difference the criterion's
    # influence. Unlike Gauss-Newton's, this stays right when the model is only approximate.
    contributions = central_differences(
        lambda each: criterion_contributions(FittedLaw(stage, law, each)),
        elasticities,
        DIFFERENCE_STEP,
    ).T
    return stage.sample.firm_weights @ contributions, contributions


def elasticity_influence(moments: StageMoments, elasticities: Array, weight_root: Array) -> Array:
    """Return firms' influence on the second stage's elasticities."""
    (stage,), law = moments.stages, moments.law
    if stage.data.n_instruments:
        motion = stage.motion(law, elasticities)
        contributions = moment_contributions(motion, stage.data.instruments)
    else:
        contributions = moments_at(stage, law, elasticities)[1]
        weight_root = np.eye(len(elasticities))
    return gmm_influence(contributions, moments.around(elasticities).slopes, weight_root)


def law_influence(moments: StageMoments, elasticities: Array, on_elasticities: Array) -> Array:
    """Return firms' influence on the law of motion's coefficients, and then on its controls'."""
    (stage,) = moments.stages
    motion = stage.motion(moments.law, elasticities)
    identity = np.eye(len(motion.coefficients))
    on_motion = _contributions(motion, None, motion.projection.solve(identity))
    on_motion += on_elasticities @ moments.around(elasticities).coefficient_slopes.T
    if not stage.data.control_columns:
        return on_motion
    return np.hstack([on_motion, _on_controls(motion, elasticities, on_elasticities)])


def _on_controls(motion: FittedLaw, elasticities: Array, on_elasticities: Array) -> Array:
    """Return firms' influence on the coefficients of the law of motion's controls."""
    stage, columns = motion.stage, [*motion.stage.data.control_columns.values()]
    picks = np.zeros((stage.data.absorbed.n_columns, len(columns)))
    picks[columns, np.arange(len(columns))] = 1.0
    base = stage.data.absorbed.predict(stage.absorbed.solve(picks))
    z_on_terms = -motion.projection.solve(motion.terms.T @ scale_rows(base, stage.weights))
    slopes = central_differences(
        lambda at: FittedLaw(stage, motion.law, at).control_coefficients(),
        elasticities,
        DIFFERENCE_STEP,
    )
    direct = _contributions(motion, base, z_on_terms)
    return direct + on_elasticities @ slopes
