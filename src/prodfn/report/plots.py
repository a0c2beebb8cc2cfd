"""Plots of estimates, distributions, chains and equilibria. Matplotlib loads with the first."""

import functools
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from prodfn.core.errors import ProdfnWarning, gist
from prodfn.core.labels import label_text
from prodfn.core.types import Array, Axes, Column, Mask

Plot = TypeVar("Plot", bound=Callable[..., Any])
_MOST_NOTES, _LETTERS_AN_INCH = 3, 19


def axes(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(name: object) -> str:
    """Keep Matplotlib from reading dollar signs in a user's name as mathematics."""
    return str(name).replace("$", r"\$")


def legend(ax: Axes, entries: Iterable[tuple[Any, object]], **options: Any) -> Any:
    """Draw a legend of (artist, name). Matplotlib would drop a name that starts with _."""
    handles, names = zip(*entries, strict=True)
    drawn = ax.legend(handles, ["x"] * len(names), frameon=False, **options)
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set_text(plain(name))
    return drawn


def shortened(text: str, most: int = 36) -> str:
    """Cut the middle out of a label that would crowd out its plot."""
    return text if len(text) <= most else f"{text[: most - 11]}…{text[-10:]}"


def with_warnings(plot: Plot) -> Plot:
    """Make a result's plot repeat its warnings under the axes, since a figure travels alone."""

    @functools.wraps(plot)
    def noted(result: Any, *arguments: Any, **options: Any) -> Any:
        drawn = plot(result, *arguments, **options)
        ax = drawn[(-1, 0)[: drawn.ndim]] if isinstance(drawn, np.ndarray) else drawn
        note_warnings(ax, result.warnings)
        return drawn

    return cast(Plot, noted)


def note_warnings(ax: Any, warnings: Iterable[ProdfnWarning]) -> None:
    """Write the start of each warning under the axes."""
    lines = [f"Warning: {gist(warning)}" for warning in warnings]
    if len(lines) > _MOST_NOTES:
        lines[_MOST_NOTES - 1 :] = [f"The result has {len(lines) - _MOST_NOTES + 1} more."]
    width = max(int(ax.get_window_extent().width / ax.figure.dpi * _LETTERS_AN_INCH), 40)
    text = plain("\n".join(textwrap.fill(line, width) for line in lines))
    if text and all(other.get_text() != text for other in ax.texts):
        above = [x for x in ax.texts if x.get_gid() == "warnings"] or [ax.xaxis.label]
        place = {"xycoords": "axes fraction" if ax.name == "3d" else (ax, above[-1])}
        style = {"va": "top", "fontsize": 7, "color": "firebrick", "gid": "warnings"}
        ax.annotate(text, (0, 0), (0, -5), textcoords="offset points", **place, **style)


def plot_intervals(table: pd.DataFrame, xlabel: str, ax: Axes | None) -> Axes:
    """Draw each row's `estimate` on its interval from `lower` to `upper`."""
    ax = axes(ax)
    heights = np.arange(len(table))
    ax.hlines(heights, table["lower"], table["upper"], linewidth=2)
    ax.plot(table["estimate"], heights, "o")
    ax.axvline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.set_yticks(heights, [plain(name) for name in table.index])
    ax.set(xlabel=xlabel, ylim=(len(table) - 0.5, -0.5))
    return ax


def plot_side_by_side(estimates: pd.DataFrame, errors: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw each column's estimates with 95% intervals, against a line at its first row's."""
    ax, entries = axes(ax), []
    for i, name in enumerate(estimates):
        values, reach = estimates.iloc[:, i], 1.96 * errors.iloc[:, i]
        heights = np.arange(len(values)) + 0.4 * ((i + 0.5) / estimates.shape[1] - 0.5)
        ax.axvline(values.iloc[0], color=f"C{i}", linewidth=0.8, linestyle=":")
        ax.hlines(heights, values - reach, values + reach, f"C{i}", linewidth=2)
        entries.append((ax.plot(values, heights, "o", color=f"C{i}")[0], name))
    low, high = estimates.min(axis=None) - 0.3, estimates.max(axis=None) + 0.3
    ax.set_yticks(range(len(estimates)), [plain(name) for name in estimates.index])
    ax.set(xlim=np.clip(ax.get_xlim(), low, high), ylim=(len(estimates) - 0.5, -0.5))
    ax.set_xlabel("Elasticity and 95% interval, without each rejected assumption")
    legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_distributions(samples: Mapping[str, Array], xlabel: str, ax: Axes | None) -> Axes:
    """Draw histograms on common bins that leave out the farthest tails."""
    ax = axes(ax)
    pooled = np.concatenate(list(samples.values()))
    low, high = np.quantile(pooled, [0.002, 0.998])
    n_bins = int(np.clip(np.sqrt(len(pooled) / len(samples)), 10, 60))
    entries = []
    for label, values in samples.items():
        counts, edges = np.histogram(values, n_bins, (low, high))
        density = counts / len(values) / np.diff(edges)
        entries.append((ax.stairs(density, edges, fill=True, alpha=0.5, label=plain(label)), label))
    ax.set(xlabel=xlabel, ylabel="Density")
    if len(samples) > 1:
        ax.margins(y=0.08 * len(samples) + 0.05)
        legend(ax, entries)
    return ax


def plot_conditional_mean(x: Array, y: Array, labels: tuple[str, str], ax: Axes | None) -> Axes:
    """Draw a thinned scatter, the means of y in bins of x, and the 45-degree line."""
    ax = axes(ax)
    order = np.argsort(x)
    shown = order[:: max(1, len(order) // 5000)]
    ax.plot(x[shown], y[shown], ".", color="0.6", alpha=0.3, markersize=3, rasterized=True)
    bins = np.array_split(order, min(20, len(order)))
    means = np.array([(x[rows].mean(), y[rows].mean()) for rows in bins])
    ax.plot(*means.T, "o-", label="Mean in bins of equal size")
    ax.axline((x.mean(), x.mean()), slope=1, color="0.3", linestyle=":", label="No change")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.legend(frameon=False)
    return ax


def plot_region(
    x: Array,
    y: Array,
    values: Array,
    marks: Mapping[str, Array],
    labels: tuple[str, str, str],
    ax: Axes | None,
) -> Axes:
    """Colour a grid by values indexed [y, x], grey where they are NaN, and mark some points."""
    ax = axes(ax)
    ax.set_facecolor("0.85")
    if np.isfinite(values).any():
        top = np.nanquantile(values, 0.99)
        mesh = ax.pcolormesh(x, y, values, shading="nearest", vmax=top, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=plain(labels[2]), extend="max")
    for (label, point), marker in zip(marks.items(), "v^", strict=False):
        if np.isfinite(point).all():
            ax.plot(*point, marker, color="crimson", markersize=10, label=label, clip_on=False)
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    if ax.lines:
        ax.legend(loc="lower left")
    return ax


def plot_inclusion(
    values: Array, shares: Array, threshold: float, bounds: Array, name: object, ax: Axes | None
) -> Axes:
    """Draw the probability that each value is in a set, shaded where it reaches the threshold."""
    ax = axes(ax)
    ax.plot(values, shares)
    label = f"Hypothesis interval at {threshold:g}"
    ax.fill_between(values, shares, where=list(shares >= threshold), alpha=0.25, label=label)
    ax.axhline(threshold, color="0.5", linewidth=0.8)
    if np.isfinite(bounds).any():
        ax.vlines(bounds[np.isfinite(bounds)], 0, 1, "0.2", ":", label="Bounds in the data")
    ax.set(xlabel=plain(name), ylabel="Probability of being in the identified set", ylim=(0, 1.2))
    ax.set_yticks(np.linspace(0, 1, 6))
    ax.legend(frameon=False, ncols=2, loc="upper center", fontsize="small", handlelength=1)
    return ax


def plot_bands(
    curves: Mapping[Any, pd.DataFrame], labels: tuple[str, str, str], ax: Axes | None
) -> Axes:
    """Draw each frame's `estimate` over its index, in a band, with a dashed `reference`."""
    ax = axes(ax)
    entries = []
    for name, curve in curves.items():
        (line,) = ax.plot(curve["estimate"], "o-", markersize=4, label=plain(name))
        colour = line.get_color()
        entries.append((line, name))
        ax.fill_between(curve.index, curve["lower"], curve["upper"], color=colour, alpha=0.2, lw=0)
        ax.plot(curve["reference"], "--", color=colour, linewidth=1)
    (dashes,) = ax.plot([], [], "--", color="0.3", linewidth=1, label=labels[2])
    ax.set(xlabel=labels[0], ylabel=labels[1])
    legend(ax, [*entries, (dashes, labels[2])])
    return ax


def plot_surface(
    x: Array, y: Array, heights: Array, labels: Sequence[str], ax: Axes | None
) -> Axes:
    """Draw heights indexed [x, y]: as a surface, or as colours on axes of two dimensions."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(layout="constrained").add_subplot(projection="3d")
    if ax.name == "3d":
        solid: Any = ax
        grid = np.meshgrid(x, y, indexing="ij")
        solid.plot_surface(*grid, heights, cmap="viridis", edgecolor="0.2", linewidth=0.15)
        solid.view_init(elev=28, azim=-125)
        solid.set_box_aspect(None, zoom=0.9)
    else:
        ax.figure.colorbar(ax.pcolormesh(x, y, heights.T, shading="nearest"), ax=ax)
    ax.set(xlabel=labels[0], ylabel=labels[1], title=labels[2])
    return ax


def plot_counts(table: pd.DataFrame, label: str, ax: Axes | None) -> Axes:
    """Shade one cell for each whole number in a table, whatever the spacing of its labels."""
    import matplotlib as mpl

    ax, most = axes(ax), int(table.to_numpy().max())
    shades = mpl.colormaps["Blues"].resampled(most + 1)
    mesh = ax.pcolormesh(table.to_numpy(), cmap=shades, vmin=-0.5, vmax=most + 0.5)
    ax.figure.colorbar(mesh, ax=ax, label=label, ticks=range(most + 1))
    for axis, values in ((ax.xaxis, table.columns), (ax.yaxis, table.index)):
        shown = np.arange(0, len(values), len(values) // 8 + 1)
        axis.set_ticks(shown + 0.5, [f"{value:.3g}" for value in values[shown]])
        axis.set_label_text(str(values.name).replace("_", " ").capitalize())
    return ax


def plot_family(
    x: Array, heights: Array, levels: Array, labels: Sequence[str], ax: Axes | None
) -> Axes:
    """Draw one line for each row of heights, coloured by its level."""
    import matplotlib as mpl

    ax = axes(ax)
    colours = mpl.cm.ScalarMappable(mpl.colors.Normalize(levels.min(), levels.max()), "viridis")
    for row, colour in zip(heights, colours.to_rgba(levels), strict=True):
        ax.plot(x, row, color=colour)
    ax.figure.colorbar(colours, ax=ax, label=labels[2])
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax


def plot_path(path: pd.Series, levels: Mapping[str, float], ax: Axes | None) -> Axes:
    """Draw a series over time, with horizontal lines at two levels."""
    ax = axes(ax)
    ax.plot(path, ".-")
    for (label, level), style in zip(levels.items(), (":", "--"), strict=True):
        ax.axhline(level, color="0.3", linestyle=style, linewidth=1, label=label)
    ax.set(xlabel="Period", ylabel=plain(path.name).replace("_", " ").capitalize())
    ax.legend(frameon=False)
    return ax


def plot_cloud(
    points: pd.DataFrame, intervals: pd.DataFrame, labels: Sequence[str], ax: Axes | None
) -> Axes:
    """Draw points in two columns, and the rectangle of two intervals from `lower` to `upper`."""
    ax = axes(ax)
    ax.plot(*points.to_numpy().T, ".", markersize=4, alpha=0.4, label=labels[0], rasterized=True)
    x, y = intervals[["lower", "upper"]].to_numpy()
    ax.plot(x[[0, 1, 1, 0, 0]], y[[0, 0, 1, 1, 0]], color="C3", label=labels[1])
    ax.set(xlabel=plain(points.columns[0]), ylabel=plain(points.columns[1]))
    ax.legend()
    return ax


def traces(draws: Mapping[Column, Array]) -> Any:
    """Draw every chain of each parameter over the steps, and return the axes."""
    import matplotlib.pyplot as plt

    size = (7, 0.8 + 1.4 * len(draws))
    axes = plt.subplots(len(draws), sharex=True, squeeze=False, figsize=size, layout="constrained")[
        1
    ]
    for ax, (name, chains) in zip(axes[:, 0], draws.items(), strict=True):
        ax.plot(chains.T, linewidth=0.5, alpha=0.6)
        ax.set_ylabel(plain(name))
    axes[-1, 0].set_xlabel("Step")
    return axes[:, 0]


def pairs(draws: Mapping[Column, Array]) -> Any:
    """Draw each parameter's histogram and each pair's scatter, and return the axes."""
    import matplotlib.pyplot as plt

    names, side = list(draws), 1.5 + 1.5 * len(draws)
    grid = {"sharex": "col", "squeeze": False, "figsize": (side, side), "layout": "constrained"}
    axes = plt.subplots(len(names), len(names), **grid)[1]  # type: ignore[call-overload]
    for (row, column), ax in np.ndenumerate(axes):
        x, y = draws[names[column]].ravel(), draws[names[row]].ravel()
        ax.set_visible(column <= row)
        if column == row:
            ax.hist(x, bins=30)
            ax.set_yticks([])
        elif column < row:
            ax.plot(x, y, ".", markersize=2, alpha=0.2, rasterized=True)
        ax.set(xlabel=plain(names[column]), ylabel=plain(names[row]))
        ax.label_outer()
    return axes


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
