"""The stopping test by itself: levels, the end of a round, and the outcome."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import approx, sample_of

from smdb_jax import Status
from smdb_jax._core import stopping
from smdb_jax._core.contract import Centre, Proposal
from smdb_jax._core.control import counter
from smdb_jax._core.setting import Setting

DOUBLE = np.dtype(float)
SETTING = Setting(None, jnp.array(1e-6), (DOUBLE,), DOUBLE)


def at(height):
    return Centre((jnp.array([3.0, 4.0]),), jnp.array(float(height)), (jnp.array([1.0, 0.0]),))


def after(start, height):
    """The tracker of a solve that has come down from `start` to `height`."""
    tracker = stopping.begin(stopping.allocate(DOUBLE), at(start), jnp.array(1.0))
    return stopping.follow(tracker, at(height), SETTING)


def judge(tracker, height, gain, evaluations, norm=None, **proposal):
    level = stopping.levels(tracker, at(height), SETTING)
    proposal = Proposal(at(0).point, jnp.array(float(gain)), **proposal)
    return stopping.judge(tracker, at(height), proposal, norm, level, counter(evaluations), SETTING)


def test_noise_is_the_rounding_of_f_and_of_x():
    assert after(9, 2).noise == approx(np.finfo(float).eps * (4 * 2 + 3 / 2), abs=0)


@pytest.mark.parametrize(
    ("start", "height", "size"),
    [(9, 2, 2), (1e6, 3e-3, 3e-3), (1001, 1000, 1), (-1, -9, 8), (5, 0, 5e-3)],
)
def test_small_is_relative_to_f_but_at_most_the_decrease(start, height, size):
    level = stopping.levels(after(start, height), at(height), SETTING)
    assert level.loose - level.noise == approx(1e-6 * size, abs=0)
    assert level.strict <= level.loose


def test_a_small_gain_ends_the_first_round_but_not_the_solve():
    assert not judge(after(9, 2), 2, 3e-6, 30)[1]
    tracker, is_over, status = judge(after(9, 2), 2, 1e-6, 30)
    assert (is_over, status) == (True, Status.RUNNING)
    assert (tracker.round_start, tracker.round_height) == (30, 2)


@pytest.mark.parametrize(
    ("gained", "spent", "proposal", "status"),
    [
        (1e-6, 10, {}, Status.CONVERGED),
        (5e-6, 10, {}, Status.RUNNING),
        (5e-6, 300, {}, Status.CONVERGED),
        (0, 10, {"is_provisional": True}, Status.RUNNING),
    ],
)
def test_the_solve_ends_with_a_round_that_gains_nothing(gained, spent, proposal, status):
    tracker, *_ = judge(after(9, 2), 2, 0, 30)
    assert judge(tracker, 2 - gained, 0, 30 + spent, **proposal)[1:] == (True, status)


def test_a_timid_gain_must_be_smaller_by_four_digits():
    assert not judge(after(9, 2), 2, 3e-10, 30, is_timid=True)[1]
    assert judge(after(9, 2), 2, 1e-10, 30, is_timid=True)[1]


def test_a_long_aggregate_is_doubted_and_then_stalls():
    tracker, *_ = judge(after(9, 2), 2, 0, 30)
    aggregate, ends = {"norm": jnp.array(1.0), "aggregate_error": jnp.array(0.0)}, []
    for turn in range(stopping.PATIENCE + 1):
        tracker, is_over, status = judge(tracker, 2, 0, 31 + turn, **aggregate)
        ends.append(bool(is_over))
    assert ends == [False] * stopping.PATIENCE + [True]
    assert status == Status.STALLED


@pytest.mark.parametrize(("height", "status"), [(1.9, Status.NOT_FINITE), (2.1, Status.CONVERGED)])
def test_a_wall_matters_only_if_f_falls_towards_it(height, status):
    tracker, *_ = judge(after(9, 2), 2, 0, 30)
    level = stopping.levels(tracker, at(2), SETTING)
    for value in (np.nan, height):
        sample = sample_of(at(2), np.array([2.9, 4.0]), value, np.array([1.0, 0.0]))
        tracker = stopping.watch_wall(tracker, sample, jnp.array(1e-6), level)
    assert judge(tracker, 2, 0, 40)[2] == status


def test_unbounded_means_that_the_start_is_lost():
    tracker = after(9, 2)
    assert not stopping.is_unbounded(tracker._replace(norm=1e30), jnp.array(-1e150))
    assert stopping.is_unbounded(tracker._replace(norm=1e33), jnp.array(2.0))
    assert stopping.is_unbounded(tracker, jnp.array(-1e155))
