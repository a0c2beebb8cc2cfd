"""Hansen's J over a box of (persistence, discount): the points that the data themselves reject."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from prodfn.core.data.sample import Sample
from prodfn.core.errors import IdentificationWarning
from prodfn.core.thresholds import REJECTION_LEVEL
from prodfn.core.types import Array
from prodfn.estimators.experience.diagnosis import RowSums
from prodfn.estimators.experience.gmm import MomentEstimator
from prodfn.estimators.experience.gmm_inference import MomentFit

# J changes fast with persistence, and slowly with the discount factor.
_COARSE, _FINE = (8, 3), (41, 5)


def box_grid(box: Array, sizes: tuple[int, int]) -> tuple[list[Array], Array]:
    """Return the two axes of a grid over a box, and its points as rows."""
    axes = [
        np.unique(np.linspace(low, high, size)) for low, high, size in zip(*box, sizes, strict=True)
    ]
    return axes, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


class BoxTests:
    """The J test of the data at any point of a box."""

    def __init__(
        self, estimator: MomentEstimator, firm_sums: RowSums, sample: Sample, box: Array
    ) -> None:
        self.estimator, self.firm_sums, self.sample, self.box = estimator, firm_sums, sample, box

    def at(self, points: Array) -> pd.DataFrame:
        """Return each point with its `statistic`, `df`, `pvalue` and `admissible`."""
        rows = []
        for point, theta in zip(points, self.estimator.elasticities(points), strict=True):
            test = None
            if np.isfinite(theta).all():
                test = MomentFit(self.estimator, point, theta, self.firm_sums).hansen(self.sample)
            found = (test.statistic, test.df, test.pvalue) if test else (np.nan,) * 3
            rows.append((*point, *found, bool((theta > 0).all())))
        return pd.DataFrame(
            rows, columns=["persistence", "discount", "statistic", "df", "pvalue", "admissible"]
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        """The tests on a coarse grid."""
        return self.at(box_grid(self.box, _COARSE)[1])

    @property
    def rejected_share(self) -> float:
        """The share of the grid's admissible points that J rejects at 1%."""
        pvalues = self.table["pvalue"][self.table["admissible"]].dropna()
        return float((pvalues < REJECTION_LEVEL).mean())

    @cached_property
    def rejects_all(self) -> bool:
        """Whether J rejects every admissible point, between the grid's lines too."""
        if self.rejected_share != 1:
            return False
        table = self.table[self.table["admissible"]]
        best, reach = (
            table.loc[table["statistic"].idxmin()],
            np.ptp(self.box, axis=0) / [_COARSE[0] - 1, 2],
        )
        for _ in range(3):
            centre = best[["persistence", "discount"]].to_numpy(dtype=float)
            table = self.at(
                box_grid(np.clip([centre - reach, centre + reach], *self.box), (5, 3))[1]
            )
            table = table[table["admissible"]].dropna()
            best, reach = table.loc[table["statistic"].idxmin()], reach / 2
        return bool(best["pvalue"] < REJECTION_LEVEL)

    def margin(self, size: float) -> Callable[[Array], Array]:
        """Return a function of points that is positive where a test of this size accepts."""
        axes, points = box_grid(self.box, _FINE)
        table = self.at(points)
        room = scipy.special.chdtri(table["df"], size) - table["statistic"]
        grid = np.nan_to_num(room.to_numpy(), nan=-1e6).reshape([len(axis) for axis in axes])
        return scipy.interpolate.RegularGridInterpolator(
            axes, grid, bounds_error=False, fill_value=None
        )

    def describe(self) -> str:
        """Say how much of the box the data reject."""
        if np.isnan(self.rejected_share):
            return "no admissible point to test"
        tested = int(self.table["admissible"].sum())
        return f"rejects at 1% at {self.rejected_share:.0%} of {tested} admissible points of a grid"

    def warnings(self) -> Iterator[IdentificationWarning]:
        """Point out a box in which no point is left."""
        if self.rejects_all:
            yield IdentificationWarning(
                "Hansen's J rejects every point of the box that has positive elasticities, so the "
                "identified set is empty, and these bounds are those of a rejected model.",
                details="An error in measured output does this, and can pass for learning.",
                remedy="Widen the box, add year effects, or reconsider the model.",
            )
