"""Names every entry of a saved document. The keys are the format, and must never change.

To rename an attribute, give its entry ``Field(codec, "new_name")``. To add one, give its entry a
``default``. Only a change in what an entry means needs a migration.
"""

from __future__ import annotations

from typing import Any

from streamgmm.batch.candidate import Candidate, Diagnostics, StepControl
from streamgmm.batch.fit import FitState, PassEvent
from streamgmm.batch.model_selection import ModelScore
from streamgmm.batch.summary import Summary
from streamgmm.batch.survey import Survey
from streamgmm.core.data.auxiliary import Auxiliary
from streamgmm.core.data.validation import Tally
from streamgmm.core.model.family import Components
from streamgmm.core.model.registry import family_named
from streamgmm.core.model.statistics import FamilySums, Moments
from streamgmm.core.model.uniform import Uniform
from streamgmm.core.mstep.floor import Floor
from streamgmm.online.clock import Clock
from streamgmm.online.memory import Memory
from streamgmm.online.schedule import Schedule
from streamgmm.online.settings import StreamSettings
from streamgmm.online.stream import Snapshot
from streamgmm.search.sampling import RankedRows, TopK
from streamgmm.search.starts import Start
from streamgmm.storage.codec import (
    ARRAY,
    BOOL,
    FLOAT,
    INT,
    TEXT,
    Codec,
    Field,
    entry,
    mapping,
    optional,
    record,
    sequence,
)

_ARRAY_OR_ABSENT = Field(optional(ARRAY), default=None)

FEATURES = optional(sequence(TEXT, tuple))
FAMILY = Codec(lambda family: family.name, lambda name, _: family_named(name))

_BACKGROUND = Codec(
    lambda background: {
        "weight": background.weight,
        "centre": background.centre,
        "widths": background.widths,
    },
    lambda saved, where: Uniform.of(
        FLOAT.decode(entry(saved, "weight", where), f"{where}.weight"),
        *(ARRAY.decode(entry(saved, key, where), f"{where}.{key}") for key in ("centre", "widths")),
    ),
)
COMPONENTS = record(
    Components,
    build=lambda family, **parts: family.components(family, **parts),
    kind=Field(FAMILY, "family"),
    weights=ARRAY,
    means=ARRAY,
    covariances=ARRAY,
    background=Field(optional(_BACKGROUND), default=None),
    parameters=Field(mapping(ARRAY), default={}),
)
_AUXILIARY = record(Auxiliary, n_errors=INT, are_covariances=BOOL, has_labels=BOOL)
_AUXILIARY_OR_ABSENT = Field(_AUXILIARY, "auxiliary", default=_AUXILIARY.encode(Auxiliary()))
_TOTALS: Any = {"log_likelihood": FLOAT, "exponent": INT, "entropy": Field(FLOAT, default=0.0)}
_MOMENTS = record(Moments, mass=ARRAY, means=ARRAY, scatter=ARRAY, **_TOTALS)
_FAMILY_SUMS = record(FamilySums, mass=ARRAY, sums=ARRAY, **_TOTALS)
STATISTICS = Codec(
    lambda sums: (_MOMENTS if isinstance(sums, Moments) else _FAMILY_SUMS).encode(sums),
    lambda saved, where: (_FAMILY_SUMS if "sums" in saved else _MOMENTS).decode(saved, where),
)
START = record(Start, weights=optional(ARRAY), means=optional(ARRAY), covariances=optional(ARRAY))
TALLY = record(
    Tally,
    n_rows=INT,
    n_used=INT,
    n_dropped=INT,
    weight=FLOAT,
    squared_weight=FLOAT,
    dropped_weight=FLOAT,
    exponent=INT,
    whole=BOOL,
    fingerprint=INT,
    absent_chunks=INT,
)
_RANKED_ROWS = record(
    RankedRows,
    locations=Field(ARRAY, "table"),
    weights=ARRAY,
    positions=ARRAY,
    ranks=ARRAY,
    exponent=INT,
    extras=_AUXILIARY_OR_ABSENT,
)

# A batch fit.

_PASS_EVENT = record(
    PassEvent,
    number=INT,
    stage=TEXT,
    log_likelihood=optional(FLOAT),
    accepted=BOOL,
    n_components=optional(INT),
    n_rows=INT,
    seconds=FLOAT,
)
_MODEL_SCORE = record(
    ModelScore,
    n_components=INT,
    log_likelihood=FLOAT,
    bic=FLOAT,
    on_all_data=BOOL,
    covariance_type=Field(optional(TEXT), default=None),
    icl=Field(FLOAT, default="nan"),
    chosen_by=Field(optional(TEXT), default=None),
    too_few_rows=Field(BOOL, default=False),
)
SUMMARY = record(
    Summary,
    tally=TALLY,
    log_likelihood=FLOAT,
    n_effective=FLOAT,
    n_iter=INT,
    stopped_short=optional(TEXT),
    lower_bounds=sequence(FLOAT),
    history=sequence(_PASS_EVENT),
    scores=sequence(_MODEL_SCORE),
    collapsed=sequence(INT),
    starved=sequence(INT),
    constant_columns=sequence(INT),
    resolution=Field(sequence(FLOAT), default=[]),
)
_CANDIDATE = record(
    Candidate,
    {"step": StepControl, "diagnostics": Diagnostics},
    trial=optional(COMPONENTS),
    best=optional(COMPONENTS),
    log_likelihood=FLOAT,
    stepped=optional(COMPONENTS),
    collapsed=Field(sequence(INT), "diagnostics.collapsed"),
    lower_bounds=Field(sequence(FLOAT), "diagnostics.lower_bounds"),
    accepted=Field(BOOL, "diagnostics.accepted"),
    converged=Field(BOOL, "diagnostics.converged"),
    entropy=Field(FLOAT, "diagnostics.entropy", default="nan"),
    resting=Field(BOOL, "paused"),
    only_score=BOOL,
    plain=Field(BOOL, "step.plain"),
    expected_gain=Field(FLOAT, "step.expected_gain"),
    remaining_gain=Field(FLOAT, "step.remaining_gain"),
    previous=Field(optional(COMPONENTS), "step.previous"),
    last_gain=Field(FLOAT, "step.last_gain"),
    momentum=Field(FLOAT, "step.momentum"),
    damping=Field(FLOAT, "step.damping"),
    least_damping=Field(FLOAT, "step.least_damping"),
)
_FLOOR = record(
    Floor,
    scale=ARRAY,
    constant=ARRAY,
    ridge=optional(FLOAT),
    resolution=_ARRAY_OR_ABSENT,
    least=_ARRAY_OR_ABSENT,
    exact_single=Field(BOOL, default=True),
)
_SURVEY = record(
    Survey,
    sample=_RANKED_ROWS,
    complete=BOOL,
    strays=Field(ARRAY, "worst_fit"),
    is_table=Field(BOOL, default=False),
)
FIT_STATE = record(
    FitState,
    tally=optional(TALLY),
    floor=optional(_FLOOR),
    survey=optional(_SURVEY),
    candidates=sequence(_CANDIDATE),
    history=sequence(_PASS_EVENT),
)

# A stream.

_STREAM_SETTINGS = record(
    StreamSettings,
    n_components=INT,
    n_features=INT,
    kind=Field(FAMILY, "family"),
    ridge=optional(FLOAT),
    half_life=optional(FLOAT),
    update_every=optional(INT),
    seed=INT,
    resolution=_ARRAY_OR_ABSENT,
    most_rows=Field(INT, default=2**14),
    is_timed=Field(BOOL, default=False),
    extras=_AUXILIARY_OR_ABSENT,
)
CLOCK = record(Clock, latest=FLOAT, origin=FLOAT, n_late=INT)
_TOP_K = record(TopK, picked=Field(_RANKED_ROWS, "ranked"), size=INT)
_MEMORY = record(
    Memory,
    moments=optional(STATISTICS),
    mixture=optional(COMPONENTS),
    reservoir=optional(_TOP_K),
    arrivals=Field(optional(_TOP_K), "new_rows"),
    faded=Field(FLOAT, default=1.0),
    n_points=INT,
    depth=Field(FLOAT, "n_remembered"),
    clock=Field(FLOAT, "age"),
    robust_variances=optional(ARRAY),
    resolution=_ARRAY_OR_ABSENT,
)
_SCHEDULE = record(
    Schedule,
    reference=COMPONENTS,
    anchors=Field(COMPONENTS, "identities"),
    n_points=INT,
    clock=Field(FLOAT, "age"),
    routine_at=optional(INT),
    follow_up_at=optional(FLOAT),
    waiting_since=optional(FLOAT),
)
SNAPSHOT = record(
    Snapshot,
    rules=Field(_STREAM_SETTINGS, "settings"),
    start=START,
    pending_locations=ARRAY,
    pending_weights=ARRAY,
    memory=_MEMORY,
    schedule=optional(_SCHEDULE),
    learned=TALLY,
    n_rows=INT,
    n_dropped=INT,
    dropped_weight=FLOAT,
    n_ticks=Field(INT, "n_updates"),
    exponent=optional(INT),
    under_review=Field(BOOL, "is_refitting", default=False),
    clock=Field(CLOCK, default=CLOCK.encode(Clock())),
    pending_stamps=_ARRAY_OR_ABSENT,
    updated_at=Field(FLOAT, default=0.0),
)
