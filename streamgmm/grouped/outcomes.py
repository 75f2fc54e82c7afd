"""What becomes of one group: a model, or the reason why it has none."""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

from streamgmm.core.exceptions import InputError
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.estimator.state import State
from streamgmm.inputs.columns.keys import Key

_MOST_NAMED = 3  # groups in a warning


class Status(IntEnum):
    """The numbers are saved, and are the values of a map."""

    FITTED = 0
    NO_DATA = 1
    TOO_FEW_ROWS = 2
    MISSING_VALUES = 3
    BAD_VALUE = 4


REASONS = {
    Status.NO_DATA: "It has no row with values and a weight.",
    Status.TOO_FEW_ROWS: "It has too few distinct rows for its components.",
    Status.MISSING_VALUES: "It has missing values. Set missing to 'drop' or 'marginalize'.",
    Status.BAD_VALUE: "It has an infinite or absurdly large value, or a negative weight.",
}


class Failure(NamedTuple):
    status: Status
    reason: str

    @classmethod
    def of(cls, status: int) -> Failure:
        return cls(Status(status), REASONS[Status(status)])


class Group(NamedTuple):
    key: Key
    outcome: State | Failure

    @property
    def state(self) -> State | None:
        return None if isinstance(self.outcome, Failure) else self.outcome

    @property
    def mixture(self) -> Gaussians | None:
        return self.state and self.state.mixture

    @property
    def failure(self) -> Failure | None:
        """A stream fails only for now, while it has too few distinct rows for a model."""
        if isinstance(self.outcome, Failure):
            return self.outcome
        return None if self.mixture else Failure.of(Status.TOO_FEW_ROWS)


class UnknownKeyError(KeyError, InputError):
    def __str__(self) -> str:
        return str(self.args[0])


def check_count(n_groups: int, most: int) -> None:
    if n_groups > most:
        raise InputError(
            f"There are more than {most:,} groups. If by names the right columns, "
            "raise max_groups (--max-groups)."
        )


def missing_key(where: str) -> InputError:
    return InputError(
        f"The key at {where} is missing. Set missing (--missing) to 'drop' to leave such rows out."
    )


def failures_remark(count: int, total: int, examples: Iterable[tuple[Key, Failure]]) -> str:
    """With an example of each reason, if the ``examples`` have one."""
    firsts: dict[Status, str] = {}
    for key, failure in examples:
        firsts.setdefault(failure.status, f"{key!r}: {failure.reason}")
    named = " ".join(list(firsts.values())[:_MOST_NAMED])
    return f"{count:,} of {total:,} groups could not be fitted. Among them, {named}"


def unconverged_remark(count: int) -> str:
    return f"Groups whose fit did not converge: {count:,}. Raise max_iter or tol."
