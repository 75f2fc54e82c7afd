"""The outcome for one group, which is a model or a failure, and the messages about groups."""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

from numpy.linalg import LinAlgError

from streamgmm.core.exceptions import InputError, LabelError, NoDataError, TooFewRowsError
from streamgmm.core.model.gaussians import Gaussians, moment_matched
from streamgmm.estimator.state import State
from streamgmm.inputs.columns.keys import Key

_MOST_NAMED = 3  # A warning names at most this many groups.


class Status(IntEnum):
    """Whether a group has a model, or why not. The numbers are saved, so they must not change."""

    FITTED = 0
    NO_DATA = 1
    TOO_FEW_ROWS = 2
    MISSING_VALUES = 3
    BAD_VALUE = 4
    NUMERICAL_ERROR = 5


class Failure(NamedTuple):
    """Why a group has no model, as a code and as a sentence for the user."""

    status: Status
    reason: str


_REASONS = {
    Status.NO_DATA: "It has no row with values and a weight.",
    Status.TOO_FEW_ROWS: "It has too few distinct rows for its components.",
    Status.MISSING_VALUES: "It has missing values. Set missing to 'drop' or 'marginalize'.",
    Status.BAD_VALUE: "It has an infinite or absurdly large value, or a negative weight.",
    Status.NUMERICAL_ERROR: "A matrix operation failed in its fit. A larger reg_covar may help.",
}
# The failure for each status, where no details are known. Maps keep only the status.
FAILURES: dict[int, Failure] = {status: Failure(status, why) for status, why in _REASONS.items()}
# These errors stop the fit of one group. Any other error stops the fit of all groups.
GROUP_ERRORS = NoDataError, TooFewRowsError, LabelError, LinAlgError


def failure_from(error: Exception) -> Failure:
    """Return the failure that stands for one of the ``GROUP_ERRORS``."""
    if isinstance(error, LinAlgError):
        return FAILURES[Status.NUMERICAL_ERROR]
    if isinstance(error, LabelError):
        return Failure(Status.BAD_VALUE, str(error))
    status = Status.NO_DATA if isinstance(error, NoDataError) else Status.TOO_FEW_ROWS
    return Failure(status, str(error))


class Group(NamedTuple):
    """A key, with the state of its model or the reason why it has none."""

    key: Key
    outcome: State | Failure

    @property
    def state(self) -> State | None:
        return None if isinstance(self.outcome, Failure) else self.outcome

    @property
    def mixture(self) -> Gaussians | None:
        """The model as Gaussians with the same means and covariances, or None if there is none."""
        mixture = self.state and self.state.mixture
        return moment_matched(mixture) if mixture else None

    @property
    def failure(self) -> Failure | None:
        """Why there is no model, or None. A stream has no model until it has enough rows."""
        if isinstance(self.outcome, Failure):
            return self.outcome
        return None if self.mixture else FAILURES[Status.TOO_FEW_ROWS]


class UnknownKeyError(KeyError, InputError):
    """There is no model for a key."""

    def __str__(self) -> str:  # KeyError would put the message in quotes
        return str(self.args[0])


def check_count(n_groups: int, max_groups: int) -> None:
    """Raise ``InputError`` if there are too many groups."""
    if n_groups > max_groups:
        raise InputError(
            f"There are more than {max_groups:,} groups. If by names the right columns, "
            "raise max_groups (--max-groups)."
        )


def missing_key(where: str) -> InputError:
    """Return the error for a row that has no key. ``where`` is its place in the input."""
    return InputError(
        f"The key at {where} is missing. Set missing (--missing) to 'drop' to leave such rows out."
    )


def failures_remark(count: int, total: int, examples: Iterable[tuple[Key, Failure]]) -> str:
    """Say how many groups failed, and name the first of the ``examples`` for each status."""
    firsts: dict[Status, str] = {}
    for key, failure in examples:
        firsts.setdefault(failure.status, f"{key!r}: {failure.reason}")
    named = " ".join(list(firsts.values())[:_MOST_NAMED])
    return f"{count:,} of {total:,} groups could not be fitted. Among them, {named}"


def unconverged_remark(count: int) -> str:
    return f"Groups whose fit did not converge: {count:,}. Raise max_iter or tol."
