"""Versioned files of arrays, written atomically. They hold no pickles, so loading runs no code."""

import json
import os
import shutil
import time
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from prodfn.core.errors import FormatError, SpecificationError
from prodfn.core.types import Array

FileName: TypeAlias = str | os.PathLike[str]

# The latest format of any kind. Checkpoints are at 3, and equilibria and paths at 1.
VERSION = 3
# On Windows a file cannot be replaced while another program, such as a virus scanner, has it open.
_SECONDS_OF_WAITING = (0.02, 0.1, 0.4, 1.5)


def located(file: FileName) -> Path:
    """Return the file itself: with ~ read as the home folder, and any link followed."""
    return Path(os.path.realpath(os.path.expanduser(file)))


def check_writable(file: FileName) -> None:
    """Refuse a file that cannot be written, before any long work that would be lost."""
    path = located(file)
    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise SpecificationError(
            f"Cannot write {str(file)!r}: name a file in a folder that exists and is writable."
        )


def write_archive(
    file: FileName,
    kind: str,
    header: Mapping[str, Any],
    arrays: Mapping[str, Array],
    version: int = 1,
    is_private: bool = False,
) -> None:
    """Replace the file in one step, so that an interruption leaves the old one whole.

    It keeps its permissions. If it is new and private, only its owner may read it.
    """
    check_writable(file)
    text = json.dumps({**header, "kind": kind, "format_version": version})
    contents: dict[str, Any] = {"prodfn_header": np.array(text), **arrays}
    path = located(file)
    draft = Path(f"{path}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        draft.touch(0o600 if is_private or path.exists() else 0o666)
        with draft.open("wb") as stream:
            share_like(path, draft)
            np.savez(stream, **contents)
            stream.flush()
            os.fsync(stream.fileno())
        for seconds in _SECONDS_OF_WAITING:
            with suppress(PermissionError):
                return os.replace(draft, path)
            time.sleep(seconds)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def share_like(model: Path, file: Path) -> None:
    """Let those people read a file who can read another, where the system allows it."""
    with suppress(OSError):
        shutil.copymode(model, file)
    with suppress(AttributeError, OSError):
        os.chown(file, -1, model.stat().st_gid)


def read_archive(file: FileName, *kinds: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays of a file of one of these kinds."""
    with located(file).open("rb") as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("prodfn_header")))
            kind, version = header["kind"], header["format_version"]
        except (
            EOFError,
            KeyError,
            NotImplementedError,
            OSError,
            ValueError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise FormatError(
                f"{str(file)!r} is damaged, or is not a prodfn file ({error}). It is left as it is."
            ) from None
    if version > VERSION:
        raise FormatError(
            f"{str(file)!r} is in format {version}, and this release reads formats up to "
            f"{VERSION}. Upgrade prodfn."
        )
    if kind not in kinds:
        raise FormatError(f"{str(file)!r} holds a {kind}, not a {' or '.join(kinds)}.")
    return header, arrays
