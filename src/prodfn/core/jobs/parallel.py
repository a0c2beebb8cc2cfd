"""A parallel map that shows its progress and can resume."""

import inspect
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from prodfn.core.errors import SpecificationError, WorkerError
from prodfn.core.jobs.checkpoint import (
    Checkpoint,
    CheckpointOrFile,
    agree,
    checkpointing,
    decode,
    encode,
    spread,
)
from prodfn.core.jobs.progress import progress_bar

_turn = threading.Lock()
# For each thread inside `one_thread`, the limits that the first of them found.
_found: list[list[int]] = []
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
# On resuming, a tenth of the stored tasks run again, within these limits.
_FEWEST_CHECKS, _MOST_CHECKS = 3, 10
_INITIALIZER = ("initializer", "initargs")


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS. Its limit may be the whole process's, so the last thread to leave restores it."""
    pools = _thread_pools()
    with _turn:
        _found.append(_found[0] if _found else [x.num_threads for x in pools.lib_controllers])
        limit = pools.limit(limits=1).__enter__()
    try:
        yield
    finally:
        with _turn:
            limit.__exit__(None, None, None)
            first = _found.pop()
            for pool, threads in () if _found else zip(pools.lib_controllers, first, strict=True):
                if pool.num_threads != threads:
                    pool.set_num_threads(threads)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded for the controller to see it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def in_threads(work: Callable[[int, int], None], size: int, piece: int) -> None:
    """Call a kernel on consecutive ranges. It must write only its own, so no digit can change.

    There is a thread for each core, or as many as OMP_NUM_THREADS says, as it does in a worker.
    """
    edges = [*range(0, size, piece), size]
    if len(edges) == 2 or (threads := _allowed_threads()) == 1:
        return work(0, size)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, edges[:-1], edges[1:]))
    return None


def _allowed_threads() -> int:
    if (limit := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        return max(int(limit), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Resumable:
    """Where a map keeps its outcomes, and how to tell that they are its own.

    `arguments` must equal the stored ones. `numbers_of` gives the part of an outcome to
    compare, if that is not all of it. Outcomes that are objects need `pickles`.
    """

    checkpoint: CheckpointOrFile = None
    arguments: Callable[[], Mapping[str, Any]] = field(default=dict)
    numbers_of: Callable[[Any], Any] | None = None
    pickles: bool = False


def count_workers(n_jobs: int) -> int:
    """Check `n_jobs`, and return the number of workers that it stands for."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise SpecificationError(
            f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}."
        )
    if n_jobs == 1:
        return 1
    from joblib import effective_n_jobs

    return int(effective_n_jobs(n_jobs))


def map_in_batches(
    function: Callable[[Sequence[Task]], Sequence[Outcome]],
    tasks: Sequence[Task],
    *,
    batch_size: int = 1,
    n_jobs: int = 1,
    progress: bool = True,
    label: str = "",
    resumable: Resumable | None = None,
) -> list[Outcome]:
    """Apply a function to batches of tasks through joblib, and return the outcomes in order.

    The batches do not depend on `n_jobs`, and each runs on one thread, so neither does any digit
    of the outcomes.
    """
    batches = [tasks[start : start + batch_size] for start in range(0, len(tasks), batch_size)]
    resumable, done = resumable or Resumable(), dict[int, Sequence[Outcome]]()
    with (
        checkpointing(resumable.checkpoint, label) as checkpoint,
        progress_bar(len(tasks), label, progress) as bar,
    ):
        if checkpoint is not None:
            arguments = {**resumable.arguments(), "batches": batch_size}
            kept = checkpoint.stage(label, arguments)
            done = _verified(checkpoint, kept, function, batches, resumable, n_jobs)
            bar.update(sum(map(len, done.values())))
        left = [i for i in range(len(batches)) if i not in done]
        found = stream(function, [batches[i] for i in left], n_jobs=n_jobs, progress=False)
        for i, outcomes in zip(left, found, strict=True):
            done[i] = outcomes
            bar.update(len(outcomes))
            if checkpoint is not None:
                kept[str(i)] = encode(list(outcomes), resumable.pickles)
                checkpoint.progressed()
    return [outcome for i in range(len(batches)) for outcome in done[i]]


def _verified(
    checkpoint: Checkpoint,
    kept: Mapping[str, str],
    function: Callable[[Sequence[Any]], Sequence[Any]],
    batches: Sequence[Sequence[Any]],
    resumable: Resumable,
    n_jobs: int,
) -> dict[int, Sequence[Any]]:
    """Return the stored batches, once a spread of their tasks has given the same outcomes."""
    stored = {int(i): decode(text, resumable.pickles) for i, text in kept.items()}
    # A longer or shorter run cuts its last batch elsewhere.
    done = {i: x for i, x in stored.items() if i < len(batches) and len(x) == len(batches[i])}
    shared = {i: min(len(x), len(batches[i])) for i, x in stored.items() if i < len(batches)}
    places = [(i, j) for i, size in shared.items() for j in range(size)]
    number = min(max(len(places) // 10, _FEWEST_CHECKS), _MOST_CHECKS)
    picks = [places[k] for k in spread(len(places), number)]
    again = stream(
        function, [batches[i][j : j + 1] for i, j in picks], n_jobs=n_jobs, progress=False
    )
    numbers = resumable.numbers_of or (lambda outcome: outcome)
    for (i, j), (fresh,) in zip(picks, list(again), strict=True):
        if not agree(numbers(stored[i][j]), numbers(fresh)):
            raise checkpoint.mismatch(
                "the model or its options, since a stored result comes out otherwise"
            )
    return done


def stream(
    function: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    *,
    n_jobs: int,
    progress: bool,
    label: str = "",
) -> Iterator[Outcome]:
    """Yield each task's outcome, in order, as soon as it is known."""
    outcomes: Iterator[Outcome] = (_on_one_thread(function, task) for task in tasks)
    if (workers := count_workers(n_jobs)) > 1 and tasks:
        outcomes = _through_joblib(function, tasks, n_jobs, workers)
    with progress_bar(len(tasks), label, progress) as bar, _own_worker_errors():
        for outcome in outcomes:
            bar.update()
            yield outcome


def _through_joblib(
    function: Callable[[Task], Outcome], tasks: Sequence[Task], n_jobs: int, workers: int
) -> Iterator[Outcome]:
    from joblib import Parallel, delayed, parallel

    backend, parent = parallel.get_active_backend()[0], os.getpid()
    calls = [delayed(_in_worker)(parent, function, task) for task in tasks]
    if not backend.supports_return_generator:
        with Parallel(n_jobs=n_jobs) as run:
            for start in range(0, len(calls), 4 * workers):
                yield from run(calls[start : start + 4 * workers])
        return
    # From joblib 1.5, even a worker that never gets a task can watch its parent.
    can_start = "backend_kwargs" in inspect.signature(Parallel).parameters
    own = getattr(backend, "backend_kwargs", {})
    starting = {"initializer": _start, "initargs": (parent, *map(own.get, _INITIALIZER))}
    options = starting if can_start and type(backend).__name__ == "LokyBackend" else {}
    with one_thread() if getattr(backend, "uses_threads", False) else nullcontext():
        yield from Parallel(n_jobs=n_jobs, return_as="generator", **options)(calls)


@contextmanager
def _own_worker_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        name = type(error).__name__
        if name in ("TerminatedWorkerError", "KilledWorker"):
            raise WorkerError(
                "A worker process died, most often because the system ran out of memory. Use a "
                "smaller n_jobs, or ask for more memory; n_jobs=1 shows any other cause. With "
                "checkpoint=, the same call goes on from where it stopped."
            ) from error
        if isinstance(error, BrokenExecutor):
            raise WorkerError(
                "A worker could not read its task. Move your own functions and classes to a module "
                "that the workers can import, or use n_jobs=1."
            ) from error
        raise


def _start(parent: int, initializer: Callable[..., Any] | None, arguments: Any) -> None:
    _die_with(parent)
    if initializer is not None:
        initializer(*arguments or ())


def _in_worker(parent: int, function: Callable[[Task], Outcome], task: Task) -> Outcome:
    _die_with(parent)
    return _on_one_thread(function, task)


@cache
def _die_with(parent: int) -> None:
    """End this process when its parent is killed, which gives it another parent."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()


def _on_one_thread(function: Callable[[Task], Outcome], batch: Task) -> Outcome:
    with one_thread():
        return function(batch)
