"""When the next solver of a chain takes over, and whose verdict counts.

It follows a solver that has failed, or whose success is in doubt. If it finds a real decrease, or
the other had failed, its status is the solve's. If it finds none in fair time, the other's success
stands.
"""

import numpy as np
from jax import Array

from smdb_jax._core.control import choose, count, library
from smdb_jax._core.setting import Setting
from smdb_jax._core.state import Handover, SolverState, best_levels, is_running
from smdb_jax._core.status import Status, set_if

# Among the memories of a state, the start of an eager solver's fallback. From close to heavy kinks,
# where the interior-point method fails, the others would end less accurately.
START = "fallback"
_PATIENCE = 300  # evaluations in which a fallback must find a decrease,
_REAL_GAIN = 3  # of so many small gains


def has_failed(state: SolverState) -> Array:
    """In a way that another solver may not."""
    is_over = (state.status == Status.STALLED.value) | (state.status == Status.NOT_FINITE.value)
    return is_over & (state.best_value < np.inf)


def hand_over(state: SolverState, is_in_doubt: Array | bool) -> SolverState:
    """Call this after a step of a solver that has a fallback."""
    is_claimed = state.status == Status.CONVERGED.value
    is_due = (is_claimed & is_in_doubt) | has_failed(state)
    then = (state.evaluations, state.best_value, state.scale.first_value, is_claimed)
    return state._replace(
        handover=choose(is_due, Handover(state.handover.position + 1, *then), state.handover),
        trial=choose(is_due, state.best, state.trial),
        status=set_if(state.status, is_due, Status.RUNNING),
    )


def judge(state: SolverState, setting: Setting) -> SolverState:
    """Call this after a step of a fallback."""
    own, scale = state.handover, state.scale
    # What counts as small depends on the decrease since the true start.
    first_value = library(scale.first_value).maximum(scale.first_value, own.first_value)
    state = state._replace(scale=scale._replace(first_value=first_value))
    small = best_levels(state, setting).loose
    stands = own.claim_stands & (own.earlier_value - state.best_value <= _REAL_GAIN * small)
    is_in_vain = is_running(state) & (state.evaluations - own.earlier_evaluations >= _PATIENCE)
    is_in_vain |= state.status == Status.STALLED.value
    return state._replace(
        handover=own._replace(claim_stands=stands),
        status=set_if(state.status, stands & is_in_vain, Status.CONVERGED),
    )


def is_waiting(state: SolverState) -> Array:
    """Whether a fallback is in charge, and has yet to begin."""
    own = state.handover
    return (own.position > 0) & (state.evaluations == own.earlier_evaluations)


def deciding(state: SolverState) -> Array:
    """The position of the solver whose answer counts."""
    return state.handover.position - count(state.handover.claim_stands | is_waiting(state))


def handed_back(state: SolverState) -> Handover:
    """With the solver whose answer counts in charge."""
    own = state.handover
    earlier = own.earlier_evaluations * count(~own.claim_stands)
    is_none = own.claim_stands & False
    return own._replace(position=deciding(state), earlier_evaluations=earlier, claim_stands=is_none)
