"""The posterior of an identified set."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_level, check_number, suggestion
from prodfn.core.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    ignoring,
    warn,
)
from prodfn.core.labels import as_index
from prodfn.core.statistics.chains import chain_table, chain_warnings, to_arviz
from prodfn.core.statistics.inference import NORMAL_IQR
from prodfn.core.thresholds import EMPTY_SETS
from prodfn.core.types import Array, Axes, Column, Mask
from prodfn.report import plots
from prodfn.report.disclosure import Support
from prodfn.report.estimates import SetEstimates
from prodfn.report.summary import Summary, build_summary

_SIDES = ["lower", "upper"]


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(SetEstimates, tag="posterior"):
    """Draws of the bounds. A draw whose set is empty has NaN bounds, and includes no value.

    Attributes
    ----------
    method : {"mixture", "bootstrap"}

    Examples
    --------
    >>> import prodfn as pf
    >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
    >>> model = pf.Experience(pf.simulate.experience_panel(firms=500), **names, initial="s")
    >>> box = dict(persistence=(0.7, 0.9), discount=0.95)
    >>> post = pf.bayes.posterior(model, **box, method="bootstrap", draws=20, n_jobs=1)
    >>> post.bounds("experience").shape
    (20, 2)
    """

    method: str
    _how: str
    _names: list[Column]
    _direct: Array
    # Indexed [chain, draw, name, (lower, upper)].
    _draws: Array
    _mixture: Mapping[str, Array] = field(default_factory=dict)
    _diverged: Mask | None = None
    _approximation_warnings: tuple[ProdfnWarning, ...] = ()
    _facts: tuple[tuple[str, str], ...] = ()
    _clusters: Support | None = None

    def bounds(self, name: Column) -> pd.DataFrame:
        """Return one row for each draw, with columns `lower` and `upper`."""
        return pd.DataFrame(self._of(name).copy(), columns=_SIDES).rename_axis("draw")

    def inclusion(self, name: Column, value: Any) -> Any:
        """Return the posterior probability that a value is in the identified set.

        See :eq:`bayes-inclusion` in the manual.

        Parameters
        ----------
        name : name
            A parameter or statistic.
        value : float or array
            The values to test.

        Returns
        -------
        float or numpy.ndarray
        """
        draws = self._of(name)
        lower, upper = np.sort(draws[~np.isnan(draws[:, 0])], axis=0).T
        inside = np.searchsorted(lower, value, "right") - np.searchsorted(upper, value, "left")
        return inside / len(draws) if np.ndim(value) else float(inside / len(draws))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return credible intervals, each of which holds its whole set in this share of the draws.

        Draws whose set is empty are left out.
        """
        draws, tail = np.concatenate(self._draws), (1 - check_level(level)) / 2
        with ignoring(RuntimeWarning):
            lower = np.nanquantile(draws[..., 0], tail, axis=0, method="lower")
            upper = np.nanquantile(draws[..., 1], 1 - tail, axis=0, method="higher")
        return pd.DataFrame({"lower": lower, "upper": upper}, as_index(self._names))

    def hypothesis_interval(self, name: Column, threshold: float = 0.05) -> tuple[float, float]:
        """Return the range of the values whose `inclusion` is at least the threshold.

        Parameters
        ----------
        name : name
            The quantity that is bounded, such as "experience".
        threshold : float, default 0.05
            The least posterior probability of lying in the identified set.

        Returns
        -------
        tuple of float
            The lower and the upper end; NaN, with a warning, if no value is that likely.
        """
        ends = self._interval(name, check_number("threshold", threshold, 0, 1, "(]"))
        if np.isnan(ends[0]):
            warn(
                IdentificationWarning(
                    f"No value of {name!r} is in the identified set with probability "
                    f"{threshold:g}: the set is mostly empty, or narrow beside its uncertainty.",
                    remedy="Lower the threshold, or look at `bounds`.",
                )
            )
        return ends

    @property
    def empty_share(self) -> float:
        """The share of draws in which the identified set is empty."""
        return float(np.isnan(self._draws).all(axis=(2, 3)).mean())

    @property
    def divergences(self) -> int:
        """The number of Stan's draws that diverged."""
        return 0 if self._diverged is None else int(self._diverged.sum())

    @property
    def diagnostics(self) -> pd.DataFrame:
        """`r_hat` and `ess` of each bound, and of the relabelled mixture's parameters."""
        return self._diagnostics.copy()

    @property
    def table(self) -> pd.DataFrame:
        """Each bound in the data, with its posterior `median` and its `sd`, from the quartiles."""
        centre, spread = robust_spread(np.concatenate(self._draws))
        columns = {"data": self._direct, "median": centre, "sd": spread}
        index = pd.MultiIndex.from_tuples([(name, side) for name in self._names for side in _SIDES])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    @property
    def converged(self) -> bool:
        """Whether the sampler gave no sign of trouble."""
        return not any(isinstance(w, ConvergenceWarning) for w in self._sampling_warnings())

    @property
    def warnings(self) -> tuple[ProdfnWarning, ...]:
        """Every warning about this posterior."""
        return (*self._sampling_warnings(), *self._approximation_warnings)

    def summary(self) -> Summary:
        """Show the method, the bounds' posterior, hypothesis intervals and the diagnostics."""
        chains, length = self._draws.shape[:2]
        facts = {"Method": self._how, "Draws": f"{chains * length:,}"}
        facts["Empty sets"] = f"{self.empty_share:.1%} of draws"
        facts.update(self._facts)
        if self.method == "mixture":
            facts["Draws"] += f" in {chains} chains; {self.divergences} diverged"
            for label, rows in zip(("Bounds", "Mixture"), self._diagnostic_parts(), strict=True):
                worst = rows["r_hat"].max(), rows["ess"].min()
                facts[label] = "R-hat at most {:.3f}, effective size at least {:.0f}".format(*worst)
        table = self.table.round(8).set_axis(list(self._bound_draws()))
        intervals = [self._interval(name, 0.05) for name in self._names]
        ends = pd.DataFrame(intervals, pd.Index(self._names, name="5% hypothesis interval"), _SIDES)
        blocks = [facts, table, ends.round(8)]
        return build_summary("Posterior of the identified set", blocks, self.warnings)

    @plots.with_warnings
    def plot(
        self, ax: Axes | None = None, *, parameter: Column = None, threshold: float = 0.05
    ) -> Axes:
        """Plot the probability of inclusion, and shade the hypothesis interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default, those of a new figure.
        parameter : name, optional
            By default "experience" if there is one, and otherwise the first.
        threshold : float, default 0.05
            The least posterior probability of lying in the identified set.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if parameter is None:
            parameter = "experience" if "experience" in self._names else self._names[0]
        ends = self._of(parameter)[np.isfinite(self._of(parameter))]
        low, high = np.quantile(ends, [0.002, 0.998]) if len(ends) else (0.0, 1.0)
        margin = 0.1 * (high - low) or 0.5
        values = np.linspace(low - margin, high + margin, 600)
        threshold = check_number("threshold", threshold, 0, 1, "(]")
        shares = self.inclusion(parameter, values)
        direct = self._direct[self._names.index(parameter)]
        return plots.plot_inclusion(values, shares, threshold, direct, parameter, ax)

    def to_arviz(self) -> Any:
        """Return the bounds, any mixture's parameters and the divergences, for ArviZ."""
        bounds = {name.replace(" ", "_"): draws for name, draws in self._bound_draws().items()}
        mixture = {f"mixture_{name}": draws for name, draws in self._mixture.items()}
        stats = {} if self._diverged is None else {"diverging": self._diverged}
        return to_arviz({**bounds, **mixture}, stats)  # type: ignore[dict-item]

    def __repr__(self) -> str:
        return (
            f"<Posterior of an identified set: {self._draws[..., 0, 0].size:,} draws{self._flag}>"
        )

    def _support(self) -> Support | None:
        return self._clusters

    def _of(self, name: Column) -> Array:
        if callable(name):
            raise SpecificationError(
                "A posterior holds only what was bounded in its draws. Pass the function as "
                "posterior(..., statistics={'name': function}), and ask for it by name."
            )
        if name not in self._names:
            raise SpecificationError(f"No bounds on {name!r}. {suggestion(name, self._names)}")
        return self._draws[:, :, self._names.index(name)].reshape(-1, 2)

    def _interval(self, name: Column, threshold: float) -> tuple[float, float]:
        # The probability is a step function, which rises and falls only at the draws' bounds.
        ends = self._of(name)[~np.isnan(self._of(name))]
        likely = ends[self.inclusion(name, ends) >= threshold]
        return (float(likely.min()), float(likely.max())) if len(likely) else (np.nan, np.nan)

    def _bound_draws(self) -> dict[str, Array]:
        return {
            f"{name} {side}": self._draws[:, :, i, j]
            for i, name in enumerate(self._names)
            for j, side in enumerate(_SIDES)
        }

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        quantities = self._bound_draws()
        for name, draws in self._mixture.items():
            for place in np.ndindex(draws.shape[2:]):
                quantities[f"mixture {name}{list(place)}"] = draws[:, :, *place]
        return chain_table(quantities)

    def _diagnostic_parts(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        split = 2 * len(self._names)
        return self._diagnostics.iloc[:split], self._diagnostics.iloc[split:]

    def _sampling_warnings(self) -> Iterator[ProdfnWarning]:
        if self.method == "mixture":
            remedy = "Take more draws, or fewer components: see choose_components."
            yield from chain_warnings(self._diagnostics, remedy)
        if self.divergences:
            yield ConvergenceWarning(
                f"{self.divergences:,} of Stan's draws diverged, so it may have missed part of the "
                "posterior.",
                remedy="Use a longer warmup or fewer components, or method='bootstrap'.",
            )
        if self.empty_share > EMPTY_SETS:
            yield IdentificationWarning(
                f"The identified set is empty in {self.empty_share:.0%} of the draws, so the data "
                "may reject the model.",
                details="Those draws include no value, and the medians leave them out.",
            )


def robust_spread(draws: Array) -> tuple[Array, Array]:
    """Return the medians of the draws that are not NaN, and a deviation from their quartiles."""
    with ignoring(RuntimeWarning):
        low, centre, high = np.nanquantile(draws, [0.25, 0.5, 0.75], axis=0, method="nearest")
        return centre, (high - low) / NORMAL_IQR
