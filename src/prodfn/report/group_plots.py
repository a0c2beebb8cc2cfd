"""One estimate for each of a few groups, or of hundreds."""

from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.labels import label_text, label_texts
from prodfn.core.types import Axes, Mask
from prodfn.report.plots import axes, plain, shortened

IMPLAUSIBLE: dict[str, Any] = {"marker": "x", "color": "C3", "linestyle": "", "clip_on": False}

_INCHES_FOR_A_LABEL, _TALLEST, _MARGINS = 0.145, 17.0, 1.0


def trusted_range(table: pd.DataFrame, marked: Mask) -> tuple[float, float]:
    """Return limits that show the plausible estimates, and all but the wildest of the rest."""
    trusted = table[~marked].dropna(subset="estimate")
    trusted = trusted if len(trusted) else table
    low, high = trusted["estimate"].min(), trusted["estimate"].max()
    everything = table[[name for name in ("estimate", "lower", "upper") if name in table]]
    widths = (trusted["upper"] - trusted["lower"]).dropna() if "lower" in table else []
    reach = max((high - low) / 2, np.median(widths) if len(widths) else 0.0)
    low, high = (
        max(low - reach, everything.min(axis=None)),
        min(high + reach, everything.max(axis=None)),
    )
    margin = 0.05 * (high - low) or 0.05
    return low - margin, high + margin


def plot_groups(table: pd.DataFrame, labels: tuple[str, str], ax: Axes | None) -> Axes:
    """Draw each row's `estimate` from `lower` to `upper`, with a cross where it is `marked`.

    A new figure grows with the rows. If their labels still do not fit, the rows are ranked by
    their estimates, and some are labelled.
    """
    if ax is None:
        ax = axes(None)
        figure: Any = ax.figure
        figure.set_figheight(
            np.clip(_MARGINS + 1.3 * _INCHES_FOR_A_LABEL * len(table), 3, _TALLEST)
        )
        inches = figure.get_figheight() - _MARGINS
    else:
        inches = ax.get_window_extent().height / ax.figure.dpi
    every = int(np.ceil(len(table) * _INCHES_FOR_A_LABEL / inches))
    if every > 1:
        table = table.sort_values("estimate", kind="stable")
    heights, marked = np.arange(len(table)), table["marked"].to_numpy(dtype=bool)
    low, high = trusted_range(table, marked)
    estimates, size = table["estimate"].to_numpy(), 6 if every == 1 else 3
    colours = np.where(marked, "C3", "C0").tolist()
    ax.hlines(heights, table["lower"], table["upper"], colours, linewidth=size / 4, alpha=0.7)
    ax.plot(estimates[~marked], heights[~marked], "o", markersize=0.8 * size, color="C0")
    within = (low <= estimates) & (estimates <= high)
    for rows, label, marker in (
        (marked & within, "Implausible", "x"),
        (estimates < low, "Implausible, off the scale", "<"),
        (estimates > high, "Implausible, off the scale" * (not (estimates < low).any()), ">"),
    ):
        if rows.any():
            style: dict[str, Any] = IMPLAUSIBLE | {
                "marker": marker,
                "markersize": size,
                "label": label,
            }
            ax.plot(np.clip(estimates[rows], low, high), heights[rows], **style)
    if marked.any():
        ax.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small"
        )
    ax.axvline(0, color="0.7", linewidth=0.8, zorder=0)
    names = [*map(plain, label_texts(shortened(label_text(x)) for x in table.index[::every]))]
    ax.set_yticks(heights[::every], names, fontsize=8 if len(table) > 8 else None)
    ranked = f", ranked; one in {every} is labelled" if every > 1 else ""
    ax.set(xlabel=f"{plain(labels[0])}, with 95% interval", ylabel=plain(labels[1]) + ranked)
    ax.set(xlim=(low, high), ylim=(len(table) - 0.5, -0.5))
    return ax
