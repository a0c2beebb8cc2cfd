"""Simple panels with a known truth, for the options that ACF's designs do not exercise."""

import numpy as np
import pandas as pd
import pytest

import prodfn as pf

SPEC = {"output": "y", "free": ["l"], "state": ["k"], "proxy": "m"}
TRUTH = {"l": 0.6, "k": 0.4}
PROXY_METHODS = [pf.OlleyPakes, pf.LevinsohnPetrin, pf.ACF]

# Small panels often have a plausible rival to the estimate, and say so.
several_roots = pytest.mark.filterwarnings("ignore:The (moments have|criterion has) \\d+")
any_warning = pytest.mark.filterwarnings("ignore::prodfn.ProdfnWarning")


def rich_panel(firms=300, periods=8, seed=0, export_effect=0.0, trend=0.0, selection=0.0):
    """Simulate y = 0.6 l + 0.4 k + omega + shock, and a gross output with 0.5 on materials.

    `trend` adds a common productivity path that firms see. With `selection`, firms leave when
    productivity falls below a threshold that is lower for larger firms; otherwise at random.
    """
    rng = np.random.default_rng(seed)

    def noise(sd):
        return sd * rng.standard_normal(firms)

    omega, k, wage, price = noise(0.3), noise(1.0), noise(0.3), noise(0.3)
    export, industry = np.zeros(firms), rng.choice(["food", "metal", "wood"], firms)
    alive, frames = np.ones(firms, dtype=bool), []
    for t in range(-10, periods):
        threshold = -0.25 - selection * k
        k = 0.8 * k + 0.3 * omega + 0.3 * export + noise(0.3) + trend * max(t, 0)
        omega = 0.7 * omega + export_effect * export + noise(0.2)
        wage, price = 0.1 * wage + noise(0.3), 0.2 * price + noise(0.3)
        export = (rng.random(firms) < 0.15 + 0.6 * export).astype(float)
        if t > 0:
            alive &= omega > threshold if selection else rng.random(firms) > 0.05
        if t < 0:
            continue
        seen = omega + trend * t**2
        labour = 0.5 * k + 0.5 * seen - wage + noise(0.1)
        materials = 0.5 * k + seen - price
        shock = noise(0.1)
        columns = {
            "firm": np.arange(firms),
            "year": 2000 + t,
            "y": 0.6 * labour + 0.4 * k + seen + shock,
            "gross": 0.3 * labour + 0.5 * materials + 0.2 * k + seen + shock,
            "l": labour,
            "k": k,
            "m": 0.5 * k + seen,
            "materials": materials,
            "wage": wage,
            "price": price,
            "export": export,
            "industry": industry,
            "omega": omega,
        }
        shown = alive if selection else alive & (rng.random(firms) > 0.04)
        frames.append(pd.DataFrame(columns)[shown])
    return pd.concat(frames).sort_values(["firm", "year"]).reset_index(drop=True)


def panel_of(frame, **options):
    return pf.Panel(frame, firm="firm", time="year", **options)


def fit(frame, method=pf.LevinsohnPetrin, se="auto", **options):
    return method(panel_of(frame), **(SPEC | options)).fit(se=se)


def assert_near_truth(results, truth=TRUTH, most_error=0.03):
    """Require small standard errors, and the truth within four of them."""
    truth = pd.Series(truth)
    assert results.converged
    assert (results.std_errors < most_error).all()
    assert ((results.params - truth).abs() < 4 * results.std_errors).all(), results.params


EXPERIENCE = {
    "output": "q",
    "flexible": "v",
    "state": ["k"],
    "spending": "spend",
    "price": "p",
    "initial": "s",
}
TRUE_POINT = {"persistence": 0.8, "discount": 0.95}
BOX = {"persistence": (0.5, 1.0), "discount": (0.88, 0.98)}


def weak_coverage(seed):
    """Tell whether the S-set and the Wald set cover, where lagged labour is a weak instrument."""
    frame = rich_panel(firms=150, seed=seed)
    labour = 0.5 * frame.k + 2 * frame.omega - 0.1 * frame.wage
    frame = frame.assign(y=frame.y + 0.6 * (labour - frame.l), l=labour)
    model = pf.ACF(panel_of(frame), **SPEC, degree=1, motion_degree=1)
    results = model.fit()
    wald = results.converged and results.wald_test(["l", "k"], [0.6, 0.4]).pvalue > 0.05
    return model.s_test(TRUTH).pvalue > 0.05, wald


EXPORTERS = {"output": "y", "free": "v", "state": "k", "proxy": "v", "instruments": ["price"]}
EXPORTERS |= {"controls": {"price": "proxy"}}
SPENDING = {"flexible": "v", "spending": "spending", "revenue": "revenue"}


def exporter_panel(seed=0, firms=1000, periods=8, premium=0.1, shock_sd=0.1, exporters=0.3):
    """Simulate quantities y = 0.7 v + 0.3 k + omega + shock, for firms that face CES demand.

    Each row's planned markup `mu` is 4/3, and higher in logs by `premium` for an exporter.
    """
    rng = np.random.default_rng(seed)

    def lasting(persistence, sd):
        values = rng.normal(0, sd, (periods + 1, firms))
        for t in range(1, periods + 1):
            values[t] = persistence * values[t - 1] + np.sqrt(1 - persistence**2) * values[t]
        return values

    omega, price, access = lasting(0.7, 0.2), lasting(0.6, 0.3)[1:], lasting(0.8, 1.0)[1:]
    k, omega = lasting(0.8, 0.5)[1:] + 0.8 * omega[:-1], omega[1:]
    export = 1.0 * (access > np.quantile(access, 1 - exporters))
    mu = 4 / 3 * np.exp(premium * export)
    v = (np.log(0.7 / mu) + (0.3 * k + omega) / mu - price) / (1 - 0.7 / mu)
    planned, shock = 0.7 * v + 0.3 * k + omega, rng.normal(0, shock_sd, k.shape)
    year, firm = np.indices(k.shape)
    columns = {"firm": firm, "year": year, "y": planned + shock, "v": v, "k": k, "price": price}
    columns |= {"spending": v + price, "revenue": planned / mu + shock, "export": export, "mu": mu}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
