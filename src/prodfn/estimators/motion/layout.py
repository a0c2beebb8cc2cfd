"""Select and check the rows of the second stage."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from prodfn.core.data.checks import check_independent
from prodfn.core.data.lags import check_enough_lags
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample
from prodfn.core.errors import DataError, SpecificationError, listing
from prodfn.core.hooks import checked_array
from prodfn.core.numerics.polynomial import Exponents
from prodfn.core.numerics.regression import Projection, take_rows
from prodfn.core.types import Array, Column, Indices
from prodfn.estimators.controls import Controls
from prodfn.estimators.motion.stage import Layout


def build_layout(
    panel: Panel,
    sample: Sample,
    *,
    inputs: Mapping[Column, Array],
    controls: Controls,
    motion_variables: Sequence[Column],
    origin: Array,
    instruments: Array,
    instrument_names: Sequence[str],
    n_terms: int,
    with_shock: bool,
    input_exponents: Exponents = (),
) -> Layout:
    """Gather the rows that have a lag and all instruments, and refuse what cannot identify."""
    if 0 != (n_instruments := instruments.shape[1]) < len(inputs):
        raise SpecificationError(
            f"instruments must return a column for each of {listing(inputs)} at least, not shape "
            f"{instruments.shape}."
        )
    earlier = sample.lag_rows()
    usable = (earlier >= 0) & np.isfinite(instruments).all(axis=1) & (sample.weights > 0)
    needed = 2 * (1 + n_terms + max(n_instruments, len(inputs)))
    check_enough_lags(panel, sample, usable, needed)
    rows = np.flatnonzero(usable)
    lag_rows = earlier[rows]
    absorbed = controls.motion_design(sample, rows, lag_rows)

    values, drivers = np.array([*inputs.values()]).T, sample.matrix(motion_variables)[lag_rows]
    instruments = _centred(instruments, rows)
    if n_instruments:
        check_independent(instruments, instrument_names)
    if drivers.size:
        check_independent(drivers, motion_variables)
    slopes = {}
    if absorbed.n_columns > 1:
        projection = Projection(absorbed, np.ones(len(rows)))
        check_enough_lags(panel, sample, usable, needed + projection.rank)
        columns = np.hstack([_centred(values, rows), instruments, drivers - drivers.mean(axis=0)])
        left = (projection.residuals(columns) ** 2).sum(axis=0) / (columns**2).sum(axis=0)
        names = [*inputs, *instrument_names, *motion_variables]
        if spanned := [names[i] for i in np.flatnonzero(left < 1e-10)]:
            raise DataError(
                f"Column {listing(spanned)} is collinear with the law of motion's controls "
                f"({listing(controls.of('motion'))}), so it carries no information. Leave "
                "it, or the control, out."
            )
        dated = controls.dated(sample, controls.numeric("motion"), rows, lag_rows)
        slopes = {name: i for i, name in enumerate(dated, start=1) if projection.identifies(i)}
    lagged = _centred(values, lag_rows)
    return Layout(
        rows=rows,
        lag_rows=lag_rows,
        inputs=_centred(values, rows),
        lagged_inputs=lagged,
        drivers=drivers,
        instruments=instruments,
        absorbed=absorbed,
        control_columns=slopes,
        with_shock=with_shock,
        origin=origin,
        names=list(inputs),
        input_exponents=input_exponents,
        lagged_means=values[lag_rows[0]] - lagged[0] if input_exponents else None,
    )


def checked_instruments(instruments: Any, sample: Sample) -> Array:
    """Return what the hook `instruments` gave, if it has the right shape."""
    meaning = "a row for each of the sample's"
    return checked_array("instruments", instruments, (len(sample), None), meaning)


def _centred(values: Array, rows: Indices) -> Array:
    chosen = np.asfortranarray(take_rows(values, rows))
    chosen -= chosen.sum(axis=0) / len(chosen)
    return chosen
