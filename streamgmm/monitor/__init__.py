"""Alarms on a stream. docs/alarms.md states the rules."""

from streamgmm.monitor.monitor import Monitor

__all__ = ["Monitor"]
