"""Reading lhotse's manifests as segments of speech, and writing those as a valid Kaldi data folder.

lhotse's own export writes no `spk2utt` and no features, and keeps ids that Kaldi cannot sort. Its
checks of manifests are assertions, which would cost the whole corpus for one bad supervision.
"""

from __future__ import annotations

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.audio.corpus.formats.audio import fitted_end
from kaldi_kev.core.account import FILE, Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import BadUtteranceError, KevError, require
from kaldi_kev.core.outputs import claim
from kaldi_kev.kaldi.folders.data import Utterance, write_data_folder
from kaldi_kev.kaldi.mfcc_options import MfccOptions
from kaldi_kev.kaldi.streams import PathName


@contextlib.contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except BadUtteranceError:
        raise
    except Exception as error:  # lhotse has no one class for its errors.
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
        raise BadUtteranceError(f"its {what} cannot be read; check that the file is there, and whole", cause) from None


@dataclass(frozen=True)
class Supervised:
    """A supervision, with the part of its cut that it covers."""

    cut: Any
    supervision: Any
    key: str  # the supervision's id
    speaker: str
    words: list[str] | None
    start: float
    duration: float

    def _part(self) -> Any:
        cut = self.cut.drop_supervisions()
        if isinstance(vars(cut).get("channel"), list):
            cut = cut.with_channels(self.supervision.channel)
        whole = not self.start and self.duration >= cut.duration
        return cut if whole else cut.truncate(offset=self.start, duration=self.duration)

    def audio(self) -> tuple[Array, int]:
        """Read its (channels, samples) on the 16-bit scale, and return them with the rate."""
        if not self.cut.has_recording:
            raise BadUtteranceError("its cut has no audio; leave out the MFCC options, or give recordings")
        with _reading("audio"):
            return 32768 * self._part().load_audio(), int(self.cut.sampling_rate)

    def features(self) -> Array:
        if not self.cut.has_features:
            raise BadUtteranceError("its cut has no features; give the model's MFCC options")
        with _reading("features"):
            features = self._part().load_features()
        if features.ndim != 2 or not features.size or not np.isfinite(features).all():
            raise BadUtteranceError("its features are empty, of several channels or not finite; compute them again")
        return features


def _channels(channel: Any) -> set[Any]:
    return set(channel) if isinstance(channel, list) else {channel}


def _usable(pairs: Iterable[tuple[Any, Any]], account: Account) -> list[Supervised]:
    """Check each cut's supervision, and keep those that can be used."""
    found = []
    for cut, supervision in pairs:
        key = str(supervision.id)
        start = supervision.start
        duration = supervision.duration
        channel = vars(cut).get("channel")
        try:
            if supervision.speaker is None or not str(supervision.speaker).strip():
                raise BadUtteranceError("it has no speaker; set one, since adaptation needs it")
            if not all(
                isinstance(time, int | float) and math.isfinite(time) for time in (start, duration, cut.duration)
            ):
                raise BadUtteranceError("its start or duration is not a number; correct the manifest")
            if channel is not None and not _channels(supervision.channel) <= _channels(channel):
                raise BadUtteranceError("its channel is not in its recording; correct the manifest")
            if -1e-3 < start < 0:
                start = 0
            length = fitted_end(start, start + duration, cut.duration) - start
        except BadUtteranceError as error:
            account.refuse(key, error)
            continue
        if length < duration - 1e-3:
            account.remark(key, "Supervisions cut to the end of their recording")
        words = None if supervision.text is None else str(supervision.text).split()
        found.append(Supervised(cut, supervision, key, str(supervision.speaker), words, start, length))
    return found


def _unmixed(cuts: Iterable[Any], account: Account) -> Iterator[Any]:
    """Replace each padded or mixed cut by its supervised tracks, each of which lies in one recording."""
    for cut in cuts:
        tracks = [track.cut for track in getattr(cut, "tracks", ()) if track.cut.supervisions]
        if tracks:
            account.remark(str(cut.id), "Padded or mixed cuts, whose speech is read from its own recordings")
        yield from _unmixed(tracks, account) if tracks else [cut]


def of_cuts(cuts: Any, account: Account) -> list[Supervised]:
    pairs = []
    for cut in cuts:
        pairs += [(cut, supervision) for supervision in cut.supervisions]
        if not cut.supervisions:
            account.remark(str(cut.id), "Cuts with no supervision")
    return _usable(pairs, account)


def _manifest(path: PathName, kind: str) -> Any:
    lhotse = require("lhotse", "lhotse")
    try:
        manifest = lhotse.load_manifest(path)
    except Exception as error:  # lhotse has no one class for its errors.
        raise KevError(f"{path}: lhotse cannot read it ({error}); give a manifest of a {kind}") from None
    if not isinstance(manifest, getattr(lhotse, kind)):
        raise KevError(f"{path}: it holds a {type(manifest).__name__}; give a manifest of a {kind}")
    return manifest


def of_manifests(paths: Sequence[PathName], account: Account, *, unmixed: bool = False) -> list[Supervised]:
    """Read the usable supervisions from a manifest of cuts, or from one of recordings and one of supervisions.

    If `unmixed`, each has the sound and the times of its own recording, whatever its cut adds to that.
    """
    if len(paths) == 1:
        listed = _manifest(paths[0], "CutSet")
        return of_cuts(_unmixed(listed, account) if unmixed else listed, account)
    cuts = {}
    pairs = []
    for recording in _manifest(paths[0], "RecordingSet"):
        if str(recording.id) in cuts:
            raise KevError(f"{paths[0]}: the id {recording.id!r} appears twice; give each recording its own")
        cuts[str(recording.id)] = recording.to_cut()
    for supervision in _manifest(paths[1], "SupervisionSet"):
        name = str(supervision.recording_id)
        if name in cuts:
            pairs.append((cuts[name], supervision))
        else:
            account.leave_out(f"{supervision.id} (of {name})", f"its recording is not in {paths[0]}; add it there")
    for name in sorted(cuts.keys() - {str(supervision.recording_id) for _, supervision in pairs}):
        account.remark(name, "Recordings with no supervision")
    return _usable(pairs, account)


def _printable(text: str, instead: str) -> str:
    """Replace spaces, unprintable characters, and the words that Kaldi reserves, wherever they stand in the text."""
    text = "".join(instead if c.isspace() or unicodedata.category(c) in ("Cc", "Cn", "Cs") else c for c in text)
    return re.sub(r"</?s>|#0", instead, text)


def _distinct(name: str, taken: set[str]) -> str:
    """Number a name if it is `taken` already, and take it."""
    free = name
    number = 1
    while free in taken:
        number += 1
        free = f"{name}_{number}"
    taken.add(free)
    return free


def _speaker_ids(names: Iterable[str]) -> dict[str, str]:
    """Give speakers distinct ids that keep their order with `-` and anything after them, as utterances' ids must."""
    taken: set[str] = set()
    ordered = sorted(set(names), key=lambda name: (_printable(name, "_") != name, name))
    ids = {name: _distinct(_printable(name, "_"), taken) for name in ordered}
    for name, own in sorted(ids.items(), key=lambda item: len(item[1])):
        # "a" and "a-b" or "a+b" would interleave.
        while cut := next((i for i in range(1, len(own)) if own[i] <= "-" and own[:i] in taken), 0):
            taken.discard(own)
            ids[name] = own = _distinct(f"{own[:cut]}_{own[cut + 1 :]}", taken)
    return ids


def export(found: Sequence[Supervised], folder: PathName, config: PathName | None, account: Account) -> dict[str, str]:
    """Write a data folder, with the MFCCs of `config` or else the cuts' features. Return each supervision's new id."""
    front_end = None if config is None else FrontEnd(MfccOptions.read(config))
    speakers = _speaker_ids(one.speaker for one in found)
    keys = dict[str, str]()
    taken = set[str]()
    has_text = any(one.words is not None for one in found)
    for name in sorted(speakers, key=encode):
        if speakers[name] != name:
            account.remark(f"{name!r} as {speakers[name]}", "Speakers renamed, so that Kaldi can sort them")

    def utterances() -> Iterator[Utterance]:
        for one in found:
            supervision = one.supervision
            speaker = speakers[one.speaker]
            try:
                features = front_end.features(*one.audio()) if front_end else one.features()
            except BadUtteranceError as error:
                account.refuse(one.key, error)
                continue
            name = _printable(one.key, "_")
            keys[supervision.id] = key = _distinct(f"{speaker}-{name.removeprefix(f'{speaker}-')}", taken)
            traits = {}
            gender = str(supervision.gender).lower()[:1]
            if gender in ("m", "f"):
                traits["gender"] = gender
            age = (supervision.custom or {}).get("age")
            if age not in (None, ""):
                traits["age"] = _printable(str(age), "_")
            words = list(filter(None, (_printable(word, "") for word in one.words or ())))
            if has_text and words != one.words:
                account.remark(key, "Transcripts that are missing, or lost symbols that Kaldi forbids")
            yield Utterance(key, speaker, features, words if has_text else None, traits)
        if not keys:
            raise account.nothing_usable("the manifests")

    with claim(folder) as out:
        write_data_folder(Path(folder), utterances())
        used = {one.speaker for one in found if one.supervision.id in keys}
        out.write(FILE, account.in_full(used, taken))
    account.show(used, taken, Path(folder, FILE))
    return keys
