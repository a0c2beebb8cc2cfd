"""The production function with experience, over a box of assumptions and over groups."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from prodfn.core.errors import SpecificationError, warn
from prodfn.core.storage.archive import FileName
from prodfn.core.types import Array, Column
from prodfn.estimators.experience.bounds import Bounds
from prodfn.estimators.experience.groups import group_bounds, learning_rates
from prodfn.estimators.experience.identified_set import ExperienceSet, read_box
from prodfn.estimators.experience.model import ExperienceModel
from prodfn.estimators.experience.point import Statistic


class Experience(ExperienceModel, tag="experience"):
    """Flynn's (2019) production function, q = θ_v·v + θ_k·k + θ_s·s + a.

    Experience grows with output, S_t = δ·S_{t-1} + Q_{t-1}, and price-taking firms know it. The
    elasticities are identified given δ and the discount factor: `fit` estimates them at one
    pair, and `bounds` over a box.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    output : column name
        Log gross output.
    flexible : column name
        The log input that is chosen in the period, such as materials.
    state : column name or list of them
        Log inputs that are chosen beforehand.
    spending : column name
        Log spending on the flexible input, in the money of price times output. It may be
        `flexible` itself.
    price : column name, optional
        The log real price of output: net of general inflation, as `spending` is. By default
        output is deflated revenue, with a price of one.
    initial : column name, optional
        The log stock of experience, read in each firm's first row. Without a value there, the
        stock is backcast.
    age : number or column name, default 10
        A backcast assumes that the firm has produced its first output for this many periods.
        ``math.inf`` gives the steady state. A column holds ages in periods, not logs.
    burn_in : int, default 2
        The periods after a backcast that only build the stock, and are not used otherwise.
    gaps : {"restart", "interpolate", "drop"}
        After a period without output: backcast again; interpolate log output across the gap; or
        leave the firm's later rows out.
    method : {"moments", "plug_in"}
        The Euler equation's mean with a law of motion in lagged productivity, or the paper's
        row-by-row form, which is far noisier.
    motion_degree : int, default 3
        The degree of productivity's law of motion. The plug-in form is always linear.
    controls : column name or list of them, optional
        Variables that shift the law of motion, such as the time column for year effects.
    categorical : column name or list of them, optional
        Those controls that hold numbers but are codes.
    weights : column name, optional
        Sampling weights, in levels. A pair of periods has the weight of its later row.

    References
    ----------
    Flynn (2019).

    Examples
    --------
    >>> import prodfn as pf
    >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
    >>> model = pf.Experience(pf.simulate.experience_panel(firms=500), **names, initial="s")
    >>> results = model.fit(persistence=0.8, discount=0.95)
    >>> results.params.round(2).to_dict()  # the truth is 0.55, 0.25 and 0.2
    {'v': 0.55, 'k': 0.25, 'experience': 0.2}
    """

    def bounds(
        self,
        *,
        persistence: float | tuple[float, float],
        discount: float | tuple[float, float],
        reject: float | None = None,
    ) -> Bounds:
        """Bound the estimates over the part of a box where all elasticities are positive.

        Parameters
        ----------
        persistence, discount : (float, float) or float
            The lowest and highest value of each, or one known value.
        reject : float, optional
            Also leave out the points that Hansen's J rejects at this level, such as 0.01.

        Returns
        -------
        Bounds
        """
        bounds = Bounds(self, self._box(persistence, discount), reject)
        warn(*bounds.warnings)
        return bounds

    def bounds_by_group(
        self,
        *,
        persistence: float | tuple[float, float],
        discount: float | tuple[float, float],
        by: Column = None,
        window: int | None = None,
        reject: float | None = None,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
    ) -> pd.DataFrame:
        """Bound the elasticities by industry, by rolling window of periods, or both.

        Parameters
        ----------
        persistence, discount, reject
            As in `bounds`.
        by, window, n_jobs, progress, checkpoint
            As in `learning_rates`.

        Returns
        -------
        pandas.DataFrame
            One row for each group: columns such as `experience lower` and `experience upper`, and
            in `problem` any error or warning.

        Examples
        --------
        >>> import prodfn as pf
        >>> frame = pf.simulate.experience_panel(firms=400)
        >>> frame["industry"] = frame.index.get_level_values("firm") % 2
        >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
        >>> model = pf.Experience(frame, **names, initial="s")
        >>> box = dict(persistence=(0.6, 0.9), discount=0.95)
        >>> len(model.bounds_by_group(**box, by="industry", progress=False))
        2
        """
        box = self._box(persistence, discount)
        job = {"n_jobs": n_jobs, "progress": progress, "checkpoint": checkpoint}
        return group_bounds(self, box, reject, by=by, window=window, **job)

    def identified_set(
        self,
        *,
        persistence: float | tuple[float, float],
        discount: float | tuple[float, float],
        statistics: Mapping[str, Statistic] | None = None,
        cluster: Column = None,
        reject: float | None = None,
    ) -> ExperienceSet:
        """Pose the problem that `prodfn.bayes.posterior` solves; it passes these arguments on.

        Parameters
        ----------
        persistence, discount : (float, float) or float
            The box.
        statistics : mapping from names to functions of a fit, optional
            What to bound beside the elasticities, the learning rate and the mean markup.
        cluster : column name, optional
            The Bayesian bootstrap weights these clusters, rather than firms.
        reject : float, optional
            As in `bounds`. The points are tested once, in the data, and left out of every draw.

        Returns
        -------
        ExperienceSet
        """
        box = self._box(persistence, discount)
        return ExperienceSet(self, box, statistics or {}, self._sample_for(cluster), reject)

    def learning_rates(
        self,
        *,
        persistence: float,
        discount: float,
        by: Column = None,
        window: int | None = None,
        cluster: Column = None,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: FileName | None = None,
    ) -> pd.DataFrame:
        """Estimate the learning rate by industry, by rolling window of periods, or both.

        Parameters
        ----------
        persistence, discount : float
            δ and β, as in `fit`.
        by : column name, optional
            Fit each value of this column apart.
        window : int, optional
            Fit each run of this many periods apart. Stocks still use the earlier periods.
        cluster : column name, optional
            As in `fit`.
        n_jobs, progress, checkpoint
            As in `Estimator.fit`.

        Returns
        -------
        pandas.DataFrame
            One row for each group: the learning rate with its error and 95% interval, the
            elasticities, the number of pairs, and in `problem` any error or warning.
        """
        point = {"persistence": persistence, "discount": discount, "cluster": cluster}
        job = {"n_jobs": n_jobs, "progress": progress, "checkpoint": checkpoint}
        return learning_rates(self, point, by=by, window=window, **job)

    def _box(self, persistence: Any, discount: Any) -> Array:
        self._resolve_overrides()
        if "estimate" in self._overrides:
            raise SpecificationError(
                f"{type(self).__name__} defines estimate, but the search over a box solves the "
                "built-in moments. Call fit at each point instead."
            )
        return read_box(persistence, discount)
