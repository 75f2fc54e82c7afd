"""Saves the progress of a batch fit, with enough of its settings to recognise the same fit."""

from __future__ import annotations

import hashlib
import os
from dataclasses import replace
from typing import Any

from streamgmm.batch.settings import FitSettings
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.samples import Samples, is_logarithmic, keys_of, sources_of
from streamgmm.io import files
from streamgmm.storage import document, schema
from streamgmm.storage.codec import DICT, INT, Codec
from streamgmm.storage.document import decoded

# Older checkpoints lack these settings, and are read as if they had these values.
_DEFAULTS = {"criterion": "clusters", "resolution": "auto"}


class Checkpoint:
    """The file in which a fit saves its progress, which ``codec`` encodes.

    If the file exists, it must be from the same fit. Then ``state`` is the saved progress, and
    ``settings`` has the saved seed. Otherwise ``state`` is None.
    """

    def __init__(
        self,
        path: files.PathLike,
        settings: FitSettings,
        samples: Samples,
        random_state: int | None,
        codec: Codec,
    ) -> None:
        files.check_writable(path)
        self.path, self.settings, self._codec = path, settings, codec
        self.state: Any = None
        self._identity = _identity(settings, samples, random_state)
        if os.path.exists(os.path.expanduser(path)):
            differences, seed, self.state = document.read(
                path, document.CHECKPOINT, self._compare_and_decode
            )
            if differences:
                raise self.refusal("; ".join(differences))
            self.settings = replace(settings, seed=seed)

    def refusal(self, difference: str) -> InputError:
        """Return the error for a checkpoint that belongs to a different fit."""
        return InputError(
            f"The checkpoint {self.path} is of other data or other settings: {difference}. "
            "Delete it, or give another path, to start afresh."
        )

    def save(self, state: Any) -> None:
        entries = {
            "identity": self._identity,
            "seed": self.settings.seed,
            "state": self._codec.encode(state),
        }
        document.write(self.path, document.wrap(document.CHECKPOINT, entries))

    def _compare_and_decode(self, entries: dict[str, Any]) -> tuple[list[str], int, Any]:
        """Return how the saved fit differs from this one, its seed, and its state if they match."""
        identity = _DEFAULTS | decoded(entries, "identity", DICT)
        differences = [
            f"{name} was {identity.get(name)!r} and is now {value!r}"
            for name, value in self._identity.items()
            if identity.get(name) != value
        ]
        state = None if differences else decoded(entries, "state", self._codec)
        return differences, decoded(entries, "seed", INT), state


def _identity(settings: FitSettings, samples: Samples, random_state: int | None) -> dict[str, Any]:
    """Return the settings, and the facts about the data, that must match for a fit to resume.

    The data's path is left out, so the data may move. The next pass checks the rows themselves.
    """
    sizes = settings.sizes
    n_components: int | str = sizes[0]
    if len(sizes) > 1:
        n_components = f"{sizes[0]} to {sizes[-1]} by {sizes[1] - sizes[0]}"
    start = document.as_json(schema.START.encode(settings.start)).encode()
    return {
        "n_components": n_components,
        "covariance_type": ", ".join(family.name for family in settings.families),
        "criterion": settings.criterion,
        "resolution": "auto" if settings.resolution is None else settings.resolution.tolist(),
        "algorithm": settings.algorithm,
        "tol": settings.tol,
        "reg_covar": "auto" if settings.ridge is None else settings.ridge,
        "max_iter": settings.max_iter,
        "n_init": settings.n_init,
        "init_params": settings.init_params,
        "the start": hashlib.sha256(start).hexdigest()[:12] if any(settings.start.parts) else None,
        "prior": settings.prior or None,
        "background": settings.background or None,
        "fixed": settings.fixed and settings.fixed.marks.tolist(),
        "the number of errors": settings.auxiliary.n_errors or None,
        "labels": settings.auxiliary.has_labels or None,
        "missing": settings.missing,
        "n_effective": settings.n_effective,
        "random_state": random_state,
        "the features": schema.FEATURES.encode(samples.features) or samples.n_features,
        "by": list(keys_of(samples)) or None,
        "the weights column": sources_of(samples)[0].weight_name,
        "log_weights": is_logarithmic(samples),
        "the number of rows": samples.n_rows,
    }
