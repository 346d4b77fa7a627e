"""Well-known corpora as they are shipped, whose transcripts do not lie beside their recordings."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from kaldi_kev.audio.corpus.formats.audio import ENDINGS
from kaldi_kev.audio.corpus.formats.plaintext import read_text
from kaldi_kev.core.account import Account

_NO_AUDIO = "it has no audio file of that name; add the recording"


@dataclass(frozen=True)
class Shipped:
    """A recording of a well-known corpus."""

    corpus: str
    sound: Path
    text: str
    speaker: str
    others: Sequence[Path]  # the other files that this accounts for


def _librispeech(files: set[Path], account: Account) -> Iterator[Shipped]:
    """Find LibriSpeech's recordings: SPEAKER-CHAPTER.trans.txt lists a chapter's utterances."""
    for listing in sorted(path for path in files if path.name.endswith(".trans.txt")):
        for key, _, text in (line.strip().partition(" ") for line in read_text(listing, account).split("\n")):
            candidates = (listing.parent / (key + end) for end in ENDINGS)
            if sound := next(filter(files.__contains__, candidates), None):
                yield Shipped("LibriSpeech", sound, text, key.split("-")[0], [listing])
            elif key:
                account.leave_out(f"{key} (in {listing})", _NO_AUDIO)


def _libritts(files: set[Path], account: Account) -> Iterator[Shipped]:
    for text in sorted(path for path in files if path.name.endswith(".normalized.txt")):
        stem = text.name.removesuffix(".normalized.txt")
        sound = text.with_name(f"{stem}.wav")
        if sound in files:
            others = [text, text.with_name(f"{stem}.original.txt")]
            yield Shipped("LibriTTS", sound, read_text(text, account), stem.split("_")[0], others)


def _vctk(files: set[Path], account: Account) -> Iterator[Shipped]:
    """Find VCTK's recordings: txt/SPEAKER/ lies beside wav48/SPEAKER/, or beside wav48_silence_trimmed/SPEAKER/."""
    for sound in sorted(path for path in files if path.parent.parent.name.startswith("wav") and path.suffix in ENDINGS):
        stem = sound.stem.removesuffix("_mic1")
        speaker = sound.parent.name
        text = sound.parents[2] / "txt" / speaker / f"{stem}.txt"
        if text in files:
            second = sound.with_stem(f"{stem}_mic2")
            if second in files:
                account.remark(str(second), "Recordings from VCTK's second microphone, passed over for the first")
            yield Shipped("VCTK", sound, read_text(text, account), speaker, [text, second])


def _ljspeech(files: set[Path], account: Account) -> Iterator[Shipped]:
    """Find LJSpeech's recordings: metadata.csv has lines of NAME|TEXT|TEXT with its numbers spelt out."""
    for listing in sorted(path for path in files if path.name == "metadata.csv" and (path.parent / "wavs").is_dir()):
        for key, *texts in (line.split("|") for line in read_text(listing, account).split("\n") if "|" in line):
            sound = listing.parent / "wavs" / f"{key.removesuffix('.wav')}.wav"
            if sound in files:
                yield Shipped("LJSpeech", sound, texts[-1] or texts[0], listing.resolve().parent.name, [listing])
            else:
                account.leave_out(f"{key} (in {listing})", _NO_AUDIO)


def recognise(files: Sequence[Path], account: Account) -> Iterator[Shipped]:
    """Find the recordings of well-known corpora. These are read aloud, so their brackets hold spoken words."""
    for layout in (_librispeech, _libritts, _vctk, _ljspeech):
        for one in layout(set(files), account):
            yield replace(one, text=re.sub(r"[][(){}]", " ", one.text))
