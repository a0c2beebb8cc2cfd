"""Plots of Markov chains, whose draws are indexed [chain, step]."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from prodfn.core.types import Array, Column
from prodfn.report.plots import plain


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
