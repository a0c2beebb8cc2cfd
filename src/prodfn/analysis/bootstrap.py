"""Errors and intervals for any function of a frame, through every step inside it."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from prodfn.analysis.analysis_results import AnalysisResults
from prodfn.core.data.columns import parse_numbers
from prodfn.core.data.panel import Panel, as_panel
from prodfn.core.data.resampling import FrameDraws, Generators, InferenceOptions, resample
from prodfn.core.errors import (
    EstimationError,
    InferenceWarning,
    ProdfnError,
    ProdfnWarning,
    SpecificationError,
    as_first_given,
    as_warning,
    gist,
    listing,
    recording,
    warn,
)
from prodfn.core.jobs.checkpoint import digest
from prodfn.core.jobs.memory import check_memory
from prodfn.core.statistics.inference import DrawSet, Inference
from prodfn.core.storage.archive import FileName
from prodfn.core.thresholds import WARNED_DRAWS
from prodfn.core.types import Array, Column
from prodfn.estimators.roots import LOST_ROOT, Roots, following

Analysis: TypeAlias = Callable[[pd.DataFrame], Any]
# A draw's numbers, why it failed if it did, and the kinds of warning that it gave.
Draw: TypeAlias = tuple[Array, str, list[str]]


def bootstrap(
    analysis: Analysis,
    panel: Panel | pd.DataFrame,
    *,
    reps: int = 200,
    cluster: Column = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    checkpoint: FileName | None = None,
) -> AnalysisResults:
    """Repeat a whole analysis on draws of whole firms, for its errors and percentile intervals.

    Each fit inside it stays at the root that it chose in the full sample. Give those fits
    ``se=None``, since their own errors and checks would only cost time. Where the draws' median
    lies away from the estimate and no root was lost, the intervals allow for that bias.

    Parameters
    ----------
    analysis : callable
        Maps a frame like yours to a Series or dict of numbers, or to one number. In a draw, firms
        are numbered afresh in every column that identifies them, so one drawn twice counts as two.
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    reps : int, default 200
        The number of draws.
    cluster : column name, optional
        Draw whole clusters, in which firms must nest. They are numbered afresh too.
    seed, n_jobs, progress, checkpoint
        As in `Estimator.fit`.

    Returns
    -------
    AnalysisResults

    Examples
    --------
    >>> import prodfn as pf
    >>> def spread(frame):
    ...     fit = pf.ACF(frame, output="y", free="l", state="k", proxy="m").fit(se=None)
    ...     return {"sd": fit.productivity.std()}
    >>> pf.bootstrap(spread, pf.simulate.acf_panel(), reps=50).params.round(1).to_dict()
    {'sd': 0.3}
    """
    if not callable(analysis):
        raise SpecificationError("The first argument must be a function of a frame.")
    panel = as_panel(panel)
    errors = InferenceOptions("bootstrap", cluster, reps, seed, n_jobs, progress, checkpoint)
    frames = FrameDraws(panel, errors.cluster)
    errors.check_clusters(len(frames.sizes), panel.firm)
    with recording() as said, following(None) as trail:
        estimates = _as_series(analysis(panel.to_frame()))
    own = [*_once([*panel.warnings, *said])]
    if len(lacking := estimates.index[~np.isfinite(estimates)]):
        warn(*own)
        raise EstimationError(
            f"In the full sample the analysis gives no number for {listing(lacking)}. Leave those "
            "out, as by .dropna()."
        )
    values, run = estimates.to_numpy(), partial(_run, analysis, estimates.index, trail.roots)
    check_memory(3.0 * errors.reps * len(values), "Keeping the draws", "Return fewer numbers.")

    def is_unchanged() -> bool:
        return np.allclose(run(frames.whole())[0], values, rtol=1e-6, atol=1e-9)

    of_ids = [*frames.find_other_ids(is_unchanged)]
    known = {"the data": values, "firms": digest(panel.firm_codes, panel.calendar, frames.units)}
    draws = resample(
        partial(_draws, run, frames),
        known.copy,
        numbers_of=itemgetter(0),
        batch_size=5,
        **errors.drawing,
    )

    causes = Counter(each[1] for each in draws if each[1])
    kinds = Counter(kind for each in draws for kind in each[2])
    rows = np.array([each[0] for each in draws])
    rows[~np.isfinite(rows).all(axis=1)] = np.nan
    good = DrawSet.of_rows(rows)
    _check_draws(good, values, causes)
    # The draws that keep a root are a selection, whose median says nothing of bias.
    bias = None if _cause(EstimationError(LOST_ROOT)) in causes else good.bias(values)
    variances = good.good.var(axis=0, ddof=1)
    names = list(estimates.index)
    inference = Inference(names, values, variances, "bootstrap", rows, errors.unit(), bias)
    of_order = [*_id_warnings(run(frames.whole(-1))[0], inference)]
    warnings = (
        *own,
        *_draw_warnings(inference, causes, kinds, own),
        *(of_order or _bias_warnings(inference)),
        *of_ids,
        *errors.warnings(frames.sizes * 1.0),
    )
    warn(*warnings)
    facts = {"Firms": f"{panel.n_firms:,}", "Standard errors": inference.describe()}
    return AnalysisResults(
        method="Bootstrap",
        converged=True,
        warnings=warnings,
        _inference=inference,
        _n_params=len(values),
        _labels=estimates.index,
        _notes=tuple(facts.items()),
        _supports=(),
        _draw_warnings=tuple((causes + kinds).most_common()),
    )


def _as_series(found: Any) -> pd.Series:
    given = {"estimate": found} if isinstance(found, Real) else found
    if isinstance(given, Mapping | pd.Series) and len(series := pd.Series(given)):
        values, unreadable = parse_numbers(series)
        if series.index.is_unique and not unreadable.any():
            return pd.Series(values, series.index)
    raise SpecificationError(
        "The analysis must return a Series or a dict of numbers, each with its own label, and "
        f"this {type(found).__name__} is none. Use a fit's .params, or a table's .stack()."
    )


def _draws(run: Callable[[pd.DataFrame], Draw], frames: FrameDraws, rngs: Generators) -> list[Draw]:
    return [run(frames(rng)) for rng in rngs]


def _run(analysis: Analysis, labels: pd.Index, roots: Roots, frame: pd.DataFrame) -> Draw:
    values, cause = np.full(len(labels), np.nan), ""
    with recording() as said, following(roots) as trail:
        try:
            found = _as_series(analysis(frame)).reindex(labels).to_numpy()
            trail.check()
            values = found
            if len(lacking := labels[~np.isfinite(values)]):
                cause = f"No number for {listing(lacking, 1)}."
        except MemoryError:
            raise
        except Exception as error:  # the full sample ran, so this draw's data are the cause
            cause = _cause(error)
    return values, cause, sorted({*map(_kind, said)})


def _cause(error: Exception) -> str:
    name = f"{type(error).__name__}: " if isinstance(error, ProdfnError) else ""
    return name + _kind(error)


def _kind(problem: BaseException) -> str:
    """Return a message's summary with # for its numbers, by which to count it over the draws."""
    text = gist(as_warning(problem).replace(source=""))
    text = re.sub(r"(?<![\w'])-?\d(?:[\d,.]*\d)?(?:e[-+]\d+)?", "#", text)
    return re.sub(r"(?<=# )(row|firm|period|group)s?\b", r"\1s", text)


def _once(said: Sequence[Warning]) -> Iterator[ProdfnWarning]:
    """Yield each warning once, though markups and tables repeat those of their fits."""
    distinct: dict[str, ProdfnWarning] = {}
    for each in map(as_warning, said):
        distinct.setdefault(as_first_given(each), each)
    return iter(distinct.values())


def _check_draws(draws: DrawSet, estimates: Array, causes: Counter[str]) -> None:
    if len(draws.good) < 2:
        raise EstimationError(
            f"Nearly every draw failed, most often with: {causes.most_common(1)[0][0]} In a draw, "
            "the ids of firms and clusters are new numbers."
        )
    if (draws.good == estimates).all():
        raise SpecificationError(
            "Every draw equals the estimate, so the analysis ignores its frame. Build the Panel "
            "and every fit inside the function, from its argument."
        )


def _draw_warnings(
    inference: Inference, causes: Counter[str], kinds: Counter[str], own: Sequence[ProdfnWarning]
) -> Iterator[ProdfnWarning]:
    draws = inference.draw_set
    advice = f"The most common cause: {causes.most_common(1)[0][0]}" if causes else ""
    yield from inference.bootstrap_warnings(len(inference.names), advice)
    total, known = len(draws.good) + draws.failed, [*map(_kind, own)]
    common = [
        f"{number:,} of {total:,} draws: {kind}"
        for kind, number in kinds.most_common()
        if number > WARNED_DRAWS * total and kind not in known
    ]
    if common:
        yield InferenceWarning(
            "Many draws gave a warning that the full sample did not.",
            details=f"{' '.join(common[:3])} The intervals include those draws.",
            remedy="See `draw_warnings`.",
        )


def _bias_warnings(inference: Inference) -> Iterator[InferenceWarning]:
    if inference.bias is None:
        return
    # Among many estimates, a few would seem biased by chance.
    bias = inference.draw_set.bias(inference.values, 0.01 / len(inference.values))
    if len(far := np.flatnonzero(bias)):
        size = np.abs(bias[far] / np.maximum(inference.std_errors[far], 1e-300)).max()
        yield InferenceWarning(
            f"The draws of {listing(inference.names[i] for i in far)} lie up to {size:.1f} "
            "standard errors from the estimate.",
            details="The confidence intervals are moved for that bias, but cannot fully allow for "
            "it, and may miss the truth.",
            remedy="Small cells are the usual cause: use broader groups.",
        )


def _id_warnings(renumbered: Array, inference: Inference) -> Iterator[InferenceWarning]:
    if not np.allclose(renumbered, inference.values, rtol=1e-6, atol=0.05 * inference.std_errors):
        yield InferenceWarning(
            "The analysis gives other numbers once the firms are shuffled and numbered afresh, as "
            "they are in each draw, so its errors are wrong.",
            remedy="Make every fit from the function's own frame, do any merge by id or by row "
            "beforehand, and give any random step a seed.",
        )
