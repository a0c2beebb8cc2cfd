"""One small job of each kind that takes a checkpoint, and a way to kill it."""

import os
import signal
import time
import warnings

import numpy as np
import pandas as pd

import prodfn as pf
from prodfn.core.jobs import checkpoint
from prodfn.equilibrium import LearningGame, count_equilibria, pakes_mcguire
from prodfn.structural import MSM, EntryProblem, Laplace, data_moments
from tests.entry_games import many_firms

SPEC = {"output": "y", "free": "l", "state": "k", "proxy": "m"}
ROLES = {
    "output": "q",
    "flexible": "v",
    "state": "k",
    "spending": "spend",
    "price": "p",
    "initial": "s",
}
BOX = {"persistence": (0.7, 0.9), "discount": (0.9, 0.96)}


def firms(seed=0):
    frame = pf.simulate.acf_panel(design=2, firms=240, seed=seed)
    return frame.assign(industry=frame.index.codes[0] % 12)


def curved(params, rng):
    return {"a": params["x"] ** 2, "b": params["y"] + 0.01 * rng.normal(), "c": params["x"] * 0 + 1}


def moment_problem(kind, simulate=curved):
    moments, bounds = pd.Series({"a": 1.0, "b": 2.0, "c": 1.0}), {"x": (-2, 2), "y": (0, 4)}
    return kind(simulate, moments=moments, moments_cov=0.01 * np.eye(3), bounds=bounds)


def bootstrap(file, data=0, degree=2, **options):
    model = pf.LevinsohnPetrin(firms(data), **SPEC, degree=degree)
    return model.fit(se="bootstrap", checkpoint=file, **{"reps": 450} | options).draws


def groups(file, data=0, degree=2):
    found = pf.fit_by_group(
        pf.LevinsohnPetrin, firms(data), by="industry", checkpoint=file, degree=degree, **SPEC
    )
    return np.append(found.params, found.productivity)


def study(file, degree=2, **options):
    def fit(frame):
        return pf.LevinsohnPetrin(frame, **SPEC, degree=degree).fit()

    return pf.simulate.monte_carlo(
        firms, fit, truth={"l": 0.6}, reps=12, checkpoint=file, **options
    ).estimates


def moments(file, power=1):
    return data_moments(
        firms(), lambda frame: (frame[["y", "l"]] ** power).mean(), reps=150, checkpoint=file
    ).moments_cov


def msm(file, simulate=curved, **options):
    found = moment_problem(MSM, simulate).fit(checkpoint=file, **options)
    return np.append(found.table, found.evaluations)


def laplace(file, simulate=curved, **options):
    found = moment_problem(Laplace, simulate).fit(checkpoint=file, draws=240, warmup=5, **options)
    return np.append(found.draws, found.evaluations)


def posterior(file, method="bootstrap", data=0, draws=100, **options):
    model = pf.Experience(pf.simulate.experience_panel(firms=80, seed=data), **ROLES)
    settings = {"method": method, "draws": draws, "n_jobs": 1, "checkpoint": file}
    return pf.bayes.posterior(model, **BOX, **settings, **options).bounds("experience")


def mixture(file, **options):
    return posterior(file, "mixture", draws=60, components=1, warmup=20, engine="stanli", **options)


def sweep(file, scale=1):
    class Edited(LearningGame):
        def cost(self, know_how):
            return scale * super().cost(know_how)

    game = Edited(progress_ratio=0.8, forgetting=0.1, states=6, floor=4)
    grid = {"progress_ratio": [0.7, 0.8], "forgetting": [0.02, 0.1]}
    found = count_equilibria(game, grid, ranges={"forgetting": (0, 0.2)}, checkpoint=file)
    return np.concatenate([each.x for each in found.at(progress_ratio=0.8, forgetting=0.1)])


def entry(file, method="epl"):
    data = pakes_mcguire(many_firms(2)).simulate(5, industries=300, start="limit")
    columns = {"market": "industry", "time": "period", "active": ["action_0", "action_1"]}
    problem = EntryProblem(data, **columns, size="size", discount=0.95)
    return problem.fit(method, se="bootstrap", reps=300, checkpoint=file).cov


JOBS = [bootstrap, groups, study, moments, msm, laplace, posterior, mixture, sweep, entry]


def killed_after(seconds, job, file):
    """Run a job in a fork that saves at every step, and kill it. Tell whether it was cut short."""
    with warnings.catch_warnings(action="ignore"):
        child = os.fork()
    if not child:
        checkpoint.SECONDS_BETWEEN_SAVES, checkpoint._SHARE_OF_TIME = 0.0, 0.5
        try:
            job(file)
        finally:
            os._exit(0)
    time.sleep(seconds)
    os.kill(child, signal.SIGKILL)
    return os.WIFSIGNALED(os.waitpid(child, 0)[1])
