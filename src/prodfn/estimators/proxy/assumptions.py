"""The tests of a proxy estimator's assumptions."""

from functools import partial
from typing import Any

from prodfn.core.data.sample import Sample
from prodfn.estimators.assumptions.rule import Challenge, Judge
from prodfn.estimators.assumptions.trials import (
    REMEMBERED,
    FirstStageTests,
    exit_doubts,
    quasi_difference_trial,
    second_stage_tests,
)
from prodfn.estimators.proxy.basis import standardised
from prodfn.estimators.proxy.specification import ProxySpecification
from prodfn.estimators.verdicts import PROXY_ASSUMPTIONS, Tested


def judge_proxy_model(
    judge: Judge, model: ProxySpecification[Any], sample: Sample, staged: Any, estimate: Any
) -> Tested:
    """Judge a model by the tests on an `estimate` in two stages, its own or a `staged` twin's."""
    options, stages = model.options, model._stages
    if stages.first_stage or not estimate._is_solved:
        reason = (
            "The first stage is your own." if stages.first_stage else "Two stages find no root."
        )
        return judge(dict.fromkeys(PROXY_ASSUMPTIONS, Challenge(reason)))
    (stage,), late = estimate.moments.stages, estimate.values(staged._late_inputs)
    first = FirstStageTests(sample, stage.first.fit.projection, stage.first.residuals)
    known, degree = list(dict.fromkeys([*model.inputs, *options.proxies])), options.degree
    flexible = [name for name in known if name not in model.state]

    def changed(test: Any, remedy: str, **changes: Any) -> Challenge:
        return Challenge(test, remedy, lambda: [model._with(**changes)])

    if stages.first_stage_basis:
        trials = dict.fromkeys(
            ["degree", "stable"], Challenge("The first stage's basis is your own.")
        )
    else:
        time = sample.time if options.time_varying else None
        higher = first.degree(standardised(sample.matrix(staged._basis_columns), time), degree)
        trials = {"degree": changed(higher, f"degree={degree + 2}", degree=degree + 2)}
        trials["stable"] = Challenge("time_varying=True drops this assumption.")
        if not options.time_varying:
            trials["stable"] = changed(first.stable(known), "time_varying=True", time_varying=True)

    motion, on_late = stage.motion(staged._law, late), estimate.on_second_stage[0]
    memory, timing = second_stage_tests(sample, motion, on_late, options.proxies, model.state)
    without_proxy = partial(
        quasi_difference_trial,
        model=model,
        proxies=options.proxies,
        controls=options.controls,
        other_states=options.other_states,
        motion_variables=options.motion_variables,
    )
    trials["proxy"] = without_proxy(first.other_periods(flexible, model.state))
    memory = REMEMBERED if options.controls.remembered else memory
    trials["memory"] = changed(memory, "memory=True", controls=model._controls_with_memory)
    trials["timing"] = without_proxy(timing, mismeasured=True)
    if options.corrects_exit:
        return judge(trials)
    has_option = staged is model and not model._is_twin
    doubts = exit_doubts(
        judge,
        model,
        sample,
        stage.first.phi - sample.matrix(staged._late_inputs) @ late,
        lambda: [staged._with(exit=True)],
        uncorrected=estimate.values(model.inputs),
        remedy="exit=True" if has_option else f"In pf.{type(staged).__name__}, exit=True",
    )
    return judge(trials, doubts)
