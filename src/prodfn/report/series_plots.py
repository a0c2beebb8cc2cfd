"""Plots over the periods and the groups of a panel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.labels import label_text, label_texts
from prodfn.core.types import Array, Axes, Mask
from prodfn.report.plots import axes, legend, plain, shortened

IMPLAUSIBLE: dict[str, Any] = {"marker": "x", "color": "C3", "linestyle": "", "clip_on": False}
_INCHES_FOR_A_LABEL, _TALLEST, _MARGINS = 0.145, 17.0, 1.0
# Beyond the colour cycle, a legend no longer tells lines apart.
_MOST_NAMED, _MOST_BANDS, _MOST_TICKS = 10, 4, 9
_STYLES = ("-", "--", ":", "-.")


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
        (estimates > high, "" if (estimates < low).any() else "Implausible, off the scale", ">"),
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


def by_group(values: Any) -> dict[str, Any]:
    """Split a Series or a frame whose last index level is the period by its other levels."""
    periods = values.index.get_level_values(-1)
    if values.index.nlevels == 1:
        return {"": values.set_axis(periods)}
    codes, groups = pd.factorize(values.index.droplevel(-1))
    return {x: values.set_axis(periods)[codes == i] for i, x in enumerate(label_texts(groups))}


def plot_lines(
    lines: Mapping[str, pd.Series | pd.DataFrame],
    periods: pd.Index,
    labels: tuple[str, str | None],
    ax: Axes | None,
) -> Axes:
    """Draw each line over the periods, broken where it has no value.

    A frame has an `estimate` in a band from `lower` to `upper`, and may be `marked` implausible.
    `labels` names the vertical axis and the legend.
    """
    ax = axes(ax)
    x = _time_axis(ax, periods)
    tables = {
        name: (line.to_frame("estimate") if isinstance(line, pd.Series) else line).reindex(periods)
        for name, line in lines.items()
    }
    handles: dict[str, Any] = {}
    for i, (name, table) in enumerate(tables.items()):
        style: dict[str, Any] = {"marker": "o", "markersize": 3.5 if len(x) < 40 else 0}
        if len(tables) > _MOST_NAMED:
            name, style = (
                f"Each of {len(tables):,} groups",
                {"color": "0.6", "lw": 0.6, "alpha": 0.5},
            )
        elif len(tables) <= len(_STYLES):
            style["linestyle"] = _STYLES[i]  # these print in black and white
        (handles[name],) = ax.plot(x, table["estimate"].to_numpy(), **style)
        if "lower" in table and len(tables) <= _MOST_BANDS:
            band = table[["lower", "upper"]].to_numpy(dtype=float).T
            ax.fill_between(x, *band, color=handles[name].get_color(), alpha=0.18, linewidth=0)
    if len(tables) > _MOST_NAMED:
        middle = pd.DataFrame([t["estimate"].to_numpy() for t in tables.values()]).median()
        (handles["Their median"],) = ax.plot(x, middle.to_numpy(), color="C0", linewidth=2.2)

    stacked = pd.concat(tables.values())
    if "marked" in stacked:
        marked = stacked["marked"].eq(True).to_numpy()
        shown = stacked if len(tables) <= _MOST_BANDS else stacked[["estimate"]]
        low, high = trusted_range(shown, marked)
        ax.set_ylim(low, high)
        if marked.any():
            heights = stacked["estimate"].clip(low, high).to_numpy()[marked]
            places = np.tile(x, len(tables))[marked]
            (handles["Implausible"],) = ax.plot(places, heights, **IMPLAUSIBLE)
    ax.set_ylabel(plain(labels[0]))
    handles.pop("", None)
    if handles:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        legend(
            ax,
            zip(handles.values(), label_texts(map(shortened, handles)), strict=True),
            title=None if labels[1] is None else plain(labels[1]),
            **(beside if _MOST_BANDS < len(tables) <= _MOST_NAMED else {}),
        )
    return ax


def _time_axis(ax: Axes, periods: pd.Index) -> Array:
    """Label the horizontal axis, and return each period's place: by value if they are years."""
    from matplotlib.ticker import MaxNLocator

    ax.set_xlabel(plain(periods.name))
    names = label_texts(periods)
    x = np.arange(len(periods), dtype=float)
    if isinstance(periods, pd.DatetimeIndex) and periods.year.is_unique:
        periods = periods.year
        names = [*map(str, periods)]
    if periods.dtype.kind in "iuf" and periods.is_monotonic_increasing and periods.max() < 2200:
        x = periods.to_numpy(dtype=float)
        if len(x) > _MOST_TICKS:
            ax.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, integer=True, steps=[1, 2, 5, 10]))
            ax.ticklabel_format(axis="x", useOffset=False)
            return x
    shown = slice(None, None, (len(x) - 1) // _MOST_TICKS + 1)
    slant = {"rotation": 30, "ha": "right"} if max(map(len, names)) > 4 else {}
    ax.set_xticks(x[shown], [plain(name) for name in names[shown]], **slant)  # type: ignore[arg-type]
    return x
