"""Run the Stan program by NUTS, through CmdStan or through stanli."""

import hashlib
import io
import logging
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from prodfn.core.arguments import check_choice
from prodfn.core.errors import EstimationError, SpecificationError
from prodfn.core.parallel import progress_bar
from prodfn.core.types import Array, Mask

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
    return resources.files("prodfn.bayes").joinpath("mixture.stan").read_text()


def choose_engine(engine: str | None) -> str:
    """Return the engine asked for, or else CmdStan where one is installed."""
    check_choice("engine", engine, (None, "cmdstanpy", "stanli"))
    if engine == "stanli":
        return engine
    try:
        import cmdstanpy

        cmdstanpy.cmdstan_path()
    except (ImportError, ValueError) as error:
        if engine is None:
            return "stanli"
        raise SpecificationError(
            f"engine='cmdstanpy' needs that package and a CmdStan ({error}). Install them, or use "
            "engine='stanli', which needs no compiler."
        ) from None
    return "cmdstanpy"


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


def compiled_model() -> Any:
    """Compile a copy of the program in the user's cache; the package may be read-only."""
    import cmdstanpy

    key = hashlib.sha256((program() + cmdstanpy.cmdstan_path()).encode()).hexdigest()[:16]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "prodfn", key)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="prodfn-"))
    source = folder / "mixture.stan"
    if not source.exists() or source.read_text() != program():
        source.write_text(program())
    return cmdstanpy.CmdStanModel(stan_file=source)


def _through_cmdstan(run: Run) -> tuple[Array, Mask]:
    with _quiet_cmdstanpy(run.progress), tempfile.TemporaryDirectory() as folder:
        fit = compiled_model().sample(
            data=dict(run.data),
            chains=len(run.starts),
            seed=run.seed,
            iter_warmup=run.warmup,
            iter_sampling=run.draws,
            adapt_delta=_TARGET_ACCEPTANCE,
            max_treedepth=_MOST_DOUBLINGS,
            inits=[{"z": start} for start in run.starts],
            parallel_chains=run.parallel_chains,
            show_progress=run.progress,
            output_dir=folder,
        )
        draws = np.swapaxes(fit.draws(), 0, 1)
        return draws[:, :, -run.starts.shape[1] :], fit.method_variables()["divergent__"].T > 0


@contextmanager
def _quiet_cmdstanpy(progress: bool) -> Iterator[None]:
    """Keep only the news of a slow compilation; the posterior gives its own diagnostics."""

    def keep(record: logging.LogRecord) -> bool:
        return progress and str(record.msg).startswith("compiling")

    logger = logging.getLogger("cmdstanpy")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
