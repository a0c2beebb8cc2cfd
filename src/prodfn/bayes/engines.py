"""Run the Stan program by NUTS, through CmdStan or through stanli."""

import hashlib
import io
import logging
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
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
    """What to sample: Stan's data, one start for each chain, and the lengths."""

    data: Mapping[str, Any]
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
                        f"{cause} So stanli runs instead; engine='stanli' skips the attempt."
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

    key = hashlib.sha256((program() + cmdstanpy.cmdstan_path()).encode()).hexdigest()[:16]
    target = (
        _cache_folder(os.environ.get("XDG_CACHE_HOME"))
        / f"mixture-{key}{'.exe' * (os.name == 'nt')}"
    )
    if not target.exists():
        if progress:
            print(
                "Compiling the Stan program, once. It takes about a minute.",
                file=sys.stderr,
                flush=True,
            )
        # Jobs that start together each compile apart, and the last to finish is kept.
        with _quiet_cmdstanpy(), tempfile.TemporaryDirectory(dir=target.parent) as folder:
            source = Path(folder, "mixture.stan")
            source.write_text(program(), encoding="utf-8")
            Path(cmdstanpy.CmdStanModel(stan_file=source).exe_file).replace(target)
    return target


@cache
def _cache_folder(chosen: str | None) -> Path:
    with suppress(OSError, RuntimeError):
        folder = Path(chosen or Path.home() / ".cache", "prodfn")
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return Path(tempfile.mkdtemp(prefix="prodfn-"))


def _through_cmdstan(run: Run) -> tuple[Array, Mask]:
    import cmdstanpy

    with _quiet_cmdstanpy(), tempfile.TemporaryDirectory() as folder:
        fit = cmdstanpy.CmdStanModel(exe_file=compiled_program(run.progress)).sample(
            data=dict(run.data),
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
