"""Users' labels of firms, groups and periods, as their users wrote them."""

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd


def decoded(label: Any) -> Any:
    """Return bytes, as pandas.read_sas gives, as text."""
    if not isinstance(label, bytes):
        return label
    try:
        return label.decode("utf-8")
    except UnicodeDecodeError:
        return label.decode("latin-1")


def whole_if_possible(label: Any) -> Any:
    """Return 2003.0 as 2003, which equals it. Stata and SAS store whole numbers as floats."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def as_written(label: Any) -> Any:
    """Undo what a file's format has done to a label, such as 15.1 in single precision."""
    if isinstance(label, float | np.floating) and np.isfinite(label):
        label = float(label) if abs(float(label)) > 1e-70 else 0.0
        if not label.is_integer() and float(np.float32(label)) == label:
            return float(str(np.float32(label)))
    return decoded(whole_if_possible(label))


def label_text(label: Any) -> str:
    """Write a label, which may have several parts, as people would."""
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(str(as_written(part)).removesuffix(" 00:00:00") for part in parts)


def label_texts(labels: Iterable[Any]) -> list[str]:
    """Write several labels, and number any that would otherwise read alike."""
    texts = [*map(label_text, labels)]
    times, taken = Counter(texts), set(texts)
    for i, text in enumerate(texts):
        if times[text] > 1:
            numbered = (f"{text} ({n})" for n in range(1, 2 * len(texts) + 2))
            texts[i] = next(each for each in numbered if each not in taken)
            taken.add(texts[i])
    return texts


def as_index(labels: Iterable[Any]) -> pd.Index:
    """Return an index of these labels. To read text takes pandas longer than to fill a frame."""
    labels = tuple(labels)
    return (
        _of_text(labels).view()
        if all(type(x) is str for x in labels)
        else pd.Index(list(labels), tupleize_cols=False)
    )


@lru_cache(maxsize=64)
def _of_text(labels: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(labels))
