"""Versioned files of arrays, written atomically. They hold no pickles, so loading runs no code."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from prodfn.core.errors import FormatError, SpecificationError
from prodfn.core.types import Array

FileName: TypeAlias = str | os.PathLike[str]

# The latest format of any kind. Checkpoints are at 2, and equilibria and paths at 1.
VERSION = 2


def check_writable(file: FileName) -> None:
    """Refuse a file that cannot be written, before any long work that would be lost."""
    folder = Path(file).absolute().parent
    if Path(file).is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise SpecificationError(
            f"Cannot write {str(file)!r}: name a file in a folder that exists and is writable."
        )


def write_archive(
    file: FileName,
    kind: str,
    header: Mapping[str, Any],
    arrays: Mapping[str, Array],
    version: int = 1,
) -> None:
    """Replace the file in one step, so that an interruption leaves the old one whole."""
    check_writable(file)
    text = json.dumps({**header, "kind": kind, "format_version": version})
    contents: dict[str, Any] = {"prodfn_header": np.array(text), **arrays}
    draft = Path(f"{file}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("wb") as stream:
            np.savez(stream, **contents)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def read_archive(file: FileName, *kinds: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays of a file of one of these kinds."""
    with Path(file).open("rb") as stream:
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
