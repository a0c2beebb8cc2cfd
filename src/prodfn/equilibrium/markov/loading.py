"""Read the files that equilibria and paths save."""

from collections.abc import Iterator
from typing import Any

from prodfn.core.errors import FormatError, listing
from prodfn.core.storage.archive import FileName, read_archive
from prodfn.equilibrium.markov.game import Game
from prodfn.equilibrium.markov.path import Path


def load(file: FileName) -> Any:
    """Read an equilibrium or a path that its `save` method wrote.

    Parameters
    ----------
    file : file name
        If it holds a game of your own, define or import that game's class first.

    Returns
    -------
    Equilibrium or Path

    Examples
    --------
    >>> import tempfile
    >>> from prodfn.equilibrium import LearningGame, load, pakes_mcguire
    >>> found = pakes_mcguire(LearningGame(progress_ratio=0.85, forgetting=0.08))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     found.save(f"{folder}/equilibrium.npz")
    ...     print(load(f"{folder}/equilibrium.npz").game)
    LearningGame(progress_ratio=0.85, forgetting=0.08)
    """
    header, arrays = read_archive(file, "equilibrium", "path")
    classes = [kind for kind in _descendants(Game) if kind.__name__ == header["game"]]
    if not classes:
        raise FormatError(f"Define or import the class {header['game']} before loading this file.")
    # A notebook may have defined the class several times, and the latest is the one in use.
    # Ours and a user's may share a name, and then differ in their fields.
    given = {name: _tuples(value) for name, value in header["parameters"].items()}
    fitting = [k for k in classes if given.keys() <= getattr(k, "__dataclass_fields__", {}).keys()]
    if not fitting:
        raise FormatError(
            f"The class {header['game']} now lacks a field among {listing(given, 20)}."
        )
    game = fitting[-1](**given)
    if header["kind"] == "path":
        fields = {f"_{name}": values for name, values in arrays.items()}
        return Path(game=game, parameter=header["parameter"], ending=header["ending"], **fields)
    found = game.equilibrium(
        x=arrays["x"], converged=header["converged"], iterations=header["iterations"]
    )
    resized = len(found.x) != len(game.initial_guess())
    if resized or (found.converged and not found.residual < max(1e-6, 2 * header["residual"])):
        raise FormatError(f"The saved point is no equilibrium of {header['game']} as it is now.")
    return found


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _descendants(kind: type[Any]) -> Iterator[type[Any]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)
