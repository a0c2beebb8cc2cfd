"""Run the Stan program by NUTS, through CmdStan or through stanli."""

import atexit
import hashlib
import io
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from prodfn.core.arguments import check_choice
from prodfn.core.errors import EstimationError, ProdfnWarning, SpecificationError, warn
from prodfn.core.jobs.progress import is_watched, progress_bar
from prodfn.core.types import Array, Mask

_INSTALL = (
    "On any platform, conda install -c conda-forge cmdstan cmdstanpy brings all that it needs."
)
_REFRESH = 10
_TARGET_ACCEPTANCE = 0.8
_MOST_DOUBLINGS = 7


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """What to sample: Stan's data, one start for each chain, and the lengths.

    `density` gives the log posterior, up to a constant, against which the engine is checked.
    """

    data: Mapping[str, Any]
    density: Callable[[Array], float]
    starts: Array
    warmup: int
    draws: int
    seed: int
    parallel_chains: int
    progress: bool


def program() -> str:
    """Return the text of the Stan program."""
    return resources.files("prodfn.bayes").joinpath("mixture.stan").read_text(encoding="utf-8")


def choose_engine(engine: str | None, progress: bool = False) -> str:
    """Return the engine asked for, or else CmdStan where one is installed and can compile."""
    check_choice("engine", engine, (None, "cmdstanpy", "stanli"))
    if engine != "stanli":
        try:
            import cmdstanpy

            cmdstanpy.cmdstan_path()
        except (ImportError, ValueError) as error:
            if engine is not None:
                raise SpecificationError(
                    f"engine='cmdstanpy' needs that package and a CmdStan ({error}). {_INSTALL} Or "
                    "use engine='stanli', which needs no compiler."
                ) from None
        else:
            try:
                compiled_program(progress)
                return "cmdstanpy"
            except (OSError, RuntimeError, ValueError) as error:
                cause = f"CmdStan was found, but cannot compile ({str(error).strip()[-300:]})."
                if engine is not None or not _has_stanli():
                    raise EstimationError(
                        f"{cause} It needs make and a C++ compiler. {_INSTALL}"
                    ) from error
                warn(
                    ProdfnWarning(
                        f"{cause} So stanli runs instead.",
                        remedy="engine='stanli' skips the attempt.",
                    )
                )
    if not _has_stanli():
        raise SpecificationError(
            "No Stan engine is installed. Try pip install 'prodfn[stan]', which has wheels for "
            f"macOS, Windows on x86-64 and Linux with glibc 2.28 or later. {_INSTALL} "
            "method='bootstrap' needs no Stan."
        )
    return "stanli"


def _has_stanli() -> bool:
    try:
        import stanli  # noqa: F401
    except (ImportError, OSError):
        return False
    return True


def sample(engine: str, run: Run) -> tuple[Array, Mask]:
    """Return the draws of z, indexed [chain, draw, parameter], and which ones diverged."""
    try:
        return _through_stanli(run) if engine == "stanli" else _through_cmdstan(run)
    except (RuntimeError, ValueError) as error:
        raise EstimationError(
            f"Stan failed through {engine}. Try the other engine, or method='bootstrap'. It said: "
            f"{error}"
        ) from error


def _check_density(run: Run, evaluate: Callable[[Array], tuple[float, Array]]) -> None:
    """Refuse an engine whose log density, or its gradient, differs from NumPy's."""
    points = np.random.default_rng(0).standard_normal((3, run.starts.shape[1]))
    found = [evaluate(z) for z in points]
    gaps = np.diff([value - run.density(z) for z, (value, _) in zip(points, found, strict=True)])
    step, gradient = 1e-4 * points[1], found[0][1]
    rise = (run.density(points[0] + step) - run.density(points[0] - step)) / 2
    scale = np.abs(gradient * step).sum()
    if not (np.abs(gaps).max() < 1e-4 and abs(gradient @ step - rise) < 1e-3 * scale):
        raise RuntimeError(
            "nothing, but its density differs from the one that NumPy computes, so its draws "
            "would be wrong."
        )


class _IterationCounter(io.TextIOBase):
    """Turns the lines that stanli prints into steps of a progress bar."""

    def __init__(self, bar: Any) -> None:
        self.bar = bar
        self.done: dict[str, int] = {}

    def write(self, text: str) -> int:
        for chain, iteration in re.findall(r"(?:Chain \[(\d+)\] )?Iteration: +(\d+)", text):
            self.bar.update(int(iteration) - self.done.get(chain, 0))
            self.done[chain] = int(iteration)
        return len(text)


def _through_stanli(run: Run) -> tuple[Array, Mask]:
    import stanli

    model = stanli.Model(stan_code=program(), data=dict(run.data))
    _check_density(run, model.log_prob_grad)
    total = len(run.starts) * (run.warmup + run.draws)
    with progress_bar(total, "Stan", run.progress) as bar, redirect_stdout(_IterationCounter(bar)):
        fit = model.sample(
            chains=len(run.starts),
            seed=run.seed,
            warmup=run.warmup,
            samples=run.draws,
            delta=_TARGET_ACCEPTANCE,
            max_depth=_MOST_DOUBLINGS,
            inits=run.starts,
            parallel_chains=run.parallel_chains,
            refresh=_REFRESH,
        )
    return np.array(fit.draws()), fit["divergent__"].reshape(len(run.starts), -1) > 0


def compiled_program(progress: bool) -> Path:
    """Return the program, compiled into the user's cache; the package may be read-only."""
    import cmdstanpy

    # An upgrade in place keeps CmdStan's path. These files hold its version and its options.
    home = Path(cmdstanpy.cmdstan_path())
    files = [home / name for name in ("makefile", "make/local") if (home / name).is_file()]
    sources = [program().encode(), bytes(home), *(file.read_bytes() for file in files)]
    key, lasting = _digest(b"|".join(sources)), _cache_folder(os.environ.get("XDG_CACHE_HOME"))
    for folder in (lasting, _spare_folder()):
        for file in folder.glob(f"mixture-{key}-*"):
            with suppress(OSError):  # a whole file has its checksum in its name
                if file.stem.endswith(_digest(file.read_bytes())) and os.access(file, os.X_OK):
                    return file
    if progress:
        text = "Compiling the Stan program, once. It takes about a minute."
        print(text, file=sys.stderr, flush=True)
    # Jobs that start together each compile apart, and the last to finish is kept.
    with _quiet_cmdstanpy(), tempfile.TemporaryDirectory(dir=_spare_folder()) as scratch:
        source = Path(scratch, "mixture.stan")
        source.write_text(program(), encoding="utf-8")
        built = Path(cmdstanpy.CmdStanModel(stan_file=source).exe_file)
        name = f"mixture-{key}-{_digest(built.read_bytes())}{built.suffix}"
        built = built.replace(_spare_folder() / name)
    with suppress(OSError), tempfile.TemporaryDirectory(dir=lasting) as scratch:
        return Path(shutil.copy(built, scratch)).replace(lasting / name)
    return built


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


@cache
def _spare_folder() -> Path:
    """Return a folder that lasts as long as the process, for when the cache is full."""
    folder = tempfile.mkdtemp(prefix="prodfn-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@cache
def _cache_folder(chosen: str | None) -> Path:
    with suppress(OSError, RuntimeError):
        folder = Path(chosen or Path.home() / ".cache", "prodfn")
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return _spare_folder()


def _through_cmdstan(run: Run) -> tuple[Array, Mask]:
    import cmdstanpy

    with _quiet_cmdstanpy(), tempfile.TemporaryDirectory() as folder:
        model = cmdstanpy.CmdStanModel(exe_file=compiled_program(run.progress))
        data = str(Path(folder, "data.json"))
        cmdstanpy.write_stan_json(data, dict(run.data))

        def evaluate(z: Array) -> tuple[float, Array]:
            row = model.log_prob({"z": z}, data, sig_figs=17).to_numpy()[0]
            return row[0], row[1:]

        _check_density(run, evaluate)
        fit = model.sample(
            data=data,
            chains=len(run.starts),
            seed=run.seed,
            iter_warmup=run.warmup,
            iter_sampling=run.draws,
            adapt_delta=_TARGET_ACCEPTANCE,
            max_treedepth=_MOST_DOUBLINGS,
            inits=[{"z": start} for start in run.starts],
            parallel_chains=run.parallel_chains,
            show_progress=run.progress and is_watched(),
            output_dir=folder,
        )
        draws = np.swapaxes(fit.draws(), 0, 1)
        return draws[:, :, -run.starts.shape[1] :], fit.method_variables()["divergent__"].T > 0


@contextmanager
def _quiet_cmdstanpy() -> Iterator[None]:
    """Drop cmdstanpy's log; the posterior gives its own diagnostics."""

    def keep(record: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("cmdstanpy")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
