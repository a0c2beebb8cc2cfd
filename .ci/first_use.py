"""Use each part of an installed package once, with none of its extras."""

from importlib import resources

import prodfn as pf
from prodfn.bayes import engines

assert "site-packages" in pf.__file__, pf.__file__
assert resources.files("prodfn").joinpath("py.typed").is_file()
assert "parameters" in engines.program()
engines.choose_engine(None)

fit = pf.ACF(pf.simulate.acf_panel(), output="y", free="l", state="k", proxy="m").fit()
assert abs(fit.params["l"] - 0.6) < 0.05
fit.plot().figure.savefig("productivity.png")

game = pf.equilibrium.EntryGame(fixed_profit=(0.5, 0.2), competition=1.0, entry_cost=2.0)
markets = pf.equilibrium.pakes_mcguire(game).simulate(5, industries=500)
columns = {"market": "industry", "time": "period", "active": ["action_0", "action_1"]}
assert pf.structural.EntryProblem(markets, **columns, discount=0.95).fit().converged
print("The installed package works.")
