"""The public API on recordings in memory: load a system once, then adapt to speakers and align their speech."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_kev.adapt.files.speaker_folder import earlier_speaker_files
from kaldi_kev.adapt.labelled_speech import LabelledSpeech, Labels, check_features, feature_matrix
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_stats import pieces
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.aligner.graphs import SearchGraph
from kaldi_kev.aligner.transcribed import PieceResult, align_piece, align_utterance
from kaldi_kev.api.arguments import Name
from kaldi_kev.api.checking import checked, checked_class
from kaldi_kev.api.models import Model
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.options import build
from kaldi_kev.core.output_file import make_folder
from kaldi_kev.core.output_folder import claim
from kaldi_kev.corpus.formats.audio import samples_of
from kaldi_kev.corpus.formats.textgrid import Interval
from kaldi_kev.corpus.marks import Transcript
from kaldi_kev.corpus.options import AUTO, BRACKETS
from kaldi_kev.corpus.sound import Sound, sound_of
from kaldi_kev.kaldi.inputs import PathName
from kaldi_kev.kaldi.outputs import write_file
from kaldi_kev.recordings import saving
from kaldi_kev.recordings.options import CorpusOptions
from kaldi_kev.recordings.pretrained import PretrainedModel
from kaldi_kev.recordings.timing import TimedPhones

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Alignment:
    """The words and phones of one recording. Each is a named tuple of `start`, `end` (seconds) and `text`.

    >>> for start, end, word in alice.align("hello.wav", "one two").words:
    ...     assert start < end
    """

    words: list[Interval]
    """In the lexicon's spelling. Pauses are the gaps between them."""
    phones: list[Interval]


class _Recording(NamedTuple):
    """A recording that a speaker was given, with its transcript's graph, which every adaptation uses again."""

    sound: Sound
    transcript: Transcript
    graph: SearchGraph


def _cmvn(recordings: Sequence[_Recording]) -> Array:
    return np.sum([one.sound.cmvn() for one in recordings], axis=0)


@checked_class("System.speaker")
class AdaptedSpeaker:
    """One speaker of a `System`, adapted to all the speech added so far. Get one from `System.speaker`.

    Wherever `audio` is taken, it is a file, or samples with their `rate`: one for each instant, or a row of
    channels; floats between -1 and 1, or integers. Adaptation is done when a result is asked for, and goes
    over all of the speech again after an addition.

    >>> alice = system.speaker("alice").add("hello.wav", "one two")
    >>> alice.save("alice")
    """

    def __init__(self, _inner: PretrainedModel, _system: AdaptableSystem, _name: str) -> None:
        self._model, self._system = _inner, _system
        self._recordings: list[_Recording] = []
        self._labelled = LabelledSpeech(_system.si_model, _name)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out OpenFst's graphs, which cannot be pickled. A copy compiles its own."""
        return vars(self) | {"_recordings": [(one.sound, one.transcript) for one in self._recordings]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._recordings = [
            _Recording(sound, transcript, self._model.graph(sound, transcript))
            for sound, transcript in state["_recordings"]
        ]

    @contextlib.contextmanager
    def _reading(self, audio: Array | PathName, rate: float | None) -> Iterator[tuple[Array, int]]:
        """Give the samples of `audio` and their rate, and name it in any error about the utterance."""
        source = audio if isinstance(audio, str | os.PathLike) else f"the audio of speaker {self.name!r}"
        try:
            samples, found = samples_of(audio, rate)
            if rate is not None and int(rate) != found:
                logger.warning("%s has %d samples a second, so rate=%s is not used", source, found, rate)
            yield samples, found
        except BadUtteranceError as error:
            raise KevError(f"{error.detail or source}: {error}") from None

    def _sound(self, samples: Array, rate: int, account: Account) -> Sound:
        model, name = self._model, f"a recording of {self.name}"
        model.check_front_end()
        return sound_of(samples, rate, 0.0, model.front_end, name, account, channel_option=model.options.channel)

    def _recording(self, samples: Array, rate: int, text: str) -> _Recording:
        account = Account(word_list=self._model.lexicon.name)
        transcript = Transcript(self._model.text_reader.words(text, account))
        self._model.text_reader.require_speech(transcript.words)
        sound = self._sound(samples, rate, account)
        for line in account.warnings():
            logger.warning("%s", line)
        return _Recording(sound, transcript, self._model.graph(sound, transcript))

    def _adapt(self, recordings: Sequence[_Recording]) -> AdaptingSpeaker:
        """Adapt to the `recordings`, and to the speech of `add_features`, which goes last, as an empty piece."""
        speaker, cmvn = AdaptingSpeaker(self._system, self.name), _cmvn(recordings)
        utterances = [
            self._model.transcribed(sound, transcript, cmvn, graph) for sound, transcript, graph in recordings
        ]
        frames = {index: len(one.static) for index, one in enumerate(utterances)}

        def label(piece: Sequence[int], earlier: PieceResult[int] | None) -> tuple[LabelledSpeech, PieceResult[int]]:
            if not piece:
                return self._labelled, {}
            return align_piece(speaker, utterances.__getitem__, self._model.lexicon.phones.pause, piece, earlier)

        for results in speaker.run([*filter(None, pieces(frames, frames)), []], label):
            for index, result in results.items():
                if isinstance(result, BadUtteranceError) or not speaker.trusts(result.fit):
                    cause = result if isinstance(result, BadUtteranceError) else result.fit.reason
                    logger.warning("Not learning from recording %d of speaker %s: %s", index + 1, self.name, cause)
        return speaker

    @cached_property
    def _adapted(self) -> AdaptingSpeaker:
        return self._adapt(self._recordings)

    @property
    def name(self) -> str:
        return self._labelled.name

    def add(self, audio: Array | PathName, text: str, *, rate: float | None = None) -> AdaptedSpeaker:
        """Add a recording with its transcript, and return this speaker."""
        with self._reading(audio, rate) as samples:
            self._recordings.append(self._recording(*samples, text))
        vars(self).pop("_adapted", None)
        return self

    def add_features(self, features: Array, labels: Labels) -> AdaptedSpeaker:
        """Add an utterance that is already aligned, as `Speaker.add` takes it, and return this speaker."""
        self._labelled.add(features, labels)
        vars(self).pop("_adapted", None)
        return self

    def align(self, audio: Array | PathName, text: str, *, rate: float | None = None) -> Alignment:
        """Find the times of a recording's words and phones. It is not added.

        If no recording has been added, the alignment is adapted to this one alone.
        """
        with self._reading(audio, rate) as samples:
            sound, transcript, graph = recording = self._recording(*samples, text)
            speaker = self._adapted if self._recordings else self._adapt([recording])
            utterance = self._model.transcribed(sound, transcript, _cmvn(self._recordings or [recording]), graph)
            phones = self._model.lexicon.phones
            path = align_utterance(speaker, utterance, phones.pause, Fit(0.0)).path
        timed = TimedPhones.of(path, self._system.si_model.transitions, sound)
        return Alignment(*timed.intervals(transcript.words, phones))

    def features(self, audio: Array | PathName, *, rate: float | None = None) -> Array:
        """Compute the system's features (frames, dimensions), normalised by the speaker's mean but not transformed."""
        with self._reading(audio, rate) as samples:
            sound = self._sound(*samples, Account())
            cmvn = _cmvn(self._recordings) if self._recordings else sound.cmvn()
            return self._model.folder.pipeline.apply(sound.static, cmvn)

    def log_likelihoods(self, features: Array) -> Array:
        """Score `features` with `model` behind `transform`, and return the log-likelihoods (frames, pdfs)."""
        matrix = feature_matrix(features, f"speaker {self.name!r}")
        check_features(self._system.si_model, matrix, f"speaker {self.name!r}")
        return self._adapted.model.log_likelihoods(matrix)

    @property
    def transform(self) -> Array:
        """The transform (dimensions, dimensions + 1) for `transform-feats`; the identity if `model` needs none."""
        transform = self._adapted.model.transform
        return self._system.identity if transform is None else transform.copy()

    @property
    def model(self) -> Model:
        """The adapted model, for features behind `transform`."""
        return Model(self._system.si_model.with_gmm(self._adapted.model.gmm))

    def save(self, path: PathName, *, transform: bool = True, overwrite: bool = False) -> None:
        """Write an experiment folder for Kaldi, or an MFA model if `path` ends in `.zip`.

        The transform is folded into its feature matrix. With `transform=False` only the means are adapted, and
        the model takes the system's own features.
        """
        path, model = Path(path), self._model
        is_zip = path.suffix.lower() == ".zip"
        if path.resolve() == model.path.resolve():
            raise KevError(f"{path}: it is the model that is being adapted; give a new name")
        is_taken = path.exists() and (path.is_file() or any(path.iterdir()))
        if is_taken and not (overwrite and path.is_file() == is_zip):
            raise KevError(f"{path}: it exists; give a new name, or overwrite=True")
        if is_zip:
            content = saving.mfa_zip(model, self._adapted, path.stem, transform=transform)
            make_folder(path.parent)
            return write_file(path, content)
        files = saving.folder_files(model, self._adapted, model.raw_dim, transform=transform)
        with claim(path) as out, out.stage() as stage:
            saving.write_files(stage, files)
            if model.is_bundle:
                saving.write_for_mfa(model, self._adapted, stage, transform=transform)
            out.publish(stage, stale=earlier_speaker_files(out))


@checked_class("load_system")
class System:
    """A model with its features, lexicon and space, which serves any number of speakers. See `load_system`.

    It can be pickled, and so sent to a worker process.

    >>> alice, bob = system.speaker("alice"), system.speaker("bob")
    """

    def __init__(self, _inner: PretrainedModel, _system: AdaptableSystem) -> None:
        self._model, self._system = _inner, _system

    def speaker(self, name: Name = "speaker") -> AdaptedSpeaker:
        """Make a new speaker, with no speech yet."""
        return AdaptedSpeaker(self._model, self._system, name)


@checked
def load_system(
    model: PathName,
    *,
    lexicon: PathName | None = None,
    lang: PathName | None = None,
    mfcc_config: PathName | None = None,
    space: PathName | None = None,
    dialect: str | None = "",
    channel: int | str = AUTO,
    notes: str = BRACKETS,
    keep_suspects: bool = False,
) -> System:
    """Load an experiment folder or an MFA model, with the options of `kaldi-kev enrol` (`host` extra).

    >>> system = load_system("english.zip", lexicon="english.dict")
    """
    paths = {"lang": lang, "lexicon": lexicon, "mfcc_config": mfcc_config}
    flags = {name: os.fspath(path or "") for name, path in paths.items()}
    flags |= {"dialect": dialect or "", "channel": str(channel), "notes": notes}
    account = Account()
    pretrained = PretrainedModel(Path(model), build(CorpusOptions, flags, "load_system"), account)
    system = pretrained.adaptable(os.fspath(space or ""), Settings.usual(Task.ENROL, keeps_suspects=keep_suspects))
    pretrained.hold()
    for line in account.warnings():
        logger.warning("%s", line)
    return System(pretrained, system)
