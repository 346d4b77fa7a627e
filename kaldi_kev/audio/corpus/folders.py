"""Reading a folder of recordings, each with a transcript or a TextGrid of the same name."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from kaldi_kev.audio.aligner.lexicon import Lexicon
from kaldi_kev.audio.corpus import shipped
from kaldi_kev.audio.corpus.earlier import EarlierGrids, grid_name
from kaldi_kev.audio.corpus.formats import textgrid
from kaldi_kev.audio.corpus.formats.audio import ENDINGS, Audio
from kaldi_kev.audio.corpus.formats.plaintext import BadFileError, read_text
from kaldi_kev.audio.corpus.marks import DISAGREE, is_whole
from kaldi_kev.audio.corpus.options import ReadingOptions
from kaldi_kev.audio.corpus.segments import Corpus, GivenGrid, Recording, Segment
from kaldi_kev.audio.corpus.sound import of_speakers
from kaldi_kev.audio.corpus.speakers import SpeakerNames
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.audio.corpus.tiers import SpeakerTiers, speaker_tiers, words_in
from kaldi_kev.audio.corpus.utterances import from_start_of_audio, utterances
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.options import ignoring

_GRID = ".textgrid"
_PLAIN = (".lab", ".txt")
_UNREADABLE = (".m4a", ".aac", ".wma", ".mp4", ".webm", ".amr", ".mov")
_BAD_GRID = "TextGrids that cannot be read, passed over for plain text"
_PASSED_OVER = "Files passed over for another of the same name (a TextGrid comes first, then .lab, then .txt)"
_UNCHANGED = "TextGrids of ours that were not changed, and whose transcripts are aligned afresh"


class _Found(NamedTuple):
    """A recording with its transcript: plain text, or tiers by their speaker."""

    sound: Path
    text: str | None
    tiers: dict[str, SpeakerTiers]


def _files(top: Path, account: Account) -> Iterator[Path]:
    """List the files under `top` in order, but for hidden ones. Links are followed, and each folder is read once."""

    def unreadable(error: OSError) -> None:
        account.leave_out(str(error.filename), "it is a folder that cannot be read; check its permissions")

    seen = set()
    for root, folders, names in os.walk(top, onerror=unreadable, followlinks=True):
        if os.path.realpath(root) in seen:
            account.remark(root, "Links to a folder that is read under another name")
            folders.clear()
            continue
        seen.add(os.path.realpath(root))
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        for path in (Path(root, name) for name in sorted(names) if not name.startswith(".")):
            if os.path.exists(path):
                yield path
            else:
                account.leave_out(f"{path} (to {os.readlink(path)})", "it is a link to nothing; mend it, or remove it")


@dataclass
class FolderReader:
    """Finds the utterances under `top`."""

    top: Path
    lexicon: Lexicon
    reader: TextReader
    options: ReadingOptions
    account: Account
    earlier: EarlierGrids | None  # the TextGrids in the output folder
    untranscribed: bool  # whether a recording needs no transcript

    def __post_init__(self) -> None:
        self._audio = Audio()
        self._grids: dict[Recording, GivenGrid] = {}  # those that have been read
        self._tier_names: set[str] = set()  # of all TextGrids so far
        files = list(_files(self.top, self.account))
        self._known = {one.sound: one for one in shipped.recognise(files, self.account)}
        taken = {path for one in self._known.values() for path in one.others}
        self._groups: dict[Path, dict[str, Path]] = {}  # the files of one name, by their endings
        for path in files:
            if path not in taken:
                self._groups.setdefault(path.with_suffix(""), {})[path.suffix.lower()] = path

    def _place(self, sound: Path) -> Recording:
        return sound.relative_to(self.top).with_suffix("").parts

    def _tiers(self, sound: Path, grid: Path) -> dict[str, SpeakerTiers]:
        tiers = textgrid.parse(read_text(grid, self.account), grid)
        self._tier_names.update(tier.name for tier in tiers)
        moved = from_start_of_audio(tiers, self._audio.seconds(sound), grid, self.account)
        self._grids[self._place(sound)] = GivenGrid(grid, moved)
        channels = self._audio.channels(sound)
        return speaker_tiers(moved, grid, channels, self.lexicon, self.reader, self.options, self.account)

    def _is_our_copy(self, place: Recording, speakers: dict[str, SpeakerTiers]) -> bool:
        """Tell whether a TextGrid has just the words and phones that we wrote, and no tier but those of speech."""
        rows = [row for one in speakers.values() for row in (one.words, one.phones) if row]
        if not (self.earlier and rows):
            return False
        texts = sum(bool(one.text) for one in speakers.values())
        used = sum(bool(tier.intervals or tier.points) for tier in self._grids[place].tiers)
        return used == len(rows) + texts and self.earlier.placed(grid_name(place)).is_untouched(*rows)

    def _transcript(self, sound: Path, grid: Path | None, plain: list[Path]) -> _Found:
        """Read a recording's transcript. A TextGrid comes first, and plain text supplies the words that it lacks."""
        account = self.account
        try:
            tiers = self._tiers(sound, grid) if grid else {}
        except BadFileError as error:
            if not plain:
                raise
            account.remark(f"{error.path}: {error.cause}", _BAD_GRID)
            tiers = {}
            grid = None
        has_text = all(one.text for one in tiers.values())
        if (has_text or (plain and len(tiers) == 1)) and self._is_our_copy(self._place(sound), tiers):
            account.remark(str(grid), _UNCHANGED)
            tiers = {name: replace(one, words=(), phones=()) for name, one in tiers.items() if one.text}
            grid = None
        text = ""
        if plain and len(tiers) < 2 and not any(one.text for one in tiers.values()):
            source, *plain = plain
            text = read_text(source, account)
        elif grid and not tiers:
            which = f"that --tiers={self.options.tiers} names" if self.options.tiers else "of speech"
            raise BadFileError(grid, f"no interval tier {which} has any text", "write the utterances into one")
        if tiers and text.strip():
            (one,) = tiers.values()
            marked = words_in(one.words, self.reader)
            words = self.reader.words(text, Account())
            if not is_whole(marked, words, one.words, has_phones=bool(one.phones)):
                one.text = [textgrid.Interval(0.0, self._audio.seconds(sound), text.strip())]
            elif marked != words:
                account.remark(str(source), DISAGREE)
        for path in [*plain, grid] if grid and not tiers else plain:
            account.remark(str(path), _PASSED_OVER)
        return _Found(sound, text, tiers)

    def _recordings(self) -> Iterator[_Found]:
        account = self.account
        for group in self._groups.values():
            sounds, plain, others = (
                [group[end] for end in endings if end in group] for endings in (ENDINGS, _PLAIN, _UNREADABLE)
            )
            grid = group.get(_GRID)
            if not sounds:
                if others:
                    account.leave_out(str(others[0]), "its kind of audio cannot be read; convert it to WAV or FLAC")
                elif (grid or plain) and not self._known:  # A well-known corpus has its README.txt and such.
                    cause = "it has no audio file of the same name beside it; add the recording"
                    account.leave_out(str(grid or plain[0]), cause)
                continue
            sound, *others = sounds
            for other in others:
                account.remark(str(other), _PASSED_OVER)
            if grid or plain:
                try:
                    yield self._transcript(sound, grid, plain)
                except BadUtteranceError as error:
                    account.refuse(str(sound), error)
                except BadFileError as error:
                    account.leave_out(str(error.path), f"{error.cause}; {error.remedy}")
            elif sound in self._known:
                yield _Found(sound, self._known[sound].text, {})
            elif self.untranscribed:
                yield _Found(sound, None, {})
            else:
                account.leave_out(str(sound), "it has no .lab, .txt or .TextGrid file beside it; add its transcript")

    def _segments(self, found: _Found, names: SpeakerNames) -> Iterator[Segment]:
        sound, text, speakers = found
        place = self._place(sound)
        known = self._known.get(sound)
        if not speakers:
            yield Segment(str(sound), names.of(place, "", known), text, sound, place)
            return
        alone = len(speakers) == 1
        speech = {name: tiers.intervals for name, tiers in speakers.items()}
        channel_of = of_speakers(self._audio, sound, speech, self.options.channel, self.account)
        for name, tiers in speakers.items():
            speaker = names.of(place, name, known if alone else None)
            label = "" if alone and not tiers.named_words else name or speaker
            whole = Segment(str(sound), speaker, "", sound, place, channel=channel_of.get(name), tier=label)
            yield from utterances(tiers, whole, self._audio.seconds(sound), alone=alone)

    def read(self) -> Corpus:
        options = self.options
        segments = []
        with contextlib.closing(self._audio):
            recordings = list(self._recordings())
            tiers = {self._place(one.sound): list(one.tiers) for one in recordings}
            names = SpeakerNames(self.top, options.speaker, tiers)
            for one in recordings:
                try:
                    segments += list(self._segments(one, names))
                except BadUtteranceError as error:
                    self.account.refuse(str(one.sound), error)
        if options.tiers and options.tiers not in self._tier_names:
            for pattern in options.tiers.split(","):
                if not any(map(replace(options, tiers=pattern).wants_tier, self._tier_names)):
                    ignoring(f"{pattern.strip()!r} in --tiers", f"no TextGrid in {self.top} has such a tier")
        if options.speaker == "tier" and not any(map(any, tiers.values())):
            ignoring("--speaker=tier", f"no tier in {self.top} names a speaker")
        names.report(self.account)
        return Corpus(self.top, segments, grids=self._grids)
