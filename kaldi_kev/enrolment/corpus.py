"""Finding the transcribed speech in a corpus: a Kaldi data folder, folders of audio, or lhotse manifests."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path

from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.embedded.audio import ENDINGS, Audio
from kaldi_kev.enrolment import tiers
from kaldi_kev.enrolment.segments import Segment, Stored
from kaldi_kev.experiment.data import NO_TRANSCRIPT, DataFolder
from kaldi_kev.interop import cuts, textgrid
from kaldi_kev.interop.plaintext import read_text
from kaldi_kev.kaldi.inputs import fields
from kaldi_kev.kaldi.texts import read_pairs

_TRANSCRIPTS = (".textgrid", ".lab", ".txt")  # best first
_UNREADABLE = (".m4a", ".aac", ".wma", ".mp4", ".webm", ".amr", ".mov")
_MANIFESTS = (".jsonl", ".jsonl.gz", ".json", ".json.gz", ".yaml", ".yml")


def _of_data_folder(path: Path, stored: bool, account: Account) -> Iterator[Segment]:
    data = DataFolder(path)
    data.check_spk2utt(account)
    stored = (path / "feats.scp").exists() and (stored or not (path / "wav.scp").exists())
    table = path / ("feats.scp" if stored else "wav.scp")
    sources, times = read_pairs(table), data.attribute("segments")
    lines = (fields(line.strip()) for line in read_text(path / "text", account).split("\n") if line.strip())
    text: dict[str, list[str]] = {}
    for key, *tokens in lines:
        if key in text:
            raise KevError(f"{path / 'text'}: the key {key!r} appears twice; remove one of the entries")
        text[key] = tokens
    for key in sorted({*text, *(times or sources)} - data.utt2spk.keys()):
        account.leave_out(key, f"it is not in {path / 'utt2spk'}; run utils/fix_data_dir.sh")
    for key, speaker in data.utt2spk.items():
        try:
            recording, *span = fields(times[key]) if times else (key, "0", "-1")
            start, end = map(float, span[:2])
        except (KeyError, ValueError):
            account.leave_out(key, f"{path / 'segments'} has no 'utterance recording start end' for it; add that")
            continue
        if key not in text:
            account.leave_out(key, NO_TRANSCRIPT)
        elif not (source := sources.get(key if stored else recording)):
            account.leave_out(key, f"{table} has no entry for it; run utils/fix_data_dir.sh")
        else:
            where = Stored(source) if stored else source
            yield Segment(key, speaker, text[key], where, (recording,), start, None if end == -1 else end)


def _of_manifests(paths: list[Path], account: Account) -> Iterator[Segment]:
    for one in cuts.of_manifests(paths, account):
        if one.words is None:
            account.leave_out(str(one.supervision.id), "its supervision has no text; add it")
            continue
        start, recording = one.cut.start + one.start, str(one.supervision.recording_id)
        yield Segment(str(one.supervision.id), one.speaker, one.words, one, (recording,), start, start + one.duration)


def _files(top: Path) -> Iterator[Path]:
    seen = set()
    for root, folders, names in os.walk(top, followlinks=True):
        fresh = os.path.realpath(root) not in seen
        seen.add(os.path.realpath(root))
        folders[:] = sorted(name for name in folders if fresh and not name.startswith((".", "__MACOSX")))
        yield from (Path(root, name) for name in sorted(names) if fresh and not name.startswith("."))


def _pairs(top: Path, account: Account) -> Iterator[tuple[Path, Path]]:
    """Each recording with its transcript."""
    groups: dict[Path, dict[str, Path]] = {}
    for path in _files(top):
        groups.setdefault(path.with_suffix(""), {})[path.suffix.lower()] = path
    for group in groups.values():
        sounds, texts = ([group[end] for end in endings if end in group] for endings in (ENDINGS, _TRANSCRIPTS))
        if sounds and texts:
            yield sounds[0], texts[0]
            for other in sounds[1:] + texts[1:]:
                account.remark(str(other), "Files passed over for another of the same name")
        elif sounds:
            account.leave_out(str(sounds[0]), "it has no .lab, .txt or .TextGrid file beside it; add its transcript")
        elif others := [group[end] for end in _UNREADABLE if end in group]:
            account.leave_out(str(others[0]), "its kind of audio cannot be read; convert it to WAV or FLAC")
        elif texts:
            account.leave_out(str(texts[0]), "it has no audio file of the same name beside it; add the recording")


def _of_folders(top: Path, account: Account) -> Iterator[Segment]:
    audio, grids = Audio(), []
    for sound, transcript in _pairs(top, account):
        place = sound.relative_to(top).with_suffix("").parts
        # A speaker's folder may have folders inside it. Files at the top are the corpus's own speaker's.
        whole = Segment(str(sound), place[0] if len(place) > 1 else top.resolve().name, (), sound, place)
        try:
            text = read_text(transcript, account)
            if transcript.suffix.lower() != ".textgrid":
                yield dataclasses.replace(whole, tokens=text.split())
            elif voices := tiers.voices(textgrid.parse(text, transcript), transcript, account):
                grids.append((whole, voices, audio.seconds(sound)))
            else:
                account.leave_out(str(transcript), "no interval tier has any text; write the utterances into one")
        except BadUtteranceError as error:
            account.refuse(str(sound), error)
        except KevError as error:
            account.leave_out(str(transcript), str(error).removeprefix(f"{transcript}: "))
    audio.close()
    # A lone tier may be called anything, so it names a speaker only if there is no better name.
    known = {name for _, voices, _ in grids if len(voices) > 1 for name in voices}
    for whole, voices, seconds in grids:
        for name, voice in voices.items():
            speaker = name if name and (name in known or len(whole.recording) == 1) else whole.speaker
            yield from tiers.segments(voice, dataclasses.replace(whole, speaker=speaker), seconds, len(voices) == 1)


def _manifests(path: Path) -> list[Path]:
    """The manifests that `path` stands for: itself and its partner, or those in a folder."""
    if path.is_file():
        for own, other in (("recordings", "supervisions"), ("supervisions", "recordings")):
            if own in path.name:
                return sorted(
                    [path, path.with_name(path.name.replace(own, other))], key=lambda one: "recordings" not in one.name
                )
        return [path]
    named = {
        kind: [one for one in sorted(path.glob(f"*{kind}*")) if one.name.endswith(_MANIFESTS)]
        for kind in ("cuts", "recordings", "supervisions")
    }
    chosen = named["cuts"] or named["recordings"]
    if len(chosen) > 1:
        raise KevError(f"{path}: it holds several sets of manifests; name one, such as {chosen[0]}")
    return chosen if named["cuts"] or not chosen else _manifests(chosen[0])


def read_corpus(path: Path, stored: bool, account: Account) -> list[Segment]:
    """With `stored`, a data folder's own features are preferred to its audio."""
    if not path.exists():
        raise KevError(f"{path}: no such folder; give a Kaldi data folder, a folder of speakers, or lhotse manifests")
    if any((path / name).is_file() for name in ("utt2spk", "wav.scp")):
        return list(_of_data_folder(path, stored, account))
    if manifests := _manifests(path):
        return list(_of_manifests(manifests, account))
    return list(_of_folders(path, account))
