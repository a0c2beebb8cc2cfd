"""Families of designs in which the proxy methods are consistent, from easy to barely identified."""

import numpy as np
import pandas as pd

import prodfn as pf

SPEC = {"output": "y", "free": ["l"], "state": ["k"], "proxy": "m"}
TRUTH = np.array([0.6, 0.4])


def responsive_panel(
    seed,
    *,
    firms=500,
    periods=8,
    persistence=0.7,
    keep=0.7,
    invest=0.3,
    capital_sd=0.2,
    wage_sd=0.0,
    labour_sd=0.0,
    noise=0.1,
    exit=0.0,
):
    """Simulate y = 0.6 l + 0.4 k + omega + noise, where next k = keep * k + invest * omega.

    With `wage_sd`, labour responds to a persistent wage, and ACF's assumptions hold with proxy m.
    With `labour_sd`, it has an error of its own, and those of OP and LP hold with proxy i.
    """
    rng = np.random.default_rng([seed, 14])
    omega, wage, k, alive, rows = *np.zeros((3, firms)), np.ones(firms, dtype=bool), []
    for t in range(-50, periods):
        shocks = rng.standard_normal((5, firms))
        k = keep * k + invest * omega + capital_sd * shocks[0]
        omega = persistence * omega + 0.3 * np.sqrt(1 - persistence**2) * shocks[1]
        wage = 0.4 * wage + wage_sd * np.sqrt(1 - 0.4**2) * shocks[2]
        if t >= 0:
            labour = k + (omega - wage) / 0.4 + labour_sd * shocks[3]
            planned = 0.6 * labour + 0.4 * k + omega
            columns = {"y": planned + noise * shocks[4], "l": labour, "k": k, "m": planned}
            frame = pd.DataFrame(columns | {"i": 0.5 * k + omega, "year": t})
            rows.append(frame.rename_axis("firm")[alive])
            alive &= rng.random(firms) > exit
    return pd.concat(rows).set_index("year", append=True).sort_index()


# Each family: its designs, as changes to `responsive_panel`.
FAMILIES = {
    "Persistence": [
        {"persistence": 0.3},
        {"persistence": 0.5},
        {"persistence": 0.85},
        {"persistence": 0.95},
    ],
    "Investment rule": [
        {"persistence": 0.8, "keep": 0.9, "capital_sd": 0.0},
        {"keep": 0.95, "invest": 0.2, "capital_sd": 0.0},
        {"keep": 0.9, "capital_sd": 0.05},
        {"keep": 0.9, "invest": 0.0},
    ],
    "Labour's own variation": [{"own": 0.005}, {"own": 0.02}, {"own": 0.1}, {"own": 0.5}],
    "Capital's own variation": [
        {"persistence": 0.8, "keep": 0.65, "invest": 0.4, "capital_sd": sd}
        for sd in (0.0, 0.02, 0.05, 0.4)
    ],
    "Noise": [{"noise": 0.02}, {"noise": 0.2}, {"noise": 0.4}, {"noise": 0.8}],
    "Exit": [{"exit": 0.03}, {"exit": 0.1}, {"exit": 0.2}, {"exit": 0.35}],
    "Sample size": [{"firms": 50}, {"firms": 150}, {"periods": 3}, {"firms": 2000}],
}


def model_of(method, seed, design):
    """Give each method the variation in labour, and the proxy, under which it is consistent."""
    design = dict(design)
    own, is_acf = design.pop("own", 0.3), issubclass(method, pf.ACF)
    frame = responsive_panel(seed, **design, **{"wage_sd" if is_acf else "labour_sd": own})
    return method(frame, **SPEC | {"proxy": "m" if is_acf else "i"})
