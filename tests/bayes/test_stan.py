"""The Stan program against SciPy, and the two engines against a closed form and each other."""

import os
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import prodfn as pf
from prodfn.bayes import engines, mixture
from prodfn.bayes.mixture import Coordinates

needs_cmdstan = pytest.mark.skipif("CMDSTAN" not in os.environ, reason="CMDSTAN is not set")
# CmdStan compiles for a minute or two.
WITH_CMDSTAN = [needs_cmdstan, pytest.mark.slow]
ENGINES = ["stanli", pytest.param("cmdstanpy", marks=WITH_CMDSTAN)]


def coordinates_for(components):
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.normal(size=(400, 3)), 2 + rng.normal(size=(200, 3)) @ np.tri(3)])
    rows = mixture.Whitening.of(rows)[1]
    return Coordinates(rows, mixture.fit_mixture(rows, components, rng))


def log_posterior(coordinates, z):
    """SciPy's densities, and the Jacobian of z to the natural parameters by differences."""
    lower = np.tril_indices(3)

    def natural(z):
        found = coordinates.mixture(z)
        precisions = found.factors @ found.factors.swapaxes(1, 2)
        return found.weights, found.means, precisions

    def flat(z):
        weights, means, precisions = natural(z)
        return np.concatenate([weights[1:], means.ravel(), precisions[:, *lower].ravel()])

    weights, means, precisions = natural(z)
    total = stats.dirichlet(np.full(len(weights), mixture.PRIOR_COUNT)).logpdf(weights)
    total += stats.norm(0, mixture.PRIOR_MEAN_SD).logpdf(means).sum()
    density = 0.0
    for weight, mean, precision in zip(weights, means, precisions, strict=True):
        total += stats.wishart(4, np.eye(3) / mixture.PRIOR_SCATTER).logpdf(precision)
        normal = stats.multivariate_normal(mean, np.linalg.inv(precision))
        density += weight * normal.pdf(coordinates.rows)
    jacobian = [flat(z + step) - flat(z - step) for step in 1e-4 * np.eye(len(z))]
    return total + np.log(density).sum() + np.linalg.slogdet(jacobian)[1]


def draw(engine, coordinates):
    run = engines.Run(
        data=coordinates.stan_data(),
        density=coordinates.log_density,
        starts=np.zeros((2, coordinates.rotation.shape[1])),
        warmup=200,
        draws=1000,
        seed=1,
        parallel_chains=1,
        progress=False,
    )
    points, diverged = engines.sample(engine, run)
    assert diverged.shape == (2, 1000)
    assert not diverged.any()
    return np.concatenate(points)


@pytest.mark.parametrize("components", [1, 2, 3])
def test_the_density_and_its_gradient_equal_scipys(components):
    import stanli

    coordinates = coordinates_for(components)
    model = stanli.Model(stan_code=engines.program(), data=coordinates.stan_data())
    z, other, direction = np.random.default_rng(1).normal(size=(3, coordinates.rotation.shape[1]))
    value, gradient = model.log_prob_grad(z)
    expected = log_posterior(coordinates, z) - log_posterior(coordinates, other)
    assert value - model.log_prob_grad(other)[0] == pytest.approx(expected, abs=1e-6)
    up, down = (log_posterior(coordinates, z + step * direction) for step in (1e-3, -1e-3))
    assert gradient @ direction == pytest.approx((up - down) / 2e-3, rel=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_one_component_has_the_conjugate_posterior(engine):
    coordinates = coordinates_for(1)
    means = np.array([coordinates.mixture(z).means[0] for z in draw(engine, coordinates)])
    assert_allclose(means.mean(axis=0), 0, atol=0.1 / 600**0.5)
    assert_allclose(means.std(axis=0), 1 / 600**0.5, rtol=0.1)


@needs_cmdstan
@pytest.mark.slow
def test_the_engines_agree():
    assert engines.choose_engine(None) == "cmdstanpy"
    coordinates = coordinates_for(2)
    ours, theirs = draw("stanli", coordinates), draw("cmdstanpy", coordinates)
    assert_allclose(ours.mean(axis=0), theirs.mean(axis=0), atol=0.15)
    assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.15)


def test_a_cmdstan_that_cannot_compile_gives_way_with_a_notice(tmp_path, monkeypatch, capsys):
    cmdstanpy = pytest.importorskip("cmdstanpy")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cmdstanpy, "cmdstan_path", lambda: str(tmp_path))
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    with pytest.warns(pf.ProdfnWarning, match="cannot compile.*stanli runs instead"):
        assert engines.choose_engine(None, progress=True) == "stanli"
    assert "Compiling" in capsys.readouterr().err
    with pytest.raises(pf.EstimationError, match="cannot compile"):
        engines.choose_engine("cmdstanpy")


def test_without_any_engine_the_error_says_what_to_install(monkeypatch):
    for package in ("stanli", "cmdstanpy"):
        monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(pf.SpecificationError, match=r"prodfn\[stan\].*conda-forge"):
        engines.choose_engine(None)


def test_relabelling_undoes_a_permutation():
    mode = coordinates_for(3).mode
    order = [2, 0, 1]
    shuffled = mixture.Mixture(mode.weights[order], mode.means[order], mode.factors[order])
    assert_allclose(shuffled.relabelled(mode).means, mode.means)


def test_our_own_density_equals_scipys():
    coordinates = coordinates_for(2)
    points = np.random.default_rng(1).normal(size=(3, coordinates.rotation.shape[1]))
    gaps = [coordinates.log_density(z) - log_posterior(coordinates, z) for z in points]
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("error", [(1.001, 1), (1, 1.05)])
def test_an_engine_with_a_wrong_density_or_gradient_is_refused(monkeypatch, error):
    import stanli

    right = stanli.Model.log_prob_grad

    def wrong(model, z):
        return tuple(factor * part for factor, part in zip(error, right(model, z), strict=True))

    monkeypatch.setattr(stanli.Model, "log_prob_grad", wrong)
    with pytest.raises(pf.EstimationError, match="differs from the one that NumPy computes"):
        draw("stanli", coordinates_for(2))


def test_the_compiled_program_follows_cmdstans_version_and_survives_damage(monkeypatch, tmp_path):
    import cmdstanpy

    built = []

    class Compiler:
        def __init__(self, stan_file):
            self.exe_file = stan_file.with_suffix("")
            self.exe_file.write_bytes((tmp_path / "makefile").read_bytes())
            self.exe_file.chmod(0o755)
            built.append(1)

    monkeypatch.setattr(cmdstanpy, "CmdStanModel", Compiler)
    monkeypatch.setattr(cmdstanpy, "cmdstan_path", lambda: str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for version in (b"2.36", b"2.36", b"2.37"):
        (tmp_path / "makefile").write_bytes(version)
        file = engines.compiled_program(False)
        assert file.read_bytes() == version
    assert len(built) == 2
    file.write_bytes(b"")
    assert engines.compiled_program(False).read_bytes() == b"2.37"
