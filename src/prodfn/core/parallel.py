"""A parallel map with a progress bar."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from prodfn.core.errors import SpecificationError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_QUIET_SECONDS = 2.0


def progress_bar(total: int | None, label: str, show: bool) -> Any:
    """Return a tqdm bar that appears only once the work has taken two seconds."""
    with warnings.catch_warnings():
        # In a notebook without widgets tqdm complains, and then draws a text bar that works.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(total=total, desc=label, delay=_QUIET_SECONDS, disable=not show, leave=False)


def count_workers(n_jobs: int) -> int:
    """Check `n_jobs`, and return the number of workers that it stands for."""
    from joblib import effective_n_jobs

    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise SpecificationError(
            f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}."
        )
    return int(effective_n_jobs(n_jobs))


def map_in_batches(
    function: Callable[[Sequence[Task]], Sequence[Outcome]],
    tasks: Sequence[Task],
    *,
    batch_size: int = 1,
    n_jobs: int = 1,
    progress: bool = True,
    label: str = "",
) -> list[Outcome]:
    """Apply a function to batches of tasks through joblib, and return the outcomes in order.

    The batches do not depend on `n_jobs`, and each runs on one thread, so neither does any digit
    of the outcomes.
    """
    batches = [tasks[start : start + batch_size] for start in range(0, len(tasks), batch_size)]
    outcomes: list[Outcome] = []
    with progress_bar(len(tasks), label, progress) as bar:
        for batch in stream(function, batches, n_jobs=n_jobs, progress=False):
            outcomes.extend(batch)
            bar.update(len(batch))
    return outcomes


def stream(
    function: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    *,
    n_jobs: int,
    progress: bool,
    label: str = "",
) -> Iterator[Outcome]:
    """Yield each task's outcome, in order, as soon as it is known."""
    from joblib import Parallel, delayed

    count_workers(n_jobs)
    calls = (delayed(_on_one_thread)(function, task) for task in tasks)
    with progress_bar(len(tasks), label, progress) as bar:
        for outcome in Parallel(n_jobs=n_jobs, return_as="generator")(calls):
            bar.update()
            yield outcome


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded for the controller to see it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _on_one_thread(function: Callable[[Task], Outcome], batch: Task) -> Outcome:
    with _thread_pools().limit(limits=1):
        return function(batch)
