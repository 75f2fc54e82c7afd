"""``Monitor``, the public class that raises alarms on a stream."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.engine.passes import Reader
from streamgmm.estimator.attributes import Locked
from streamgmm.estimator.gaussian_mixture import GaussianMixture
from streamgmm.estimator.state import source_of
from streamgmm.grouped.estimator import GroupedMixture
from streamgmm.inputs.columns.keys import Key, identity, key_order
from streamgmm.inputs.columns.times import IS_NO_TIME, seconds
from streamgmm.inputs.samples import as_samples, auxiliary_of, is_logarithmic
from streamgmm.inputs.source import Block
from streamgmm.monitor import saving
from streamgmm.monitor.baseline import Baseline
from streamgmm.monitor.sensor import Sensor, SensorState
from streamgmm.monitor.settings import MonitorSettings
from streamgmm.monitor.state import MonitorState
from streamgmm.monitor.verdicts import Event, Verdicts
from streamgmm.online.learning import validated_blocks
from streamgmm.storage import document, pickles
from streamgmm.storage.migrations import Document


class Monitor(Locked):
    """Alarms on a stream of sensor readings. It learns what is normal, and not what it flags.

    Parameters
    ----------
    estimator : GaussianMixture or GroupedMixture, optional
        The model of normal rows: by default one Gaussian. Use a component for each state of a
        machine, and a ``GroupedMixture`` for many sensors. A fitted estimator needs no warm-up.
        The monitor does not change it.
    warm_up : int
        The first rows of a sensor, which show what is normal.
    threshold : float
        The tail probability below which a row is abnormal.
    window : int
        The mean of this many rows is judged too. It shows smaller shifts than one row can.
    differences : "auto", or names or positions of features
        The features that are judged by their change from row to row. "auto" takes those that drift.
    half_life : int or duration, optional
        A row counts half after this many normal rows, or after a time such as "6h". The default is
        that of the estimator, or else 5,000 rows.
    accept_after : int, duration or None
        An episode that lasts this many rows, or this long, is the new normal. None means never.
    stuck_after : "auto", int or None
        The rows that a feature may keep one value for. "auto" learns that from its past.
    silent_after : "auto", duration or None
        How long a sensor may send nothing. "auto" learns that from its past.

    Attributes
    ----------
    sensors_ : dict
        From each key, or from None if there are no keys, to the ``state``, ``n_rows``,
        ``n_alarms``, open ``alarm``, ``differences`` and ``mixture`` of that sensor.
    settings_ : dict
        The arguments other than ``estimator``.
    n_rows_ : int
        The rows taken, over all sensors.

    Examples
    --------
    >>> import numpy as np
    >>> from streamgmm import Monitor
    >>> temperature = np.random.default_rng(0).normal(20, 1, 1000)
    >>> temperature[700:800] += 10
    >>> np.flatnonzero(Monitor().update({"temperature": temperature}).alarm)
    array([700])
    """

    def __init__(
        self,
        estimator: GaussianMixture | GroupedMixture | None = None,
        *,
        warm_up: int = 400,
        threshold: float = 1e-6,
        window: int = 10,
        differences: str | Sequence[str | int] | None = "auto",
        half_life: float | str | timedelta | None = None,
        accept_after: float | str | timedelta | None = 3000,
        stuck_after: int | str | None = "auto",
        silent_after: float | str | timedelta | None = "auto",
    ) -> None:
        estimator = GaussianMixture() if estimator is None else estimator
        if not isinstance(estimator, GaussianMixture | GroupedMixture):
            raise TypeError(
                f"estimator must be streamgmm's GaussianMixture or GroupedMixture: {estimator!r}."
            )
        own = {
            "warm_up": warm_up,
            "threshold": threshold,
            "window": window,
            "differences": differences,
            "half_life": half_life,
            "accept_after": accept_after,
            "stuck_after": stuck_after,
            "silent_after": silent_after,
        }
        grouping: tuple[tuple[str | int, ...], int] = (), 1
        if isinstance(estimator, GroupedMixture):
            grouping = estimator._by, int(estimator._max_groups)
        self._state = _first_state(estimator, MonitorSettings(own, estimator._arguments, *grouping))

    def update(self, X: Any, sample_weight: Any = None, times: Any = None) -> Verdicts:
        """Judge the next rows, each before it is learned.

        The verdicts do not depend on how the rows are divided among calls. A batch that is refused
        or interrupted changes nothing. A row with missing values is judged by its other values.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns; or one row as a dict.
        sample_weight : array or str, optional
            How much each normal row counts in the model, or the name of its column.
        times : array or str, optional
            Each row's time, or the name of its column: dates, ISO 8601 text or seconds.

        Returns
        -------
        Verdicts
            For each row ``anomaly``, ``alarm``, ``tail_probability`` and ``cause``; and the
            ``events``.

        Examples
        --------
        >>> from streamgmm import Monitor
        >>> monitor = Monitor(warm_up=100)
        >>> _ = monitor.update({"volts": [229, 230, 231, 230] * 25})
        >>> monitor.update({"volts": [230, 190]}).cause
        array(['', 'volts is 190, expected 230'], dtype=object)
        """
        self._state.settings.check_times(times is not None)
        if isinstance(X, dict) and all(each is None or np.isscalar(each) for each in X.values()):
            X = {name: [math.nan if each is None else each] for name, each in X.items()}
        with self._writer_lock:
            state, parts = self._state, []
            reading, by = (state.source or {}).get("reading"), state.settings.by
            samples = as_samples(
                X, sample_weight, state.features, state.n_features, reading, by, times
            )
            if is_logarithmic(samples):
                raise InputError("A monitor takes weights, and not their logarithms.")
            if auxiliary_of(samples):
                raise InputError("A monitor does not support errors or labels.")
            if state.n_features is None:
                state = state.with_features(samples.features, samples.n_features)
                state = state._replace(source=source_of(samples))
            reader = Reader(samples, "marginalize")
            for block, batch, positions in validated_blocks(reader):
                if block.keys and len(keyless := block.keys.is_missing.nonzero()[0]):
                    where = reader.where(positions(keyless)[0])
                    raise InputError(f"The key at {where} is missing.")
                state, part = state.after(block, _used_rows(block, batch.kept))
                parts.append(part)
            self._state = state
        return Verdicts(parts)

    def check(self, now: Any) -> list[Event]:
        """Look for sensors that have fallen silent. Without this, only their next row shows it.

        Parameters
        ----------
        now : date, text or number
            The time, on the clock of the rows' ``times``.

        Returns
        -------
        list of dict
            The start event of each silence that had not been reported yet.

        Examples
        --------
        >>> from streamgmm import Monitor
        >>> monitor = Monitor(warm_up=100)
        >>> _ = monitor.update({"volts": [229, 230, 231, 230] * 25}, times=range(100))
        >>> [event["kind"] for event in monitor.check(now=160)]
        ['silent']
        """
        if math.isnan(time := seconds([now])[0]):
            raise InputError(f"now {IS_NO_TIME}.")
        with self._writer_lock:
            settings, sensors = self._state.settings, self._state.sensors.items()
            overdue = [same for same, each in sensors if each.is_overdue(time, settings)]
            self._state, events = self._state.with_silent(overdue)
        return events

    @property
    def sensors_(self) -> dict[Key, Sensor]:
        """The current condition of each sensor."""
        state = self._state
        sensors = sorted(state.sensors.values(), key=lambda each: key_order(each.key))
        return {each.key: each.summary(state.names) for each in sensors}

    @property
    def settings_(self) -> dict[str, Any]:
        """The arguments other than ``estimator``."""
        return self._state.settings.own | {"half_life": self._state.settings.half_life}

    @property
    def n_rows_(self) -> int:
        """The rows taken, over all sensors."""
        return self._state.n_rows

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the monitor as JSON. After :func:`load`, verdicts go on unchanged.

        Parameters
        ----------
        path : str or path
            A local file. It is replaced atomically.

        Examples
        --------
        >>> import tempfile
        >>> from streamgmm import Monitor, load
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Monitor(warm_up=100).save(f"{folder}/monitor.json")
        ...     load(f"{folder}/monitor.json").settings_["warm_up"]
        100
        """
        document.write(path, self._snapshot())

    def _snapshot(self) -> Document:
        """Return the monitor as the document that is saved or pickled."""
        return saving.to_document(self._state)

    @staticmethod
    def _restore(snapshot: Document) -> Monitor:
        """Return the monitor that a saved document describes."""
        monitor = Monitor()
        monitor._state = saving.from_document(snapshot)
        return monitor

    def __repr__(self) -> str:
        count = len(self._state.sensors)
        return f"<Monitor of {count:,} sensor{'s' * (count != 1)}, after {self.n_rows_:,} rows>"

    def __getstate__(self) -> dict[str, Any]:
        return {"_document": document.with_lists(self._snapshot())}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        pickled = attributes["_document"]
        self._state = document.unwrap(pickled, document.MONITOR, saving.from_document, pickles.NAME)


def _used_rows(block: Block, kept: Array | None) -> Array | None:
    """Return the indices of the rows to judge; None means all.

    They are the rows that validation ``kept``, and also those whose values are all missing. Many
    such rows show that a sensor has failed.
    """
    if kept is None:
        return None
    is_used = np.asarray(np.isnan(block.locations).all(axis=1))
    if block.weights is not None:
        is_used &= block.weights > 0
    if block.times is not None:
        is_used &= ~np.isnan(block.times)
    is_used[kept] = True
    return np.flatnonzero(is_used)


def _first_state(
    estimator: GaussianMixture | GroupedMixture, settings: MonitorSettings
) -> MonitorState:
    """Return the state before any row. Each model that is already fitted becomes a baseline."""
    if not estimator.__sklearn_is_fitted__():
        return MonitorState(settings, {})
    fitted, sensors = estimator._fitted_state, dict[Key, SensorState]()
    state = MonitorState(settings, sensors, fitted.features, fitted.n_features, fitted.source)
    if settings.differenced(state.names) is not None and settings.own["differences"]:
        raise InputError("A fitted model is of the values themselves, so it has no differences.")
    if isinstance(estimator, GroupedMixture):
        fits = [(each.key, each.state) for each in estimator._models.groups()]
    else:
        fits = [(None, estimator._fitted_state)]
    columns, differenced = np.arange(fitted.n_features), np.zeros(fitted.n_features, bool)
    for key, fit in fits:
        if fit and fit.mixture:
            baseline = Baseline.of_fit(fit, columns, differenced, settings)
            sensors[identity(key)] = SensorState(key, baseline)
    return state
