"""Spreads a long computation over several calls, so that none of them pauses for long."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Generic, TypeVar

from streamgmm.engine.blas import single_threaded_blas

Result = TypeVar("Result")
Stages = Generator[None, None, Result]


class Staged(Generic[Result]):
    """Runs a generator one stage at a time, where each ``yield`` ends a stage.

    The generator must have no side effects, because it starts again after an interruption.
    """

    def __init__(self, stages: Callable[[], Stages[Result]]) -> None:
        self._stages = stages
        self._running: Stages[Result] | None = None
        self._results: list[Result] = []

    def advance(self) -> None:
        """Run one more stage, if any is left."""
        if self._results:
            return
        running, self._running = self._running or self._stages(), None
        try:
            with single_threaded_blas():
                next(running)
            self._running = running
        except StopIteration as end:
            self._results.append(end.value)

    def result(self) -> Result:
        """Run all remaining stages, and return what the generator returns."""
        while not self._results:
            self.advance()
        return self._results[0]
