"""Each example runs as a user would run it, and agrees with its independent answer."""

import runpy

import matplotlib
import numpy as np
import pytest
from support import ROOT

pytestmark = pytest.mark.usefixtures("float32", "third_party")
matplotlib.use("agg")


@pytest.fixture
def figures(request, tmp_path, monkeypatch):
    """What the `main` of the example named like the test returns."""
    monkeypatch.chdir(tmp_path)
    path = ROOT / "examples" / f"{request.node.name.removeprefix('test_')}.py"
    return runpy.run_path(str(path))["main"]()


def test_every_example_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in (ROOT / "examples").glob("*.py"))


def test_robust_regression(figures):
    exact, direct, in_optax, _ = figures.values()
    assert exact == pytest.approx(0.398150247)
    assert [direct, in_optax] == pytest.approx([exact, exact], rel=1e-4)


def test_quantiles(figures):
    np.testing.assert_allclose(figures["ours"], figures["exact"], 1e-4)


def test_svm(figures):
    np.testing.assert_allclose(*figures["least loss"], 1e-4)
    np.testing.assert_allclose(*figures["its derivative"], 1e-2)


def test_denoising(figures, tmp_path):
    assert figures["lower bound"] <= figures["energy"] <= 1.001 * figures["lower bound"]
    assert (tmp_path / "denoising.png").stat().st_size > 0


def test_baseline(figures, tmp_path):
    assert figures["ours"] == pytest.approx(figures["HiGHS"], rel=1e-6)
    assert (tmp_path / "baseline.png").stat().st_size > 0


def test_clustering(figures):
    assert figures["ours"] == pytest.approx(figures["k-means"], rel=1e-4)


def test_lagrangian_dual(figures):
    assert figures["ours"] == pytest.approx(figures["HiGHS"], rel=1e-3)


@pytest.mark.exhaustive  # test_sharding.py has the same solve on four devices
def test_two_processes(figures):
    assert figures["held"] == 8192
    assert figures["together"] == pytest.approx(figures["alone"], rel=1e-4)


def test_minibatch_flax(figures):
    assert figures["smdb_loss"] <= 0.9 * figures["adam_loss"]
    assert figures["smdb_units"] <= figures["adam_units"] / 4
    assert figures["smdb_weights"] <= figures["adam_weights"] / 10
    assert figures["smdb_pixels"] <= 61  # three are blank in every image
    assert figures["smdb_accuracy"] >= 0.96


@pytest.mark.exhaustive  # the recipes solve one such portfolio
def test_cvar_frontier(figures):
    assert figures["error"] <= 1e-4
    assert figures["violation"] <= 1e-5


def test_learned_weight(figures):
    assert figures["learned"] == pytest.approx(figures["best"], rel=1e-2)
