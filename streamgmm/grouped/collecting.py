"""The first pass over a table. It collects each group's rows, or surveys a group that is large."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from streamgmm.batch.fit import survey_job
from streamgmm.batch.retained import Keeping, KeptRows, room_for
from streamgmm.batch.subsamples import LEAST_RISE
from streamgmm.batch.survey import SurveyJob, SurveyTotals
from streamgmm.core.arrays import Array
from streamgmm.core.data.validation import IS_MISSING, Tally, fingerprint
from streamgmm.engine.tasks import Outcome, Piece, Work, combine
from streamgmm.grouped.alone import BadValue, GroupSettings
from streamgmm.grouped.outcomes import Status, check_count
from streamgmm.inputs.columns.keys import Key, identity, rows_of_each
from streamgmm.inputs.source import Block

_UNSPLIT_SHARE = 0.25  # Blocks that are not yet split by key may use this share of the memory.
_LEAST_CAP = 1024  # A group may always keep this many rows.
_LEAST_SURVEYED = 20  # Even with a low cap, a sample may have this many rows per component.


class KeyedRows(NamedTuple):
    """A block that is not validated. Each row's code is an index of ``keys``, or -1 for no key."""

    block: Block
    positions: Array
    codes: Array
    keys: list[Key]


@dataclass(frozen=True, repr=False)
class KeyedWork(Work):
    """Runs a job on rows that are not validated, so one group's bad value stops no other group."""

    def on_block(self, block: Block, piece: Piece, start: int, before: Outcome) -> Outcome:
        """Run the job on a block that begins at row ``start`` of the piece. Add to ``before``."""
        assert block.keys is not None
        n, (codes, keys), checksum = len(block.locations), block.keys.distinct(), 0
        if self.fingerprinted:
            hashes = [zlib.crc32(repr(identity(key)).encode()) for key in keys]
            key_column = np.array([*hashes, 0], float)[codes]  # 0 is for a row with no key
            checksum = fingerprint(np.c_[block.locations, key_column], block.weights)
        tally = Tally(n, fingerprint=checksum, absent_chunks=block.absent_chunks)
        positions = piece.positions(start + np.arange(n))
        rows = KeyedRows(block._replace(keys=None), positions, codes, keys)
        job: Any = self.job
        return combine(before, Outcome(tally, job(rows) if n else None))


class GroupRows(NamedTuple):
    """All of a group's rows so far. ``parts`` lists blocks, each with its rows' input positions."""

    key: Key
    n_rows: int
    parts: list[tuple[Block, Array]]

    def joined(self) -> tuple[Block, Array]:
        """Return one block and its positions, in the order of the input."""
        block, positions = _concatenate(self.parts)
        order = positions.argsort(kind="stable")
        return block.take(order), positions[order]


class GroupSurvey(NamedTuple):
    """What is kept of a group that has too many rows to keep them all."""

    key: Key
    tally: Tally
    totals: SurveyTotals | None = None  # sums over all rows, and a sample of the rows
    subsample: KeptRows | None = None  # a larger sample, on which the fit can save passes
    bad_value: BadValue | None = None  # its row is a position in the input

    @property
    def n_rows(self) -> int:
        return self.tally.n_rows


Collected = GroupRows | GroupSurvey


@dataclass(frozen=True, eq=False, repr=False)
class CollectJob:
    """The job of the first pass. It keeps all rows of small groups, and samples large ones."""

    group_settings: GroupSettings
    max_groups: int

    def __call__(self, rows: KeyedRows) -> Collection:
        check_count(len(rows.keys), self.max_groups)
        keyless = rows.positions[rows.codes < 0]
        return Collection(self, [rows], {}, len(keyless), keyless[:1].tolist())

    @property
    def capacity(self) -> float:
        """The number of rows that fit in ``sample_memory``."""
        n_columns = len(self.group_settings.features) + self.group_settings.settings.auxiliary.width
        return room_for(self.group_settings.settings.sample_memory, n_columns)

    def cap(self, counts: Array) -> int:
        """Return the most rows that a group may keep, so that groups of these sizes fit in memory.

        A larger group is surveyed. Its sample and subsample count as twice that many rows.
        """
        cap = 2 ** int(max(counts.max(initial=0), _LEAST_CAP) - 1).bit_length()
        while cap > _LEAST_CAP and np.where(counts > cap, 2 * cap, counts).sum() > self.capacity:
            cap //= 2
        return cap

    def merged(self, collected: list[Collected], cap: int) -> Collected:
        """Merge what several blocks gave for one key. Above ``cap`` rows, keep only a survey."""
        whole = [each for each in collected if isinstance(each, GroupRows)]
        surveys = [each for each in collected if isinstance(each, GroupSurvey)]
        parts = [part for each in whole for part in each.parts]
        rows = GroupRows(collected[0].key, sum(each.n_rows for each in whole), parts)
        if rows.n_rows <= cap and not surveys:
            return rows
        settings = self.group_settings.settings
        job = survey_job(settings, len(self.group_settings.features), settings.seed)
        keeps_subsample = cap >= 2 * LEAST_RISE * job.size
        job = replace(job, size=min(job.size, max(cap, _LEAST_SURVEYED * settings.sizes[-1])))
        surveys += [self._survey(rows, job)] if whole else []
        totals = [each.totals.cut(job.size) for each in surveys if each.totals]
        subsamples = [each.subsample for each in surveys if each.subsample and keeps_subsample]
        return GroupSurvey(
            rows.key,
            sum((each.tally for each in surveys), Tally()),
            sum(totals[1:], totals[0]) if totals else None,
            Keeping(1.0, cap, settings.seed).joined(subsamples) if subsamples else None,
            min((each.bad_value for each in surveys if each.bad_value), default=None),
        )

    def _survey(self, group: GroupRows, job: SurveyJob) -> GroupSurvey:
        """Validate a group's rows, and return their totals and a sample of them."""
        block, positions = group.joined()
        validated = self.group_settings.validated(block, positions)
        if isinstance(validated, BadValue):
            return GroupSurvey(group.key, Tally(group.n_rows, group.n_rows), bad_value=validated)
        rows, kept, tally = validated
        if tally.n_dropped and self.group_settings.settings.missing == "raise":
            # These rows have no values. That is an error only if other rows of the group have some.
            bad_value = BadValue(int(positions[0]), Status.MISSING_VALUES, 0, IS_MISSING)
            return GroupSurvey(group.key, tally, bad_value=bad_value)
        if not len(rows):
            return GroupSurvey(group.key, tally)
        used = positions if kept is None else positions[kept]
        return GroupSurvey(group.key, tally, job(rows, lambda: used), KeptRows([(rows, used)], 1.0))


@dataclass(frozen=True, eq=False)
class Collection:
    """The result of the first pass over some blocks. Results are merged with ``+``.

    Blocks wait in ``unsplit``, because it is faster to split many of them by key at once.
    """

    job: CollectJob
    unsplit: list[KeyedRows]
    groups: dict[Key, Collected] = field(default_factory=dict)  # by the identity of the key
    n_keyless: int = 0  # the number of rows whose key is missing
    first_keyless: list[int] = field(default_factory=list)  # the first such row's position, if any

    def __add__(self, other: Collection) -> Collection:
        both = Collection(
            self.job,
            self.unsplit + other.unsplit,
            self.groups or other.groups,
            self.n_keyless + other.n_keyless,
            sorted(self.first_keyless + other.first_keyless)[:1],
        )
        if self.groups and other.groups:
            return both.split(other.groups)
        n_unsplit = sum(len(each.codes) for each in both.unsplit)
        return both.split({}) if n_unsplit > _UNSPLIT_SHARE * self.job.capacity else both

    def split(self, more: dict[Key, Collected]) -> Collection:
        """Return the collection with every row in its group, and with ``more`` groups merged in."""
        by_key: dict[Key, list[Collected]] = {}
        for key_id, group in (*self.groups.items(), *more.items(), *_split(self.unsplit)):
            by_key.setdefault(key_id, []).append(group)
        check_count(len(by_key), self.job.max_groups)
        cap = self.job.cap(np.array([sum(g.n_rows for g in own) for own in by_key.values()], int))
        groups = {key_id: self.job.merged(own, cap) for key_id, own in by_key.items()}
        return replace(self, unsplit=[], groups=groups)


def _split(blocks: list[KeyedRows]) -> Iterator[tuple[Key, GroupRows]]:
    """Yield the identity of each key, and its rows in all of the ``blocks``."""
    seen: dict[Key, tuple[int, Key]] = {}  # from an identity to a new code and the key
    codes = []
    for each in blocks:
        new_codes = [seen.setdefault(identity(key), (len(seen), key))[0] for key in each.keys]
        codes.append(np.array([*new_codes, -1])[each.codes])
    if seen:
        block, positions = _concatenate([(each.block, each.positions) for each in blocks])
        split = rows_of_each(np.concatenate(codes), len(seen))
        for (key_id, (_, key)), rows in zip(seen.items(), split, strict=True):
            yield key_id, GroupRows(key, len(rows), [(block.take(rows), positions[rows])])


def _concatenate(parts: list[tuple[Block, Array]]) -> tuple[Block, Array]:
    """Join several blocks into one, and likewise the positions of their rows."""
    if len(parts) == 1:
        return parts[0]
    blocks, positions = zip(*parts, strict=True)
    weights = [each.weights for each in blocks if each.weights is not None]
    locations = np.concatenate([each.locations for each in blocks])
    return Block(locations, np.concatenate(weights) if weights else None), np.concatenate(positions)
