"""Reading a folder of recordings, each with a transcript or a TextGrid of the same name."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_kev.audio.aligner.lexicon import Lexicon
from kaldi_kev.audio.corpus import shipped
from kaldi_kev.audio.corpus.earlier import EarlierGrids, path_of
from kaldi_kev.audio.corpus.formats import textgrid
from kaldi_kev.audio.corpus.formats.audio import ENDINGS, Audio
from kaldi_kev.audio.corpus.formats.plaintext import BadFileError, read_text
from kaldi_kev.audio.corpus.marks import DISAGREE, is_whole
from kaldi_kev.audio.corpus.options import ReadingOptions
from kaldi_kev.audio.corpus.segments import GivenGrid, Segment
from kaldi_kev.audio.corpus.sound import of_speakers
from kaldi_kev.audio.corpus.speakers import Place, SpeakerNames
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.audio.corpus.tiers import SpeakerTiers, speaker_tiers
from kaldi_kev.audio.corpus.utterances import from_start_of_audio, utterances
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.options import ignoring

_GRID, _PLAIN = ".textgrid", (".lab", ".txt")
_UNREADABLE = (".m4a", ".aac", ".wma", ".mp4", ".webm", ".amr", ".mov")
_BAD_GRID = "TextGrids that cannot be read, passed over for plain text"
_PASSED_OVER = "Files passed over for another of the same name (a TextGrid comes first, then .lab, then .txt)"
_UNCHANGED = "TextGrids of ours that were not changed, and whose transcripts are aligned afresh"


@dataclass(frozen=True)
class _Found:
    """A recording with its transcript: plain text, or tiers."""

    sound: Path
    text: str | None = ""
    tiers: dict[str, SpeakerTiers] = field(default_factory=dict)
    known: tuple[str, str] | None = None  # its speaker and corpus, if that is a well-known one


def _files(top: Path, account: Account) -> Iterator[Path]:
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


class FolderReader:
    """Finds the utterances under `top`. `earlier` are the TextGrids in the run's output folder."""

    def __init__(
        self,
        top: Path,
        lexicon: Lexicon,
        reader: TextReader,
        options: ReadingOptions,
        account: Account,
        earlier: EarlierGrids | None,
        *,
        untranscribed: bool = False,
    ) -> None:
        self._untranscribed = untranscribed  # whether a recording needs no transcript
        self._top, self._lexicon, self._options, self._account = top, lexicon, options, account
        self._audio, self._reader, self._earlier = Audio(), reader, earlier
        self.grids: dict[Place, GivenGrid] = {}  # those that have been read
        self._tier_names: set[str] = set()  # of all TextGrids so far

    def _place(self, sound: Path) -> Place:
        return sound.relative_to(self._top).with_suffix("").parts

    def _tiers(self, sound: Path, grid: Path) -> dict[str, SpeakerTiers]:
        account, tiers = self._account, textgrid.parse(read_text(grid, self._account), grid)
        self._tier_names.update(tier.name for tier in tiers)
        moved = from_start_of_audio(tiers, self._audio.seconds(sound), grid, account)
        self.grids[self._place(sound)] = GivenGrid(grid, moved)
        count = self._audio.channels(sound)
        return speaker_tiers(moved, grid, count, self._lexicon, self._reader, self._options, account)

    def _is_our_copy(self, sound: Path, speakers: dict[str, SpeakerTiers]) -> bool:
        """Tell whether a TextGrid has just the words and phones that we wrote, and no tier but those of speech."""
        rows = [row for one in speakers.values() for row in (one.words, one.phones) if row]
        if not (self._earlier and rows):
            return False
        place, texts = self._place(sound), sum(bool(one.text) for one in speakers.values())
        used = sum(bool(tier.intervals or tier.points) for tier in self.grids[place].tiers)
        return used == len(rows) + texts and self._earlier.placed(str(path_of(place))).is_untouched(*rows)

    def _words(self, intervals: Sequence[textgrid.Interval]) -> list[str]:
        return [word for own in self._reader.words_of_each([one.text for one in intervals]) for word in own]

    def _transcript(self, sound: Path, grid: Path | None, plain: Sequence[Path]) -> _Found:
        """Read a recording's transcript. A TextGrid comes first, and plain text supplies the words that it lacks."""
        try:
            tiers = self._tiers(sound, grid) if grid else {}
        except BadFileError as error:
            if not plain:
                raise
            self._account.remark(f"{error.path}: {error.cause}", _BAD_GRID)
            tiers, grid = {}, None
        has_text = all(one.text for one in tiers.values())
        if (has_text or (plain and len(tiers) == 1)) and self._is_our_copy(sound, tiers):
            self._account.remark(str(grid), _UNCHANGED)
            tiers, grid = (
                {name: SpeakerTiers(one.text, named_words=one.named_words) for name, one in tiers.items() if one.text},
                None,
            )
        needs_text = len(tiers) < 2 and not any(one.text for one in tiers.values())
        text = read_text(plain[0], self._account) if plain and needs_text else ""
        if grid and not tiers and not plain:
            which = f"that --tiers={self._options.tiers} names" if self._options.tiers else "of speech"
            raise BadFileError(grid, f"no interval tier {which} has any text", "write the utterances into one")
        for one in tiers.values() if text.strip() else ():
            marked, words = self._words(one.words), self._reader.words(text, Account())
            if not is_whole(marked, words, one.words, has_phones=bool(one.phones)):
                one.text = [textgrid.Interval(0.0, self._audio.seconds(sound), text.strip())]
            elif marked != words:
                self._account.remark(str(plain[0]), DISAGREE)
        unused = list(plain[1:] if needs_text else plain)
        if grid and not tiers:
            unused.append(grid)
        for path in unused:
            self._account.remark(str(path), _PASSED_OVER)
        return _Found(sound, text, tiers)

    def _recordings(self) -> Iterator[_Found]:
        account, files = self._account, list(_files(self._top, self._account))
        known = {one.sound: one for one in shipped.recognise(files, account)}
        taken, groups = {path for one in known.values() for path in one.others}, dict[Path, dict[str, Path]]()
        for path in (path for path in files if path not in taken):
            groups.setdefault(path.with_suffix(""), {})[path.suffix.lower()] = path
        for group in groups.values():
            sounds, plain = ([group[end] for end in endings if end in group] for endings in (ENDINGS, _PLAIN))
            texts = [*filter(None, [group.get(_GRID)]), *plain]
            for other in sounds[1:]:
                account.remark(str(other), _PASSED_OVER)
            own = known.get(sounds[0]) if sounds else None
            if sounds and texts:
                try:
                    found = self._transcript(sounds[0], group.get(_GRID), plain)
                    yield dataclasses.replace(found, known=(own.speaker, own.corpus)) if own else found
                except BadUtteranceError as error:
                    account.refuse(str(sounds[0]), error)
                except BadFileError as error:
                    account.leave_out(str(error.path), f"{error.cause}; {error.remedy}")
            elif own:
                yield _Found(own.sound, own.text, known=(own.speaker, own.corpus))
            elif sounds and self._untranscribed:
                yield _Found(sounds[0], None)
            elif sounds:
                account.leave_out(
                    str(sounds[0]), "it has no .lab, .txt or .TextGrid file beside it; add its transcript"
                )
            elif others := [group[end] for end in _UNREADABLE if end in group]:
                account.leave_out(str(others[0]), "its kind of audio cannot be read; convert it to WAV or FLAC")
            elif texts and not known:  # A well-known corpus has its README.txt and such.
                account.leave_out(str(texts[0]), "it has no audio file of the same name beside it; add the recording")

    def _segments(self, found: _Found, names: SpeakerNames) -> Iterator[Segment]:
        sound, place, alone = found.sound, self._place(found.sound), len(found.tiers) == 1
        if not found.tiers:
            yield Segment(str(sound), names.of(place, "", found.known), found.text, sound, place)
            return
        speech = {name: tiers.intervals for name, tiers in found.tiers.items()}
        channel_of = of_speakers(self._audio, sound, speech, self._options.channel, self._account)
        for name, tiers in found.tiers.items():
            speaker = names.of(place, name, found.known if alone else None)
            label = "" if alone and not tiers.named_words else name or speaker
            whole = Segment(str(sound), speaker, "", sound, place, channel=channel_of.get(name), tier=label)
            yield from utterances(tiers, whole, self._audio.seconds(sound), alone=alone)

    def _report_unused(self, recordings: Sequence[_Found]) -> None:
        options = self._options
        for pattern in options.tiers.split(",") if options.tiers and options.tiers not in self._tier_names else ():
            if not any(map(dataclasses.replace(options, tiers=pattern).wants_tier, self._tier_names)):
                ignoring(f"{pattern.strip()!r} in --tiers", f"no TextGrid in {self._top} has such a tier")
        if options.speaker == "tier" and not any(name for one in recordings for name in one.tiers):
            ignoring("--speaker=tier", f"no tier in {self._top} names a speaker")

    def read(self) -> list[Segment]:
        with contextlib.closing(self._audio):
            recordings, segments = list(self._recordings()), []
            tiers = {self._place(one.sound): list(one.tiers) for one in recordings}
            names = SpeakerNames(self._top, self._options.speaker, tiers)
            for one in recordings:
                try:
                    segments += list(self._segments(one, names))
                except BadUtteranceError as error:
                    self._account.refuse(str(one.sound), error)
        self._report_unused(recordings)
        names.report(self._account)
        return segments
