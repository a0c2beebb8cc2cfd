"""Let many small jobs take turns.

A small fit spends its time on running much code once, which the processor has to fetch anew for the
next fit. If all fits take one step before any takes the next, that step's code is still at hand.
So such a job is a generator, with a bare `yield` between its steps. For a step that is quicker done
for all jobs at once, it yields a `Shared`.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar


class Shared(NamedTuple):
    """A job's part in work that is done for all jobs with this function and `kind`.

    The job gets back its own outcome, or None if no other job takes part.
    """

    work: Callable[[list[Any]], Sequence[Any]]
    kind: Hashable
    part: Any


Outcome = TypeVar("Outcome")
Steps: TypeAlias = Generator[Any, Any, Outcome]


def in_turns(jobs: Sequence[Steps[Outcome]]) -> list[Outcome]:
    """Run the jobs a step at a time, and return their outcomes in order."""
    outcomes: list[Any] = [None] * len(jobs)
    answers: dict[int, Any] = dict.fromkeys(range(len(jobs)))
    while answers:
        asked, answers, parts = answers, {}, defaultdict[Any, dict[int, Any]](dict)
        for place, answer in asked.items():
            try:
                shared, answers[place] = jobs[place].send(answer), None
            except StopIteration as end:
                outcomes[place] = end.value
                continue
            if shared is not None:
                parts[shared.work, shared.kind][place] = shared.part
        for (work, _), own in parts.items():
            if len(own) > 1:
                answers.update(zip(own, work([*own.values()]), strict=True))
    return outcomes


def finished(job: Steps[Outcome]) -> Outcome:
    """Run one job to its end."""
    return in_turns([job])[0]
