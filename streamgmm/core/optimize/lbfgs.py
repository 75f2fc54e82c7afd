"""One iteration of limited-memory BFGS (Nocedal, 1980), with the EM step as its gradient.

``iterate`` takes the statistics of the trial mixture, and writes the next trial. The caller runs
the E-steps, so they can run in a kernel, on threads or on a cluster. A plain step is one of EM.
"""

from __future__ import annotations

from typing import Any

from numba import float64, int64, types

from streamgmm.core.compile.jit import Pointer, helper, inlined, kernel, writes
from streamgmm.core.compile.pointers import clear, copy, line_of
from streamgmm.core.compile.simd import LANES, address, advance, fill, fma, load, store, total
from streamgmm.core.model.packed import WEIGHT, size_of
from streamgmm.core.model.statistics import MOMENTS
from streamgmm.core.mstep.clipping import LIMITS, OVER_BINS, RIDGE, SHRINKS, WORK
from streamgmm.core.mstep.constraints import apply_constraints
from streamgmm.core.mstep.maximize import add_bin_penalties, bin_penalty, maximize
from streamgmm.core.optimize.coordinates import mixture_at, vector_between
from streamgmm.core.optimize.correction import CORRECTION, add_correction, expected_score

# The state holds four mixtures: the best so far and the trial, each followed by its EM step.
BEST, _BEST_STEPPED, TRIAL, _TRIAL_STEPPED, N_MIXTURES = range(5)
# The state's vectors are the gradients at the best and at the trial, and the move between them. The
# memory follows, in pairs: a past move, and how much the gradient fell during that move.
_GRADIENT, _TRIAL_GRADIENT, _MOVE, N_VECTORS = range(4)
# The state's numbers are these, and then a factor for each pair in the memory. SETTLED means
# converged, and _N_SMALL counts the latest steps that all gained less than the tolerance.
_TOLERANCE, _MOST_STEPS, STEPS, OBJECTIVE, SETTLED, _N_SMALL, _N_PAIRS, N_NUMBERS = range(8)

_N_TO_STOP = 3  # Gains are uneven, so convergence needs several small ones in a row.
_ROUNDING = 1e-24  # A squared move below this is rounding error.
_SLOWEST_RATE = 1e-4  # A plain step is assumed to make at least this fraction of the gain left.
_TINY_GAIN = 1e-8  # The objective may not show a smaller gain: near the floor it has seven digits.
_LEAST_CURVATURE = 0.2  # This is Powell's damping. A pair lengthens the next move fivefold at most.
_BACK_OFF = 0.25  # A move that lowered the objective is shortened to this fraction.
# If a move's slope is below this fraction of the plain step's, the plain step is taken instead.
_WORTH_TRYING = 0.4


@inlined
def _rounded(value: float) -> float:
    """Round a factor to ten bits, so that it does not amplify the E-step's rounding errors."""
    spread = value * (2.0**43 + 1)
    return spread - (spread - value)


@helper
def _dot(a: Pointer, b: Pointer, n: int) -> float:
    sums = fill(0.0)
    for t in range(0, n, LANES):
        sums = fma(load(a, t), load(b, t), sums)
    return total(sums)  # type: ignore[no-any-return]


@helper
def _add(factor: float, source: Pointer, target: Pointer, n: int) -> None:
    """Add ``factor`` times the source to the target."""
    for t in range(0, n, LANES):
        store(target, t, fma(fill(factor), load(source, t), load(target, t)))


@inlined
def _pair(vectors: Any, number: int) -> tuple[Pointer, Pointer]:
    """Return the past move ``number`` and its fall of the gradient. The memory is a ring buffer."""
    at = N_VECTORS + 2 * (number % ((len(vectors) - N_VECTORS) // 2))
    return line_of(vectors, at), line_of(vectors, at + 1)


@helper
def _remember(vectors: Any, number: int) -> None:
    """Store the move to the trial and its damped fall of the gradient as the pair ``number``."""
    n, gradient = vectors.shape[1], line_of(vectors, _GRADIENT)
    move, fall = _pair(vectors, number)
    copy(line_of(vectors, _MOVE), move, n)
    copy(gradient, fall, n)
    _add(-1.0, line_of(vectors, _TRIAL_GRADIENT), fall, n)
    lacking = _LEAST_CURVATURE - _dot(move, fall, n) / _dot(move, gradient, n)
    if lacking > 0:
        _add(_rounded(lacking), gradient, fall, n)


@helper
def _choose_move(vectors: Any, n_pairs: int, factors: Pointer) -> None:
    """Compute the next move by the two-loop recursion."""
    n, move = vectors.shape[1], line_of(vectors, _MOVE)
    copy(line_of(vectors, _GRADIENT), move, n)
    count, length = min(n_pairs, (len(vectors) - N_VECTORS) // 2), 1.0
    for age in range(count):
        past, fall = _pair(vectors, n_pairs - 1 - age)
        curvature = _dot(past, fall, n)
        factors[age] = _rounded(_dot(past, move, n) / curvature)
        _add(-factors[age], fall, move, n)
        if not age:
            length = max(_rounded(curvature / _dot(fall, fall, n)), 1.0)
    _add(length - 1, move, move, n)
    for age in range(count - 1, -1, -1):
        past, fall = _pair(vectors, n_pairs - 1 - age)
        _add(_rounded(factors[age] - _dot(fall, move, n) / _dot(past, fall, n)), past, move, n)


@helper
def _gain_of_ridge(best: Any, trial: Any, limits: Any) -> float:
    """Return the change in the ridge's penalty from ``best`` to ``trial``.

    With a ridge, EM does not maximize the likelihood alone, so this is added to a move's gain.
    """
    size, gain = size_of(best, limits.shape[1]), 0.0
    for m in range(len(best)):
        start, end = line_of(best, m), line_of(trial, m)
        change = bin_penalty(end, size, limits) - bin_penalty(start, size, limits)
        gain += change * (start[WEIGHT] + end[WEIGHT]) / 2
    return gain


# The state is a tuple of the mixtures, the vectors, the numbers, a correction and scratch space.
STATE = types.Tuple((writes(float64, 3), writes(float64, 2), writes(float64, 1), CORRECTION, WORK))


@kernel(STATE, LIMITS, int64, float64, int64)
def begin(solver: Any, limits: Any, flags: int, tol: float, max_steps: int) -> None:
    """Reset the state for a new run. The caller must first put the start in ``mixtures[TRIAL]``."""
    mixtures, vectors, numbers, _, _ = solver
    clear(vectors)
    clear(numbers)
    numbers[_TOLERANCE], numbers[_MOST_STEPS] = tol, max_steps
    if flags & OVER_BINS:
        add_bin_penalties(mixtures[TRIAL], limits)


@kernel(float64, *MOMENTS, STATE, LIMITS, int64)
def iterate(
    objective: float, mass: Any, means: Any, scatter: Any, solver: Any, limits: Any, flags: int
) -> bool:
    """Accept or reject the trial, given its E-step, and write the next. Return False when done."""
    mixtures, vectors, numbers, correction, work = solver
    d, n, state = limits.shape[1], vectors.shape[1], address(numbers)
    best, trial, stepped = mixtures[BEST], mixtures[TRIAL], mixtures[_TRIAL_STEPPED]
    gradient, move = line_of(vectors, _GRADIENT), line_of(vectors, _MOVE)
    # A total mass of 0 says that the step from the trial gives no valid mixture.
    total_mass = 1.0 if maximize(mass, means, scatter, trial, limits, flags, work, stepped) else 0.0
    if len(correction) and total_mass:
        objective += expected_score(correction, trial, d, work)
        total_mass = add_correction(correction, stepped, limits, flags, work)
    is_valid = total_mass > 0 and apply_constraints(trial, limits, flags, work, stepped)
    total_mass = total_mass if is_valid else 0.0
    is_first, was_plain, gain = not state[STEPS], not state[_N_PAIRS], objective - state[OBJECTIVE]
    state[STEPS] += 1
    if total_mass:
        vector_between(trial, stepped, d, work, vectors[_TRIAL_GRADIENT])
        slopes = _dot(move, gradient, n), _dot(move, line_of(vectors, _TRIAL_GRADIENT), n)
        if slopes[0] < _TINY_GAIN or flags & SHRINKS:  # With a prior, only slopes show the gain.
            gain = total_mass * (slopes[0] + slopes[1]) / 2
        elif flags & RIDGE and not flags & OVER_BINS:
            gain += total_mass * _gain_of_ridge(best, trial, limits)
    if was_plain or (total_mass and gain >= 0):
        copy(address(trial), address(best), 2 * trial.size)
        state[OBJECTIVE] = objective
        if not total_mass:
            return False
        if not is_first:
            _remember(vectors, int(state[_N_PAIRS]))
            state[_N_PAIRS] += 1
        copy(line_of(vectors, _TRIAL_GRADIENT), gradient, n)
        _choose_move(vectors, int(state[_N_PAIRS]), advance(state, N_NUMBERS))
        is_small = max(gain, _dot(move, gradient, n)) < state[_TOLERANCE]
        state[_N_SMALL] = state[_N_SMALL] + 1 if is_small else 0
        least = _ROUNDING if is_first else max(_SLOWEST_RATE * state[_TOLERANCE], _ROUNDING)
        state[SETTLED] = state[_N_SMALL] >= _N_TO_STOP or _dot(gradient, gradient, n) < least
    else:
        _add(_BACK_OFF - 1, move, move, n)
    if state[SETTLED] or state[STEPS] >= state[_MOST_STEPS]:
        return False
    worthwhile = _WORTH_TRYING * _dot(gradient, gradient, n)
    while state[_N_PAIRS]:
        if not _dot(move, gradient, n) > worthwhile:
            state[_N_PAIRS] = 0
        elif mixture_at(best, vectors[_MOVE], limits, flags, work, trial) and apply_constraints(
            best, limits, flags & ~SHRINKS, work, trial
        ):
            break
        else:
            _add(-0.5, move, move, n)
    if not state[_N_PAIRS]:
        copy(address(mixtures[_BEST_STEPPED]), address(trial), trial.size)
        copy(gradient, move, n)
    if flags & OVER_BINS:
        add_bin_penalties(trial, limits)
    return True
