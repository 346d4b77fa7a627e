"""Writing a TextGrid for each recording, with word and phone tiers, and the words' times as a CTM.

A CTM is Kaldi's table of recording, channel, start, duration and word.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import logging
import re
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.audio import table
from kaldi_kev.audio.corpus.earlier import ENDING, EarlierGrids, Placed, boundaries, fingerprint, grid_name
from kaldi_kev.audio.corpus.formats import textgrid
from kaldi_kev.audio.corpus.formats.textgrid import Interval, Tier
from kaldi_kev.audio.corpus.segments import Recording, Segment
from kaldi_kev.audio.corpus.tiers import AS_GIVEN, role_of, without_pauses
from kaldi_kev.audio.corrections import Corrections
from kaldi_kev.audio.journal import SpeakerResult
from kaldi_kev.audio.run import CorpusRun
from kaldi_kev.audio.table import UtteranceCheck
from kaldi_kev.audio.timing import TimedPhones
from kaldi_kev.core.account import FILE, counted
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.outputs import OutputFolder, cannot_write, check_file, writing_file
from kaldi_kev.core.record import PREFIX
from kaldi_kev.core.scratch import Shelf

logger = logging.getLogger(__name__)

_HELD = 1 << 22  # bytes of alignments in memory
_CHANGED = "TextGrids that were changed since we wrote them, and are kept (remove one to have it aligned again)"
_EARLIER = "TextGrids of an earlier run, whose recordings are not in this one, and which stay as they were"
_CHANGED_ROW = "its TextGrid was changed, and is kept"
_OLD_ROW = "from an earlier run"


def check_ctm(path: str, *others: Path) -> None:
    """Refuse before the work a CTM that could not be written, or that would replace one of the run's `others`."""
    check_file(path)
    if Path(path).resolve() in {one.resolve() for one in others}:
        raise KevError(f"{path}: two outputs have this name; give each its own")


def _recording_id(name: str) -> str:
    """Turn a TextGrid's name into its recording's id, which can have no spaces."""
    return re.sub(r"\s", lambda space: quote(space[0]), name.removesuffix(ENDING).replace("%2F", "/"))


class Grids(contextlib.AbstractContextManager["Grids"]):
    """Collects a corpus's alignments, and writes them into `folder` as TextGrids, with a table of what to check.

    A TextGrid is written as soon as its speakers are finished, unless the corpus has corrections to learn from first.
    Leaving the context writes the rest, and the CTM of the whole folder if `ctm_file` names one.
    """

    def __init__(
        self, run: CorpusRun, folder: OutputFolder, earlier: EarlierGrids, ctm_file: str, *, overwrite: bool
    ) -> None:
        self._speakers: dict[Recording, dict[str, None]] = {}  # the names of the tiers, in the corpus's order
        for one in run.found.segments:
            self._speakers.setdefault(one.recording, {})[one.tier_name] = None
        names = {*map(grid_name, self._speakers), table.FILE}
        for name in names:
            folder.check(name)
            if (folder.path / name).exists() and not overwrite:
                raise KevError(
                    f"{folder.path / name}: it exists, and would be replaced; give a new folder, or --overwrite=true"
                )
        self._folder = folder
        self._account = run.account
        self._corpus = corpus = run.corpus
        if ctm_file:
            check_ctm(ctm_file, *(folder.path / name for name in (*names, FILE)))
        self._written = earlier
        self._ctm_file = ctm_file
        self._found = run.found
        self._lexicon = run.model.lexicon
        self._aligned: Shelf[TimedPhones] = Shelf(_HELD)
        self._fits: dict[int, Fit] = {}
        self._corrections = Corrections(run.system.si_model, self._lexicon.phones, corpus.front_end.shift)
        self._waits = any(transcript.is_corrected for transcript in corpus.transcripts.values())
        self._segments: dict[Recording, dict[int, Segment]] = {}  # by their indices in the corpus
        for index, one in enumerate(corpus.segments):
            self._segments.setdefault(one.recording, {})[index] = one
            if one.left_alone:
                self._corrections.pass_over(grid_name(one.recording))
        self._completes: dict[str, list[Recording]] = {}  # by the speaker who is the last of theirs to be finished
        for recording, own in sorted(self._segments.items()):
            self._completes.setdefault(own[max(own)].speaker, []).append(recording)
        self._earlier = table.earlier_rows(folder)  # by TextGrid, as `_rows` is
        self._rows: dict[str, list[UtteranceCheck]] = {}
        self._table_due = 0.0

    def add(self, result: SpeakerResult) -> None:
        """Take a speaker's alignments. Speakers come in the corpus's order."""
        corpus = self._corpus
        placed = functools.lru_cache(1)(self._written.placed)
        for index, one in zip(corpus.usable[result.name], result.segments, strict=True):
            if one.timed:
                self._aligned[str(index)] = one.timed
                self._fits[index] = one.fit
            if one.uncorrected:
                name = grid_name(corpus.segments[index].recording)
                self._corrections.add(name, one.uncorrected, corpus.transcripts[index], placed(name).times)
        if not self._waits:
            for recording in self._completes.get(result.name, ()):
                self._write(recording)
        # A run may be killed at any time, so the table is rewritten often, but in at most a twentieth of the time.
        now = time.monotonic()
        if self._rows and now >= self._table_due:
            self._write_table()
            self._table_due = now + 20 * (time.monotonic() - now)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self._corrections.learn()
                if self._waits:
                    for recording in self._segments:
                        self._write(recording)
                if not self._folder.path.name.startswith(PREFIX):
                    for name in self._earlier:
                        self._account.remark(str(self._folder.path / name), _EARLIER)
                if self._ctm_file:
                    self._write_ctm(self._ctm_file)
        finally:
            if self._rows:
                self._write_table()

    def rows(self) -> list[UtteranceCheck]:
        """List the table's rows: one for each utterance, even if it was left out or is from an earlier run."""
        earlier = (table.with_remark(row, _OLD_ROW) for own in self._earlier.values() for row in own)
        return sorted(itertools.chain(*self._rows.values(), earlier), key=lambda row: (row.file, row.start))

    def _write_table(self) -> None:
        self._folder.write(table.FILE, table.render(self.rows()))

    def _write_ctm(self, path: str) -> None:
        """Write the words of the folder's TextGrids, whichever run or person made them, sorted as Kaldi expects."""
        names = [name for name in (*self._rows, *self._earlier) if (self._folder.path / name).is_file()]
        count = 0
        with writing_file(path) as stream:
            for name in sorted(names, key=lambda name: encode(_recording_id(name))):
                recording = _recording_id(name)
                channels = self._written.placed(name).channels
                words = sorted(
                    (channels.get(speaker, 0) + 1, round(max(start, 0), 3), round(end, 3), "_".join(text.split()))
                    for speaker, own in self._written.speakers(name, self._lexicon, self._account).items()
                    for start, end, text in own.words
                )
                lines = (f"{recording} {channel} {a:.3f} {b - a:.3f} {word}\n" for channel, a, b, word in words)
                try:
                    stream.write(encode("".join(lines)))
                except OSError as error:
                    raise cannot_write(path, error) from None
                count += len(words)
        logger.info("Wrote the times of %s into %s", counted(count, "word"), path)

    def _row(self, index: int) -> UtteranceCheck:
        corpus = self._corpus
        one = corpus.segments[index]
        where = (
            table.audio_name(one, self._found.path),
            one.speaker,
            one.start,
            one.end or corpus.lengths.get(one.recording),
        )
        if fit := self._fits.get(index):
            return UtteranceCheck(*where, round(fit.score, 3), fit.is_suspect, fit.reason if fit.is_suspect else "")
        cause = corpus.utterances[index].left_out or "it has no transcript"
        return UtteranceCheck(*where, None, True, f"not aligned: {cause}")

    def _intervals(self, index: int, one: Segment) -> tuple[Sequence[Interval], Sequence[Interval]]:
        """Give an utterance's words and phones. One that could not be aligned keeps what the user marked."""
        if one.left_alone or index not in self._fits:
            return one.left_alone or (one.words, one.phones)
        transcript = self._corpus.transcripts[index]
        if transcript.phones:
            return transcript.word_tier, transcript.phones
        timed = self._corrections.applied_to(self._aligned[str(index)])
        timed = timed.within(transcript.word_spans, exactly=transcript.has_word_boundaries)
        words, phones = timed.intervals(transcript.words, self._lexicon.phones)
        return transcript.word_spans if transcript.has_word_boundaries else words, phones

    def _tiers(self, recording: Recording, segments: Mapping[int, Segment]) -> tuple[list[Tier], Placed]:
        """Make a recording's tiers, and note what is ours. Speakers keep their order, even if their tiers are empty."""
        kinds = "words", "phones"
        rows: dict[tuple[str, str], list[Interval]] = {
            key: [] for key in itertools.product(self._speakers[recording], kinds)
        }
        placed = Placed()
        is_named = len(self._speakers[recording]) > 1 or any(one.tier for one in segments.values())
        for index, one in segments.items():
            marked = boundaries([*one.words, *one.phones])
            for kind, intervals in zip(kinds, self._intervals(index, one), strict=True):
                rows[one.tier_name, kind] += intervals
                placed.times |= boundaries(intervals) - marked
                if not marked:
                    placed.fingerprints.add(fingerprint(intervals))
            if one.channel:
                placed.channels[one.tier_name if is_named else ""] = one.channel
        tiers = [Tier(f"{name} - {kind}" if is_named else kind, sorted(row)) for (name, kind), row in rows.items()]
        if not any(one.words or one.phones for one in segments.values()):
            placed.fingerprints.update(fingerprint(tier.intervals) for tier in tiers)
        return tiers, placed

    def _with_given(self, ours: Sequence[Tier], given: Sequence[Tier], before: Placed) -> list[Tier]:
        """Add the tiers of the user's TextGrid after ours, but for those that ours hold already."""
        tiers = list(ours)
        free = list(range(len(ours)))
        for tier in given:
            role = role_of(tier.name, chosen=True)[1] if tier.points is None else None
            if role in ("words", "phones"):
                spoken = without_pauses(tier.intervals, role, self._lexicon)
                holding = [at for at in free if ours[at].name.endswith(role) and set(spoken) <= set(ours[at].intervals)]
                if holding:
                    at = holding[0]
                    if spoken == ours[at].intervals:  # Then their labels for pauses fit too.
                        tiers[at] = Tier(ours[at].name, tier.intervals)
                        free.remove(at)
                    continue
                if before.is_untouched(spoken):
                    continue
            name = tier.name
            while name in (one.name for one in tiers):
                name += AS_GIVEN
            tiers.append(dataclasses.replace(tier, name=name))
        return tiers

    def _write(self, recording: Recording) -> None:
        """Write a recording's TextGrid. One of ours that the user has changed stays, since it is the better one."""
        folder = self._folder
        name = grid_name(recording)
        segments = self._segments[recording]
        rows = list(map(self._row, segments))
        has_intervals = any(index in self._fits or one.phones or one.left_alone for index, one in segments.items())
        if folder.is_changed(name):
            self._account.remark(str(folder.path / name), _CHANGED)
            rows = [table.with_remark(row, _CHANGED_ROW) for row in rows]
        elif recording in self._corpus.lengths and has_intervals:
            tiers, placed = self._tiers(recording, segments)
            exact = []  # the user's own times, which are not rounded
            if given := self._found.grids.get(recording):
                tiers = self._with_given(tiers, given.tiers, self._written.placed(name))
                exact = [time for tier in given.tiers for one in tier.intervals for time in one[:2]]
            self._written.remember(name, placed)
            text = textgrid.render(tiers, self._corpus.lengths[recording], exact)
            folder.write(name, text.encode(errors="replace"), list(map(dataclasses.astuple, rows)))
        else:
            folder.remove(name)
        self._rows[name] = rows
        self._earlier.pop(name, None)
