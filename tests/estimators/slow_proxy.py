"""The proxy estimators written the obvious way, with pandas, statsmodels and SciPy."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize


def polynomial(frame, degree):
    frame = frame - frame.mean()
    groups = (c for d in range(1, degree + 1) for c in combinations_with_replacement(frame, d))
    return np.column_stack([np.ones(len(frame)), *(frame[list(g)].prod(axis=1) for g in groups)])


def slow_fit(frame, acf, start, exit=False, years=False, export=False):
    """Estimate (l, k) with a quadratic first stage and a cubic law of motion."""
    frame = frame.copy()
    basis = polynomial(frame[["l", "k", "m"] if acf else ["k", "m"]], 2)
    year_dummies = pd.get_dummies(frame.year, drop_first=True, dtype=float).to_numpy()
    linear = [frame[[] if acf else ["l"]].to_numpy(), year_dummies[:, : 99 * years]]
    first = sm.OLS(frame.y.to_numpy(), np.hstack([basis, *linear])).fit()
    frame["phi"], frame["shock"] = basis @ first.params[: basis.shape[1]], first.resid
    if exit:
        stays = (frame.groupby("firm").year.transform("max") > frame.year).to_numpy(dtype=float)
        known = (frame.year < frame.year.max()).to_numpy()
        frame["p"] = sm.Probit(stays[known], basis[known]).fit(disp=0).predict(basis)
    pairs = frame.merge(frame.assign(year=frame.year + 1), on=["firm", "year"], suffixes=("", "_1"))
    inputs = ["l", "k"] if acf else ["k"]

    def innovations(beta):
        omega = pairs.phi - pairs[inputs] @ beta
        pairs["omega_1"] = pairs.phi_1 - pairs[[f"{name}_1" for name in inputs]] @ beta
        terms = [polynomial(pairs[["omega_1", "p_1"] if exit else ["omega_1"]], 3)]
        terms += [pairs[["export_1"]]] * export
        terms += [pd.get_dummies(pairs.year, drop_first=True, dtype=float)] * years
        return sm.OLS(omega.to_numpy(), np.hstack(terms)).fit().resid

    if acf:
        return optimize.fsolve(lambda b: innovations(b) @ pairs[["l_1", "k"]], start, xtol=1e-11)
    best = optimize.minimize_scalar(
        lambda b: ((innovations(np.array([b])) + pairs.shock) ** 2).sum(), (0.2, 0.6), tol=1e-9
    )
    return np.array([first.params[basis.shape[1]], best.x])
