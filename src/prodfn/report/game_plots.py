"""Plots of equilibria, and of paths among them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from prodfn.core.labels import label_text
from prodfn.core.types import Array, Axes, Mask
from prodfn.report.plots import axes, legend, plain, plot_surface


def plot_branches(
    x: Array,
    y: Array,
    is_stable: Mask,
    labels: Sequence[str],
    ax: Axes | None,
    marks: Mapping[str, Mask],
) -> Axes:
    """Draw a curve, with a dotted line along each segment that is not stable, and mark points."""
    ax = axes(ax)
    for stable, style, label in (
        (True, "-", "Stable under Pakes-McGuire"),
        (False, ":", "Unstable"),
    ):
        ends = np.flatnonzero(np.diff(is_stable == stable, prepend=False, append=False))
        runs = [np.append(np.arange(a, b + 1), -1) for a, b in ends.reshape(-1, 2)]
        if runs:
            points = np.append([x, y], [[np.nan], [np.nan]], axis=1)[:, np.concatenate(runs)]
            ax.plot(*points, style, color="C0" if stable else "C3", label=label)
    for (label, where), marker in zip(marks.items(), "os", strict=True):
        if where.any():
            marked = x[where], y[where]
            ax.plot(*marked, marker, color="0.15", fillstyle="none", markersize=4, label=label)
    ax.set(xlabel=plain(labels[0]), ylabel=plain(labels[1]))
    ax.legend(frameon=False)
    return ax


def plot_by_state(heights: pd.Series, ax: Axes | None) -> Axes:
    """Draw a surface over an index of two numeric levels, and otherwise one bar for each row."""
    names = [plain(name or "state").replace("_", " ").capitalize() for name in heights.index.names]
    title, labels = plain(heights.name), heights.index.to_frame()
    is_numeric = len(labels.select_dtypes("number").columns) == len(names)
    if is_numeric and len(names) == 2 and labels.nunique().min() > 2:
        grid = heights.astype(float).unstack()
        x, y = grid.index.to_numpy(), grid.columns.to_numpy()
        return plot_surface(x, y, grid.to_numpy(), [*names, title], ax)
    ax, places = axes(ax), np.arange(len(heights))
    ax.bar(places, heights.to_numpy(dtype=float))
    shown = places[:: len(places) // 12 + 1]
    ax.set_xticks(shown, [plain(label_text(label)) for label in heights.index[shown]])
    ax.set(xlabel=", ".join(names), title=title)
    return ax


def plot_choice_fit(fit: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw shares in the `data` against the `model`, sized by `rows`, a colour for each action."""
    ax, handles, labels = axes(ax), [], []
    for (player, action), part in fit.groupby(level=[0, 1], sort=False):
        sizes = 4 + 200 * np.sqrt(part["rows"] / fit["rows"].max())
        handles.append(ax.scatter(part["model"], part["data"], sizes, alpha=0.5, linewidths=0))
        labels.append(f"{player} = {action}")
    ax.axline((0, 0), slope=1, color="0.3", linestyle=":")
    ax.set(xlabel="Chance in the model", ylabel="Share in the data")
    ax.set_title("One circle for each state, larger where it has more rows", fontsize="medium")
    for handle in legend(ax, zip(handles, labels, strict=True)).legend_handles:
        handle.set_sizes([40])
    return ax
