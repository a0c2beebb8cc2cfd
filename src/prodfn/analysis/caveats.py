"""What an average must say of the fits that it rests on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from prodfn.analysis.group_results import GroupResults
from prodfn.core.data.matching import Match
from prodfn.core.data.panel import Panel
from prodfn.core.errors import (
    IdentificationWarning,
    ProdfnWarning,
    as_first_given,
    count,
    inherited,
    listing,
)
from prodfn.core.types import Array, Mask


def fit_warnings(results: Any, panel: Panel) -> tuple[ProdfnWarning, ...]:
    """Return the warnings of any fit, or fits by group, and then those of the panel."""
    own, source = getattr(results, "warnings", ()), "fit"
    if isinstance(results, GroupResults):
        source = "fits"
    known = {*map(as_first_given, own)}
    return (*inherited(own, source), *(x for x in panel.warnings if str(x) not in known))


def implausible_rows(results: Any, match: Match) -> Mask:
    """Mark a frame's rows whose values come from a group that is implausible."""
    if not isinstance(results, GroupResults):
        return np.zeros(len(match.positions), dtype=bool)
    return match.take(results._is_implausible, False)


def implausible_warnings(
    results: Any, marked: Mask, values: Array, sizes: Array, what: str
) -> Iterator[IdentificationWarning]:
    """Say how much of an average the `marked` rows make up, and what it is without them."""
    known = np.isfinite(values + sizes)
    marked, values, sizes = marked[known], values[known], sizes[known]
    if not marked.any():
        return
    labels, effect = _implausible(results), ""
    if not marked.all():
        means = [
            np.average(values[rows], weights=weights[rows])
            for weights in (sizes, np.ones(len(sizes)))
            for rows in (slice(None), ~marked)
        ]
        effect = (
            "Over all periods, the weighted mean of {} is {:.3g} with them and {:.3g} without; "
            "the plain mean is {:.3g} and {:.3g}."
        ).format(what, *means)
    yield IdentificationWarning(
        f"{count(int(marked.sum()), 'row')}, with {sizes[marked].sum() / sizes.sum():.1%} of the "
        f"weight, come from {count(len(labels), 'implausible group')} ({listing(labels)}).",
        details=effect,
        remedy="To leave them out, pass results.plausible() in place of the results.",
    )


def _implausible(results: GroupResults) -> Any:
    return results.status.index[results.status["status"] == "implausible"]
