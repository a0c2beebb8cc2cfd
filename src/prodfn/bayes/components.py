"""Compare mixtures of several sizes, without sampling."""

from typing import Any

import numpy as np
import pandas as pd

from prodfn.bayes.mixture import Whitening, common_normals, fit_mixture, n_parameters
from prodfn.bayes.protocol import Problem
from prodfn.bayes.sampling import default_synthetic_rows, synthetic_bounds
from prodfn.core.arguments import check_integer
from prodfn.core.data.resampling import spawn_seeds
from prodfn.core.jobs.progress import progress_bar


def choose_components(
    model: Any, *, most: int = 6, seed: int = 0, progress: bool = True, **options: Any
) -> pd.DataFrame:
    """Fit mixtures of 1 to `most` components by EM, and say how well each serves.

    Take the smallest size whose `largest_gap` is small beside the posterior's spread. More
    components than `bic` supports overlap, which makes Stan slow.

    Parameters
    ----------
    model : Experience or IdentifiedSet
        The model whose bounds are wanted.
    most : int, default 6
        The largest size. Sizes with too many parameters for the data are left out.
    seed, progress
        As in `Estimator.fit`.
    **options
        As in `posterior`.

    Returns
    -------
    pandas.DataFrame
        For each size: `bic` (lower is better), the `smallest_weight`, and the `largest_gap`
        between a bound under the mixture and the same bound in the data.

    Examples
    --------
    >>> import prodfn as pf
    >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
    >>> model = pf.Experience(pf.simulate.experience_panel(firms=500), **names, initial="s")
    >>> box = dict(persistence=(0.7, 0.9), discount=0.95)
    >>> list(pf.bayes.choose_components(model, **box, most=2).columns)
    ['bic', 'smallest_weight', 'largest_gap']
    """
    problem = Problem(model, options)
    whitening, rows = Whitening.of(problem.rows())
    (n_rows, size), table = rows.shape, {}
    with progress_bar(check_integer("most", most, 1), "Mixtures", progress) as bar:
        for components, sequence in enumerate(spawn_seeds(seed, most), start=1):
            if components > 1 and n_rows < 2 * n_parameters(components, size):
                break
            rng = np.random.default_rng(sequence)
            mode = fit_mixture(rows, components, rng)
            normals = common_normals(components, default_synthetic_rows(n_rows), size, rng)
            bounds = synthetic_bounds(problem, whitening, normals, [mode])[0]
            differs = ~np.isclose(bounds, problem.direct, rtol=0, atol=0, equal_nan=True)
            gaps = np.nan_to_num(np.abs(bounds[differs] - problem.direct[differs]), nan=np.inf)
            penalty = n_parameters(components, size) * np.log(n_rows)
            bic = penalty - 2 * mode.memberships(rows)[1].sum()
            table[components] = [bic, mode.weights.min(), gaps.max(initial=0)]
            bar.update()
    columns = ["bic", "smallest_weight", "largest_gap"]
    return pd.DataFrame(table.values(), pd.Index(list(table), name="components"), columns)
