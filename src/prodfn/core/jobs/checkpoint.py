"""Checkpoints, which every long job keeps in the same way.

A job runs in stages, and records each outcome under a key as soon as it is known. To resume, the
same call runs again and finds those outcomes. None is trusted until the stage's arguments have
been compared, and a spread of its outcomes computed again.
"""

import base64
import glob
import hashlib
import json
import pickle
import re
import time
import uuid
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Set
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from prodfn.core.errors import FormatError, ProdfnWarning, SpecificationError, warn
from prodfn.core.storage.archive import (
    FileName,
    check_writable,
    located,
    read_archive,
    share_like,
    write_archive,
)
from prodfn.core.storage.legacy import CHECKPOINT_CHANGES, UNRECORDED
from prodfn.core.storage.stored import portable
from prodfn.core.types import Array

# Far above the rounding of a logarithm, and far below any change that a user could mean.
_ROUNDING = 2e-13
State: TypeAlias = tuple[dict[str, Any], dict[str, Array]]
VERSION = 3
SECONDS_BETWEEN_SAVES = 2.0
# A slow disk makes saves rarer, so that they take at most this share of the time.
_SHARE_OF_TIME = 0.01


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A hash of some values, and what identifies them if their last digits differ.

    `labels` hashes all that must be exact. `numbers` may each be off by their `margins`.
    """

    exact: str
    labels: str
    numbers: Array
    margins: Array

    def stored(self) -> dict[str, Any]:
        """Return what a file keeps."""
        return {"exact": self.exact, "labels": self.labels, "numbers": self.numbers.tolist()}

    def matches(self, stored: Any) -> bool:
        """Tell whether a file is of the same values. It may hold the exact hash alone."""
        if not isinstance(stored, dict):
            return bool(stored == self.exact)
        if stored["labels"] != self.labels or len(stored["numbers"]) != len(self.numbers):
            return False
        return bool((np.abs(self.numbers - stored["numbers"]) <= self.margins).all())


def digest(*columns: Any) -> Fingerprint:
    """Return a fingerprint of some columns of data, from which they cannot be read."""
    exact, labels, sums, margins = hashlib.sha256(), hashlib.sha256(), [], []
    for values in map(_as_floats, columns):
        exact.update(_bytes(values))
        is_known = np.isfinite(values)
        known = values[is_known]
        if (known == known.round()).all():
            labels.update(_bytes(values))
            continue
        labels.update(_bytes(np.where(is_known, 0.0, values)))
        # Two sums with random weights: one sees changes in small values, and one in small units.
        weights = np.random.default_rng(0).uniform(-1, 1, len(known))
        weights += np.sign(weights)
        sums += [weights @ np.arcsinh(known), weights @ known / np.abs(known).max()]
        margins += [_ROUNDING * np.sqrt(len(known))] * 2
    return Fingerprint(exact.hexdigest(), labels.hexdigest(), np.array(sums), np.array(margins))


def estimates_digest(values: Iterable[Any], tolerance: float = 1e-8) -> Fingerprint:
    """Return a fingerprint of names and computed numbers, which agree to fewer digits than data."""
    values = list(values)
    is_number = [isinstance(x, float) and np.isfinite(x) for x in values]
    texts = [f"{x:.9g}" if isinstance(x, float) else str(x) for x in values]
    names = [None if number else text for text, number in zip(texts, is_number, strict=True)]
    exact, labels = (hashlib.sha256(repr(x).encode()).hexdigest() for x in (texts, names))
    numbers = np.array([x for x, number in zip(values, is_number, strict=True) if number])
    sizes = np.abs(numbers)
    return Fingerprint(exact, labels, numbers, tolerance * (sizes + 1e-6 * sizes.max(initial=0)))


def spelled(option: Any) -> str:
    """Write an option as text that is the same in another process, and for one name as a list."""
    if isinstance(option, pd.Series | pd.DataFrame):
        return digest(option.index, option).exact
    if isinstance(option, np.generic) or (isinstance(option, np.ndarray) and not option.ndim):
        return spelled(option.item())
    if isinstance(option, Mapping):
        return f"{{{', '.join(f'{spelled(name)}: {spelled(x)}' for name, x in option.items())}}}"
    if isinstance(option, Collection) and not isinstance(option, str | bytes):
        parts = [*map(spelled, option)]
        return ", ".join(sorted(parts) if isinstance(option, Set) else parts)
    if isinstance(option, partial):
        return spelled([option.func, option.args, option.keywords])
    return getattr(option, "__qualname__", None) or re.sub(r" at 0x\w+", "", repr(option))


def _as_floats(column: Any) -> Array:
    values = np.asarray(column).ravel()
    if values.dtype.kind == "O":  # it may hold lists or tuples
        values = pd.util.hash_array(np.array([*map(str, values)], dtype=object))
    elif values.dtype.kind not in "biuf":
        values = pd.util.hash_array(values.astype(str).astype(object))
    return values.astype("<f8")


def _bytes(values: Array) -> bytes:
    return np.where(np.isnan(values), 0.5, values).astype("<f8").tobytes() + b"|"


class Checkpoint:
    """A job's file: its stages, and any further state that the job keeps."""

    def __init__(self, file: FileName, kind: str) -> None:
        self.file, self.kind = file, kind
        self.stored: State = ({}, {})
        self.state: Callable[[], State] = lambda: self.stored
        self._stages: dict[str, dict[str, Any]] = {}
        self._opened = Counter[str]()
        self._is_behind = self._is_failing = False
        self._due = time.monotonic() + SECONDS_BETWEEN_SAVES
        self.path, self.started = located(file), time.time()
        self._stamp = _stamp(self.path)
        # The warnings that bear on the job's numbers.
        self.doubts: list[ProdfnWarning] = []
        if self.path.is_file():
            self.stored = read_archive(file, kind)
            if (journal := self.stored[1].pop("journal", None)) is not None:
                self._stages = json.loads(journal.tobytes())
        else:
            check_writable(file)
        # The format in which the job was begun, which a later save must not forget.
        header = self.stored[0]
        self.begun_in = int(header.get("begun_in") or header.get("format_version", VERSION))

    def predates(self, change: str) -> bool:
        """Tell whether the job was begun before a change, and so must go on as it began."""
        return self.begun_in < CHECKPOINT_CHANGES[change]

    def stage(self, label: str, arguments: Mapping[str, Any]) -> dict[str, str]:
        """Return the next stage's encoded outcomes, to read and add to, if its arguments match."""
        self._opened[label] += 1
        new = {"arguments": {name: encode(x) for name, x in arguments.items()}, "outcomes": {}}
        stage = self._stages.setdefault(f"{label} {self._opened[label]}", new)
        known = {name: decode(text) for name, text in stage["arguments"].items()}
        lacking = [x for x in UNRECORDED.get(label, ()) if x in arguments and x not in known]
        compared = {name: x for name, x in arguments.items() if name not in lacking}
        if changed := [name for name, x in compared.items() if not agree(known.get(name), x, 1e-9)]:
            raise self.mismatch(", ".join(changed))
        if lacking:
            self.doubts.append(
                ProdfnWarning(
                    f"The checkpoint {str(self.file)!r} is from an earlier release, which did not "
                    f"record {', '.join(lacking)}.",
                    details="Only a spread of its results is checked.",
                    remedy="If any of those has changed since, delete the file and start afresh.",
                )
            )
            warn(self.doubts[-1])
        return stage["outcomes"]

    def mismatch(self, difference: str) -> FormatError:
        """Return the error for a file that does not belong to this job."""
        return FormatError(
            f"{str(self.file)!r} is the checkpoint of another problem, which differs in: "
            f"{difference}. It is left as it is; name another file, or delete it to start afresh."
        )

    def progressed(self) -> None:
        """Note new work, and save it if that is due."""
        self._is_behind = True
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Write any new work. A failure gives a warning, and the next save tries again."""
        if not self._is_behind:
            return
        start, (header, arrays) = time.monotonic(), self.state()
        header = header | {"begun_in": self.begun_in}
        journal = np.frombuffer(json.dumps(self._stages).encode("ascii"), np.uint8)
        try:
            if _stamp(self.path) not in (None, self._stamp):
                self._move_aside()
            write_archive(
                self.path,
                self.kind,
                header,
                arrays | {"journal": journal},
                VERSION,
                is_private=True,
            )
            self._stamp, self._is_behind, self._is_failing = _stamp(self.path), False, False
        except (OSError, SpecificationError) as error:
            if not self._is_failing:
                self._is_failing = True
                warn(
                    ProdfnWarning(
                        f"The checkpoint {str(self.file)!r} could not be written ({error}).",
                        details="The job goes on, and tries again.",
                        remedy="Until then an interruption loses the new work, so free some space "
                        "or make the folder writable.",
                    )
                )
        now = time.monotonic()
        self._due = now + max(SECONDS_BETWEEN_SAVES, (now - start) / _SHARE_OF_TIME)

    def _move_aside(self) -> None:
        """Leave the file to the job that has written it meanwhile, and save beside it."""
        taken = self.path
        path = taken.with_stem(f"{taken.stem}-{uuid.uuid4().hex[:8]}")
        path.touch(0o600)
        share_like(taken, path)
        self.path, self._stamp = path, _stamp(path)
        warn(
            ProdfnWarning(
                f"Another job has written the checkpoint {str(self.file)!r}, so this one saves to "
                f"{str(path)!r}.",
                remedy="To resume it, name that file. Give each job a file of its own.",
            )
        )


def _stamp(path: Path) -> tuple[int, ...] | None:
    """Return what changes whenever a file is replaced; None if there is no file."""
    with suppress(OSError):
        found = path.stat()
        return found.st_ino, found.st_mtime_ns, found.st_size
    return None


CheckpointOrFile: TypeAlias = FileName | Checkpoint | None


@contextmanager
def checkpointing(file: CheckpointOrFile, job: str) -> Iterator[Checkpoint | None]:
    """Open a job's checkpoint, and save it at any exit. A step of a larger job shares it."""
    if file is None or isinstance(file, Checkpoint):
        yield file
        return
    if not isinstance(file, str) and not hasattr(file, "__fspath__"):
        raise SpecificationError(f"checkpoint must be a file name, not {file!r}.")
    checkpoint = Checkpoint(file, f"{job} checkpoint")
    try:
        yield checkpoint
    except FormatError:
        checkpoint._is_behind = False
        raise
    finally:
        checkpoint.save()
    # A job that was killed while it wrote has left a draft. A newer one is a running job's.
    for draft in glob.glob(f"{glob.escape(str(checkpoint.path))}.{'[0-9a-f]' * 8}.tmp"):
        with suppress(OSError):
            if Path(draft).stat().st_mtime <= checkpoint.started:
                Path(draft).unlink()


def encode(value: Any, pickles: bool = False) -> str:
    """Write numbers, text, arrays and lists of them exactly. Other objects need `pickles`."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, Fingerprint):
            return item.stored()
        if isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
            return {"bytes": _text(item.tobytes()), "type": item.dtype.str, "shape": item.shape}
        if pickles:
            import cloudpickle

            return {"pickle": _text(cloudpickle.dumps(portable(item)))}
        raise TypeError(f"A checkpoint cannot hold a {type(item).__name__}.")

    return json.dumps(value, default=plain)


def decode(text: str, pickles: bool = False) -> Any:
    """Read what `encode` wrote, with lists for tuples. No code runs unless `pickles` allows it."""

    def restored(item: dict[str, Any]) -> Any:
        if item.keys() == {"bytes", "type", "shape"}:
            values = np.frombuffer(base64.b64decode(item["bytes"]), item["type"])
            return values.reshape(item["shape"]).copy()
        if pickles and item.keys() == {"pickle"}:
            return pickle.loads(base64.b64decode(item["pickle"]))
        return item

    return json.loads(text, object_hook=restored)


def agree(stored: Any, fresh: Any, tolerance: float = 1e-6) -> bool:
    """Tell whether two outcomes are the same, up to the rounding of another machine."""
    if isinstance(fresh, Fingerprint):
        return fresh.matches(stored)
    if isinstance(fresh, list | tuple):
        is_alike = isinstance(stored, list | tuple) and len(stored) == len(fresh)
        return is_alike and all(agree(*pair, tolerance) for pair in zip(stored, fresh, strict=True))
    if isinstance(fresh, float | np.ndarray) and isinstance(stored, float | np.ndarray):
        sizes = np.abs(np.nan_to_num(fresh, posinf=0, neginf=0))
        rounding = 1e-3 * tolerance * float(sizes.max(initial=0))
        same_shape = np.shape(stored) == np.shape(fresh)
        return same_shape and np.allclose(stored, fresh, tolerance, rounding, equal_nan=True)
    return not isinstance(stored, np.ndarray) and bool(np.all(stored == fresh))


def spread(size: int, number: int) -> list[int]:
    """Return some evenly spaced positions among `size`, with the first and the last."""
    return np.unique(np.linspace(0, size - 1, min(number, size)).round().astype(int)).tolist()


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode("ascii")
