"""The first pass over a table: each group's rows or, where they are too many, its survey."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from streamgmm.batch.fit import survey_job
from streamgmm.batch.retained import Keeping, Share, room_for
from streamgmm.batch.subsamples import LEAST_RISE
from streamgmm.batch.survey import SurveyJob, SurveyTotals
from streamgmm.core.arrays import Array
from streamgmm.core.data.validation import IS_MISSING, Tally, fingerprint
from streamgmm.engine.tasks import Outcome, Piece, Work, combine
from streamgmm.grouped.alone import Fault, Recipe
from streamgmm.grouped.outcomes import check_count
from streamgmm.inputs.columns.keys import Key, identity, rows_of_each
from streamgmm.inputs.source import Block

_UNSORTED = 0.25  # of the room, for blocks that are yet to be parted by key
_LEAST_CAP = 1024  # rows that a group may always keep
_LEAST_SURVEYED = 20  # rows for each component in a group's sample, however low the cap


class KeyedRows(NamedTuple):
    """A block that is not screened. ``codes`` are indices of ``keys``, or -1."""

    block: Block
    positions: Array
    codes: Array
    keys: list[Key]


@dataclass(frozen=True, repr=False)
class KeyedWork(Work):
    """Its job is given ``KeyedRows``: one group's bad value is no reason to stop the others."""

    def on_block(self, block: Block, piece: Piece, start: int, before: Outcome) -> Outcome:
        assert block.keys is not None
        n, (codes, keys), mark = len(block.locations), block.keys.distinct(), 0
        if self.fingerprinted:
            hashes = [zlib.crc32(repr(identity(key)).encode()) for key in keys]
            marks = np.array([*hashes, 0], float)  # the last is for a row with no key
            mark = fingerprint(np.c_[block.locations, marks[codes]], block.weights)
        tally = Tally(n, fingerprint=mark, absent_chunks=block.absent_chunks)
        rows = KeyedRows(
            block._replace(keys=None), piece.positions(start + np.arange(n)), codes, keys
        )
        job: Any = self.job
        return combine(before, Outcome(tally, job(rows) if n else None))


class Whole(NamedTuple):
    """All of a group's rows so far, in parts."""

    blocks: list[Block]
    positions: list[Array]

    def joined(self) -> tuple[Block, Array]:
        """In the input's order."""
        positions = np.concatenate(self.positions)
        order = positions.argsort(kind="stable")
        return _joined(self.blocks).take(order), positions[order]


class Surveyed(NamedTuple):
    """What stands in for a group's rows.

    The first ``fault`` has its position as its row. It is none if no row has a value.
    """

    tally: Tally
    totals: SurveyTotals | None = None
    share: Share | None = None
    fault: Fault | None = None


class Collected(NamedTuple):
    key: Key
    n_rows: int
    rows: Whole | Surveyed


@dataclass(frozen=True, eq=False, repr=False)
class Collect:
    """The job. A group that is over the cap is surveyed, and the cap falls as the rows grow."""

    recipe: Recipe
    max_groups: int

    def __call__(self, rows: KeyedRows) -> Collection:
        check_count(len(rows.keys), self.max_groups)
        keyless = rows.positions[rows.codes < 0]
        return Collection(self, [rows], {}, len(keyless), keyless[:1].tolist())

    @property
    def room(self) -> float:
        settings = self.recipe.settings
        return room_for(
            settings.sample_memory, len(self.recipe.features) + settings.auxiliary.width
        )

    def cap(self, counts: Array) -> int:
        """The most rows that a group may keep. One that has more keeps a sample and a ladder."""
        cap = 2 ** int(max(counts.max(initial=0), _LEAST_CAP) - 1).bit_length()
        while cap > _LEAST_CAP and np.where(counts > cap, 2 * cap, counts).sum() > self.room:
            cap //= 2
        return cap

    def merged(self, parts: list[Whole | Surveyed], n_rows: int, cap: int) -> Whole | Surveyed:
        wholes = [each for each in parts if isinstance(each, Whole)]
        whole = Whole(
            [block for each in wholes for block in each.blocks],
            [positions for each in wholes for positions in each.positions],
        )
        if n_rows <= cap and len(wholes) == len(parts):
            return whole
        settings = self.recipe.settings
        job = survey_job(settings, len(self.recipe.features), settings.seed)
        has_ladder = cap >= 2 * LEAST_RISE * job.size
        job = replace(job, size=min(job.size, max(cap, _LEAST_SURVEYED * settings.sizes[-1])))
        surveys = [each for each in parts if isinstance(each, Surveyed)]
        surveys += [self._surveyed(whole, job)] if wholes else []
        totals = [each.totals.cut(job.size) for each in surveys if each.totals]
        shares = [each.share for each in surveys if each.share and has_ladder]
        return Surveyed(
            sum((each.tally for each in surveys), Tally()),
            sum(totals[1:], totals[0]) if totals else None,
            Keeping(1.0, cap, settings.seed).joined(shares) if shares else None,
            min((each.fault for each in surveys if each.fault), default=None, key=lambda f: f.row),
        )

    def _surveyed(self, whole: Whole, job: SurveyJob) -> Surveyed:
        block, positions = whole.joined()
        validated = self.recipe.validated(block)
        if isinstance(validated, Fault):
            fault = validated._replace(row=int(positions[validated.row]))
            return Surveyed(Tally(len(positions), len(positions)), fault=fault)
        rows, kept, tally = validated
        if tally.n_dropped and self.recipe.settings.missing == "raise":
            return Surveyed(tally, fault=Fault(int(positions[0]), 0, IS_MISSING))
        if not len(rows):
            return Surveyed(tally)
        positions = positions if kept is None else positions[kept]
        return Surveyed(tally, job(rows, lambda: positions), Share([(rows, positions)], 1.0))


@dataclass(frozen=True, eq=False)
class Collection:
    """What some blocks have given. ``first_keyless`` is a position, if there is one."""

    job: Collect
    unsorted: list[KeyedRows]
    groups: dict[Key, Collected] = field(default_factory=dict)
    n_keyless: int = 0
    first_keyless: list[int] = field(default_factory=list)

    def __add__(self, other: Collection) -> Collection:
        both = Collection(
            self.job,
            self.unsorted + other.unsorted,
            self.groups or other.groups,
            self.n_keyless + other.n_keyless,
            sorted(self.first_keyless + other.first_keyless)[:1],
        )
        if self.groups and other.groups:
            return both.sorted(other.groups)
        n_unsorted = sum(len(each.codes) for each in both.unsorted)
        return both.sorted({}) if n_unsorted > _UNSORTED * self.job.room else both

    def sorted(self, more: dict[Key, Collected]) -> Collection:
        """With every row in its group. Parting many blocks at once saves a step for each."""
        parts: dict[Key, list[Collected]] = {}
        for same, group in (*self.groups.items(), *more.items(), *_parted(self.unsorted)):
            parts.setdefault(same, []).append(group)
        check_count(len(parts), self.job.max_groups)
        counts = [sum(each.n_rows for each in own) for own in parts.values()]
        cap = self.job.cap(np.array(counts, int))
        groups = {
            same: Collected(own[0].key, n, self.job.merged([each.rows for each in own], n, cap))
            for (same, own), n in zip(parts.items(), counts, strict=True)
        }
        return replace(self, unsorted=[], groups=groups)


def _parted(unsorted: list[KeyedRows]) -> Iterator[tuple[Key, Collected]]:
    places: dict[Key, tuple[int, Key]] = {}
    codes = []
    for each in unsorted:
        own = [places.setdefault(identity(key), (len(places), key))[0] for key in each.keys]
        codes.append(np.array([*own, -1])[each.codes])
    if not places:
        return
    block = _joined([each.block for each in unsorted])
    positions = np.concatenate([each.positions for each in unsorted])
    indices = rows_of_each(np.concatenate(codes), len(places))
    for (same, (_, key)), index in zip(places.items(), indices, strict=True):
        yield same, Collected(key, len(index), Whole([block.take(index)], [positions[index]]))


def _joined(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    weights = [each.weights for each in blocks if each.weights is not None]
    locations = np.concatenate([each.locations for each in blocks])
    return Block(locations, np.concatenate(weights) if weights else None)
