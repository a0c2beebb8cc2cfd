"""Ctrl-C stops workers and compiled solvers cleanly."""

import os
import signal
import subprocess
import sys
import time

import pytest

from tests.designs import any_warning

pytestmark = any_warning


SCRIPT = """
import warnings
import prodfn as pf
warnings.simplefilter("ignore")
model = pf.ACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m")
print(model.fit(se="bootstrap", reps=60, n_jobs=2, progress=False).std_errors["l"], flush=True)
model.fit(se="bootstrap", reps=100_000, n_jobs=2, progress=False)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.slow
def test_a_script_without_a_main_guard_runs_in_parallel_and_stops_at_ctrl_c(tmp_path):
    (tmp_path / "script.py").write_text(
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + SCRIPT, "utf-8"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], **pipes) as child:
        assert 0 < float(child.stdout.readline()) < 0.05
        time.sleep(2)
        child.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in child.communicate(timeout=30)[1]


INTERRUPTED = """
import os, signal, threading
import numpy as np, pandas as pd
from prodfn import equilibrium as eq
from prodfn.structural import RDModel
signal.signal(signal.SIGINT, signal.default_int_handler)
industry, game = eq.RDIndustry.electric_motors(), eq.LearningGame(progress_ratio=0.85, forgetting=0)
motors = eq.oblivious_equilibrium(industry)
model = RDModel(industry, motors.simulate(1, start=100), periods=4, entry_rate=motors.entry_rate)
for solve in (
    lambda: eq.oblivious_equilibrium(industry),
    lambda: eq.homotopy(game, "forgetting", stop=0.01),
    lambda: eq.pakes_mcguire(game.replace(forgetting=0.05)).limiting_distribution,
    lambda: model(pd.Series({"setback": 0.4}), np.random.default_rng(0)),
):
    solve()
    for i in range(40):
        try:
            threading.Timer(0.005 + i / 3000, os.kill, (os.getpid(), signal.SIGINT)).start()
            for _ in range(50):
                solve()
        except KeyboardInterrupt:
            print("stopped")
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.slow
def test_ctrl_c_stops_the_compiled_solvers_cleanly():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    # Python drops an interrupt that arrives while it collects garbage, so a few may be lost.
    assert done.stdout.count("stopped") > 140
