"""Turn the columns of a user's frame into numbers and category codes."""

import numpy as np
import pandas as pd

from prodfn.core.errors import DataError, DataWarning, count, listing, warn
from prodfn.core.types import Array, Indices, Mask


def offending_rows(column: pd.Series, bad: Mask) -> str:
    """Describe the first few bad values by their row labels."""
    first = column[bad].head(3)
    cells = zip(first.index.tolist(), first.tolist(), strict=True)
    examples = "; ".join(f"row {label}: {value!r}" for label, value in cells)
    return f"{count(int(bad.sum()), 'row')} ({examples})"


def as_text(column: pd.Series) -> pd.Series:
    """Return the values as trimmed text, with blanks as missing."""
    text = column.astype(object).astype("string").str.strip()
    return text.mask(text.eq("").fillna(False))


def is_blank(column: pd.Series) -> Mask:
    """Mark the values that are missing, or are text with nothing in it."""
    if pd.api.types.is_string_dtype(column.dtype):
        column = as_text(column)
    return column.isna().to_numpy()


def parse_numbers(column: pd.Series) -> tuple[Array, Mask]:
    """Return the values as floats, and a mask of those that are present but are no numbers."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        return values, np.zeros(len(column), dtype=bool)
    text = as_text(column).replace({"True": "1", "False": "0"})
    values = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return values, np.isnan(values) & text.notna().to_numpy()


def as_numbers(column: pd.Series) -> Array:
    """Return the values as floats, with NaN for missing ones; refuse anything else."""
    values, unreadable = parse_numbers(column)
    if unreadable.any():
        raise DataError(
            f"Column {column.name!r} must be numeric, but holds something else in "
            f"{offending_rows(column, unreadable)}. Correct these values or set them to NaN; "
            "pandas.read_csv takes na_values, decimal and thousands for this."
        )
    return values


def as_codes(column: pd.Series) -> Indices:
    """Number the distinct values from zero in sorted order; missing values get -1."""
    codes, labels = pd.factorize(column)
    if not len(labels):
        return codes
    labels = pd.Series(np.asarray(labels))
    if labels.dtype.kind == "O":
        # 7, 7.0 and ' 7' are one label: spreadsheets and merges produce all three.
        whole = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
        labels = as_text(pd.Series(whole, dtype=object)).str.normalize("NFKC")
        _warn_of_near_twins(labels.dropna().drop_duplicates(), column.name)
    ranks, _ = pd.factorize(labels, sort=True)
    return np.where(codes < 0, -1, ranks[codes])


def _warn_of_near_twins(labels: pd.Series, name: object) -> None:
    plain = labels.str.casefold().str.rstrip(".,;")
    twins = labels[plain.isin(plain[plain.duplicated()].head(1))]
    if len(twins):
        warn(
            DataWarning(
                f"Column {name!r} has labels that differ only in case or a final mark, such as "
                f"{listing(twins)}. They count as different; make them equal if they are not."
            )
        )
