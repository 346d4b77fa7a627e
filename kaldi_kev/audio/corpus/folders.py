"""Reading a folder of recordings, each with a transcript or a TextGrid of the same name, and naming its speakers."""

from __future__ import annotations

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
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
from kaldi_kev.audio.corpus.options import AUTO, ReadingOptions
from kaldi_kev.audio.corpus.segments import Corpus, GivenGrid, Recording, Segment
from kaldi_kev.audio.corpus.shipped import Shipped
from kaldi_kev.audio.corpus.sound import of_speakers
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.audio.corpus.tiers import SpeakerTiers, speaker_tiers, words_in
from kaldi_kev.audio.corpus.utterances import from_start_of_audio, utterances
from kaldi_kev.core.account import Account, counted, some
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.options import ignoring

logger = logging.getLogger(__name__)

_GRID = ".textgrid"
_PLAIN = (".lab", ".txt")
_UNREADABLE = (".m4a", ".aac", ".wma", ".mp4", ".webm", ".amr", ".mov")
_BAD_GRID = "TextGrids that cannot be read, passed over for plain text"
_PASSED_OVER = "Files passed over for another of the same name (a TextGrid comes first, then .lab, then .txt)"
_UNCHANGED = "TextGrids of ours that were not changed, and whose transcripts are aligned afresh"
_SUBFOLDERS = "Folders taken as part of the speaker above them; if each is a speaker, give --speaker=folder"
_LONE_TIERS = "Tier names passed over for the folder's; if they name the speakers, give --speaker=tier"
_PREFIXES = (
    "Files taken as one speaker's, though their names fall into groups; "
    "if those are speakers, give '--speaker=name:^[^_-]+'"
)


class SpeakerNames:
    """Names the speaker of each recording or tier, by `rule`, which is the option --speaker.

    `tiers` has the speakers that each recording's tiers name, with "" for tiers that name nobody.
    """

    def __init__(self, top: Path, rule: str, tiers: Mapping[Recording, Sequence[str]]) -> None:
        self._top = top
        self._rule = rule
        self._in_conversations = {name for names in tiers.values() if len(names) > 1 for name in names}
        lone: dict[str, set[str]] = {}
        for place, names in tiers.items():
            name = names[0] if len(names) == 1 else ""
            # A tier that just repeats a numbered file's name, as in take12, names no person.
            if name and not (name == place[-1] and any(map(str.isdigit, name))):
                lone.setdefault(place[0], set()).add(name.casefold())
        self._mixed_folders = {folder for folder, names in lone.items() if len(names) > 1}
        self._origins: dict[str, str] = {}  # of each speaker's name
        self._by_folder: dict[str, list[Recording]] = {}
        self._passed_over: dict[str, None] = {}

    def _folder(self, place: Recording, level: int | None) -> str:
        """Name a speaker after a folder. For files at the top, that is the corpus's own."""
        folders = place[:-1][:level]
        return folders[-1] if folders else self._top.resolve().name

    def _from_name(self, stem: str, pattern: str) -> str:
        if pattern.isdecimal():
            return stem[: max(int(pattern), 1)]
        match = re.search(pattern, stem)
        name = match and match[1 if match.groups() else 0]
        if not name:
            raise BadUtteranceError(f"its name does not match --speaker={self._rule}; rename it, or change the option")
        return name

    def _automatic(self, place: Recording, tier: str) -> tuple[str, str]:
        """Name a speaker by their tier or folder, and say which. A lone tier counts only where it is plainly a name."""
        if tier and (tier in self._in_conversations or len(place) == 1 or place[0] in self._mixed_folders):
            return tier, "tiers"
        name = self._folder(place, 1)
        self._by_folder.setdefault(name, []).append(place)
        if tier and tier.casefold() != name.casefold():
            self._passed_over[f"{tier} (in {name})"] = None
        return name, "folders"

    def of(self, place: Recording, tier: str, known: Shipped | None) -> str:
        """Name the speaker of a recording or tier. `known` is the recording in a well-known corpus, if it is one."""
        kind, _, detail = self._rule.partition(":")
        if kind == AUTO:
            name, origin = (known.speaker, f"layout of {known.corpus}") if known else self._automatic(place, tier)
        elif kind == "tier" and tier:
            name = tier
            origin = "tiers"
        elif kind in ("file", "name"):
            name = self._from_name(place[-1], detail or ".+")
            origin = "files' names"
        else:
            name = self._folder(place, int(detail) if detail else None)
            origin = "folders"
        self._origins.setdefault(name, origin)
        return name

    def report(self, account: Account) -> None:
        """Say how many speakers were found and where, and what else the corpus might have meant."""
        for origin in dict.fromkeys(self._origins.values()):
            names = [name for name, own in self._origins.items() if own == origin]
            logger.info(
                "Found %s, named by the %s in %s: %s", counted(len(names), "speaker"), origin, self._top, some(names)
            )
        for name in self._passed_over:
            account.remark(name, _LONE_TIERS)
        for places in self._by_folder.values():
            inner = dict.fromkeys("/".join(place[:-1]) for place in places if len(place) > 2)
            if len(inner) > 1:
                for folder in inner:
                    account.remark(folder, _SUBFOLDERS)
            matches = (re.match(r"([^_-]+)[_-]", place[-1]) for place in places)
            groups = Counter(match[1] for match in matches if match)
            if len(self._origins) == 1 and 1 < len(groups) < len(places) == groups.total():
                for prefix in groups:
                    account.remark(prefix, _PREFIXES)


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

    def _tiers(self, audio: Audio, place: Recording, grid: Path) -> dict[str, SpeakerTiers]:
        tiers = textgrid.parse(read_text(grid, self.account), grid)
        self._tier_names.update(tier.name for tier in tiers)
        moved = from_start_of_audio(tiers, audio.seconds, grid, self.account)
        self._grids[place] = GivenGrid(grid, moved)
        return speaker_tiers(moved, grid, audio.channels, self.lexicon, self.reader, self.options, self.account)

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
        audio = Audio(sound)
        place = self._place(sound)
        try:
            tiers = self._tiers(audio, place, grid) if grid else {}
        except BadFileError as error:
            if not plain:
                raise
            account.remark(f"{error.path}: {error.cause}", _BAD_GRID)
            tiers = {}
            grid = None
        has_text = all(one.text for one in tiers.values())
        if (has_text or (plain and len(tiers) == 1)) and self._is_our_copy(place, tiers):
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
                one.text = [textgrid.Interval(0.0, audio.seconds, text.strip())]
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
        audio = Audio(sound)
        channel_of = of_speakers(audio, speech, self.options.channel, self.account)
        if self.options.channel == "tiers":  # As in MFA, empty tiers count too.
            channel_of = {name: int(tiers.place * audio.channels) for name, tiers in speakers.items()}
        for name, tiers in speakers.items():
            speaker = names.of(place, name, known if alone else None)
            label = "" if alone and not tiers.named_words else name or speaker
            whole = Segment(str(sound), speaker, "", sound, place, channel=channel_of.get(name), tier=label)
            yield from utterances(tiers, whole, audio.seconds, alone=alone)

    def read(self) -> Corpus:
        options = self.options
        segments = []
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
