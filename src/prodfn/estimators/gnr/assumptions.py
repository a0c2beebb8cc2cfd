"""The tests of GNR's assumptions."""

from dataclasses import replace
from typing import Any

import numpy as np

from prodfn.core.data.sample import Sample, select_sample
from prodfn.core.numerics.polynomial import whiten
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.types import Array
from prodfn.estimators.assumptions.rule import Challenge
from prodfn.estimators.assumptions.trials import (
    REMEMBERED,
    FirstStageTests,
    quasi_difference_trial,
    second_stage_tests,
)
from prodfn.estimators.gnr.shares import ShareStage
from prodfn.estimators.motion.stage import Motion


def share_trials(
    model: Any, sample: Sample, stage: ShareStage, motion: Motion, on_states: Array
) -> dict[str, Challenge]:
    """Test the share regression, as the linear one that its last Gauss-Newton step solves."""
    factors = 1 / (stage.technology.terms @ stage.share_coefficients)
    projection = Projection(Design(stage.technology.share_terms).scaled(factors), sample.weights)
    first = FirstStageTests(sample, projection, stage.residuals, factors)
    degree, controls, inputs = model.degree + 2, model.controls, model.inputs
    higher = first.degree(whiten(sample.matrix(inputs)), model.degree)
    window = (np.ptp(sample.time) // sample.step + 2) // 2
    halves = f"pf.fit_by_group(pf.GNR, panel, window={max(window, 2)}, ...)"
    memory, timing = second_stage_tests(sample, motion, on_states, model.free, model.state)
    (past, explained), remedy = first.past(inputs, with_residuals=True), "No estimator is known."
    if explained > 0:
        remedy += (
            f" The past explains {explained:.0%} of the share's residual, which GNR takes for a "
            f"surprise. Lasting markups do that, and bias the elasticity of {model.free[0]!r}."
        )
    return {
        "degree": Challenge(higher, f"degree={degree}", lambda: [model._with(degree=degree)]),
        "stable": Challenge(first.stable(inputs), halves, lambda: _halves(model, max(window, 2))),
        "proxy": Challenge("GNR inverts no proxy. See share."),
        "memory": Challenge(
            REMEMBERED if controls.remembered else memory,
            "memory=True",
            lambda: [model._with(controls=replace(controls, remembered=inputs))],
        ),
        "timing": quasi_difference_trial(
            timing,
            model,
            model.free,
            controls,
            motion_variables=model.motion_variables,
            mismeasured=True,
        ),
        "share": Challenge(past, remedy),
    }


def _halves(model: Any, window: int) -> list[Any]:
    """Return the model in the first window of periods, and in the last."""
    panel, time, span = model.panel, model.sample.time, window * model.sample.step
    columns = model._logs, model._numbers, model.controls.categorical(), model.weights
    ends = panel.calendar < time.min() + span, panel.calendar > time.max() - span
    parts = (panel.take(panel.rows[is_inside]) for is_inside in ends)
    return [model._with(panel=part, sample=select_sample(part, *columns)) for part in parts]
