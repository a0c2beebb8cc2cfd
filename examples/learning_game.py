"""Every equilibrium that we can find of the learning-by-doing game, and how they connect."""

import matplotlib.pyplot as plt

from prodfn.equilibrium import LearningGame, count_equilibria, find_equilibria, homotopy

game = LearningGame(progress_ratio=0.85, forgetting=0.025)
equilibria = find_equilibria(game)
for found in equilibria:
    print(
        f"V(1,1) = {found.values[0, 0]:.3f}, long-run Herfindahl {found.limiting_herfindahl:.3f}, "
        f"spectral radius {found.spectral_radius:.3f}"
    )

figure = plt.figure(figsize=(11, 8), layout="constrained")
equilibria[-1].plot(figure.add_subplot(221, projection="3d"))
equilibria[-1].plot(figure.add_subplot(222), kind="distribution")
homotopy(game, "forgetting", start=0, stop=0.1).plot(figure.add_subplot(223))
grid = {"progress_ratio": [0.65, 0.75, 0.85], "forgetting": [0.015, 0.022, 0.025, 0.03, 0.06]}
count_equilibria(game, grid, n_jobs=-1).plot(figure.add_subplot(224))
figure.savefig("learning_game.png", dpi=110)
print("Saved learning_game.png")
