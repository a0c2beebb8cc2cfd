"""From nominal accounts to a sample table, the path of markups with bands, and its sources."""

import matplotlib.pyplot as plt

import prodfn as pf

raw = pf.simulate.accounts_panel(firms=500)
amounts = {"revenue": "sales", "materials": "inputs", "wage_bill": "pay", "capital": "book"}
accounts = pf.Accounts(raw, **amounts, labour="workers", deflators="prices", user_cost=0.15)
costs = {"m": "materials_bill", "l": "wage_bill", "k": "capital_cost"}


def markups(frame):
    shares = pf.CostShares(frame, output="y", costs=costs).fit(se=None)
    return pf.markups(shares, frame, flexible="m", spending="materials_bill", revenue="revenue")


path = pf.bootstrap(lambda frame: markups(frame).aggregate("sales"), accounts.panel)
parts = pf.fhk_decomposition(accounts.panel, markups(accounts.panel), size="revenue")
print(accounts.steps, path.summary(), parts.round(3), sep="\n\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
path.plot(left, kind="time")
pf.plot_table(parts.cumsum(), ax=right)
figure.savefig("accounts_to_markups.png", dpi=150)
