"""The public API on recordings in memory: load a system once, then adapt to speakers and align their speech."""

from __future__ import annotations

import contextlib
import copy
import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_kev.adapt.files.profiles import SUFFIX, read_profile
from kaldi_kev.adapt.labelled_speech import LabelledSpeech, Labels, check_features, feature_matrix
from kaldi_kev.adapt.profile import UNTRANSCRIBED, Profile
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import Scorer
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.aligner.transcribed import align_utterance
from kaldi_kev.api.arguments import Name
from kaldi_kev.api.checking import checked, checked_class
from kaldi_kev.api.models import Model
from kaldi_kev.core.account import Account, counted
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import build
from kaldi_kev.core.unused import ignoring
from kaldi_kev.corpus.formats.audio import samples_of
from kaldi_kev.corpus.formats.textgrid import Interval
from kaldi_kev.corpus.long import is_long
from kaldi_kev.corpus.marks import Transcript
from kaldi_kev.corpus.options import AUTO, BRACKETS
from kaldi_kev.corpus.sound import Sound, sound_of
from kaldi_kev.kaldi.inputs import PathName
from kaldi_kev.recordings import saving
from kaldi_kev.recordings.options import CorpusOptions
from kaldi_kev.recordings.pretrained import PretrainedModel
from kaldi_kev.recordings.sitting import Sitting, SpokenUtterance
from kaldi_kev.recordings.timing import TimedPhones

logger = logging.getLogger(__name__)

_MOST_RECENT = 2500  # frames. By then the speaker's mean has settled, so little is lost with the features.
_GROWTH = 1.1


@dataclass(frozen=True)
class Alignment:
    """The words and phones of one recording. Each is a named tuple of `start`, `end` (seconds) and `text`.

    >>> for start, end, word in alice.align("hello.wav", "one two").words:
    ...     assert start < end
    """

    words: list[Interval]
    """In the lexicon's spelling. Pauses are the gaps between them."""
    phones: list[Interval]


@checked_class("System.speaker")
class AdaptedSpeaker:
    """One speaker of a `System`, adapted to all the speech added so far. Get one from `System.speaker`.

    Wherever `audio` is taken, it is a file, or samples with their `rate`: one for each instant, or a row of
    channels; floats between -1 and 1, or integers. Adaptation is done when a result is asked for, and its cost
    does not grow with the speech that came before.

    >>> alice = system.speaker("alice").add("hello.wav", "one two")
    >>> alice.save("alice")
    """

    def __init__(self, _inner: PretrainedModel, _profile: Profile) -> None:
        self._model, self._profile, self._system = _inner, _profile, _profile.system
        self._waiting: list[SpokenUtterance] = []  # recordings that have not been learnt from yet
        self._aligned = LabelledSpeech(self._system.si_model, _profile.name)  # from add_features
        self._aligner: AdaptingSpeaker | None = None  # as the last sitting left the speaker
        self._decoding: tuple[float, Scorer] | None = None  # what `transcribe` scores with, and from how many frames

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the scorer, which may not pickle. A copy makes its own."""
        return vars(self) | {"_decoding": None}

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

    def _utterance(self, samples: Array, rate: int, text: str | None) -> SpokenUtterance:
        account, transcript = Account(word_list=self._model.lexicon.name), None
        if text is not None:
            transcript = Transcript(self._model.text_reader.words(text, account))
            self._model.text_reader.require_speech(transcript.words)
        sound = self._sound(samples, rate, account)
        for line in account.warnings():
            logger.warning("%s", line)
        return SpokenUtterance(sound, transcript)

    def _utterances(self, samples: Array, rate: int, text: str) -> list[SpokenUtterance]:
        """Read a transcribed recording, and cut it if it is long."""
        sound, transcript = whole = self._utterance(samples, rate, text)
        if transcript is None or not is_long(len(sound.static), transcript):
            return [whole]
        utterances = []
        for stretch in self._model.cut(sound, transcript.words):
            own, words = stretch.of(sound), transcript.words[stretch.words]
            if stretch.doubt:
                logger.warning("Speaker %s, %.2f to %.2f s: %s", self.name, own.start, own.end, stretch.reason(words))
            else:
                utterances.append(SpokenUtterance(own, Transcript(words)))
        return utterances

    def _fold_old_speech(self) -> None:
        """Turn what the profile has into statistics once there is much of it, so that no later round goes over it."""
        if self._profile.recent_frames > _MOST_RECENT and self._system.method.can_sum_pieces:
            self._profile.fold()

    def _given_stats(self) -> list[SpeakerStats]:
        """Accumulate the speech of `add_features`."""
        return [AdaptingSpeaker(self._system, self.name).accumulate(self._aligned)] if self._aligned.utterances else []

    def _sit(self, profile: Profile, utterances: Sequence[SpokenUtterance]) -> AdaptingSpeaker:
        """Label the `utterances`, add them to `profile`, and return the speaker who can align more."""
        sitting = Sitting(
            self._model, profile, range(len(utterances)), utterances.__getitem__, more=self._given_stats()
        )
        first = 1 + len(profile.sounds) - len(utterances) + len(sitting.known)
        for index, result in sitting.run().items():
            if isinstance(result, BadUtteranceError) or not sitting.speaker.trusts(result.fit):
                cause = result if isinstance(result, BadUtteranceError) else result.fit.reason
                logger.warning("Not learning from recording %d of speaker %s: %s", first + index, self.name, cause)
        if sitting.known:
            logger.info("Speaker %s had %s already", self.name, counted(len(sitting.known), "recording"))
        return sitting.speaker

    def _catch_up(self) -> None:
        """Learn from the recordings that are waiting."""
        if self._waiting:
            self._fold_old_speech()
            self._aligner, self._waiting, self._decoding = self._sit(self._profile, self._waiting), [], None

    def _outdate(self) -> None:
        self._aligner = None
        vars(self).pop("_adapted", None)

    @cached_property
    def _adapted(self) -> AdaptingSpeaker:
        self._catch_up()
        return self._profile.speaker(more=self._given_stats())

    @property
    def name(self) -> str:
        return self._profile.name

    def add(self, audio: Array | PathName, text: str, *, rate: float | None = None) -> AdaptedSpeaker:
        """Add a recording with its transcript, and return this speaker."""
        with self._reading(audio, rate) as samples:
            self._waiting += self._utterances(*samples, text)
        self._outdate()
        return self

    def add_features(self, features: Array, labels: Labels) -> AdaptedSpeaker:
        """Add an utterance that is already aligned, as `Speaker.add` takes it, and return this speaker."""
        self._aligned.add(features, labels)
        self._outdate()
        self._decoding = None
        return self

    def transcribe(self, audio: Array | PathName, *, rate: float | None = None) -> list[str]:
        """Find the words of a recording that has no transcript, and learn from it. The system needs a `graph`.

        >>> " ".join(alice.transcribe("hello.wav"))
        """
        if (graph := self._model.decoding_graph) is None:
            raise KevError(f"speaker {self.name!r}: there is no graph to decode with; give load_system one, as graph=")
        self._catch_up()
        with self._reading(audio, rate) as samples:
            utterance, profile = self._utterance(*samples, None), self._profile
            is_new = profile.wants(utterance.sound.checksum, UNTRANSCRIBED)
            scorer, cmvn = self._decoding_scorer(), profile.cmvn + utterance.sound.cmvn() if is_new else profile.cmvn
            words, ids = graph.decode(scorer, self._system.pipeline.apply(utterance.sound.static, cmvn))
        if is_new:
            profile.receive(utterance.sound.checksum, utterance.sound.cmvn())
            profile.keep([utterance.kept(ids, utterance.sound.is_real, self._system.si_model.transitions.pdf_of)])
            self._outdate()
        return words

    def _decoding_scorer(self) -> Scorer:
        """Give the model to decode with. It is adapted again whenever the speech has grown by a tenth."""
        frames = self._profile.cmvn[0, -1] + self._aligned.frames
        if not frames:
            return self._system.unadapted.log_likelihoods
        if self._decoding is None or frames > _GROWTH * self._decoding[0]:
            self._decoding = None  # The old model's memory is free for the new one.
            self._fold_old_speech()
            self._decoding = frames, self._adapted.model_scorer()
        return self._decoding[1]

    def align(self, audio: Array | PathName, text: str, *, rate: float | None = None) -> Alignment:
        """Find the times of a recording's words and phones. It is not added.

        If no recording has been added, the alignment is adapted to this one alone.
        """
        with self._reading(audio, rate) as samples:
            utterances = self._utterances(*samples, text)
            self._catch_up()
            if (profile := self._profile).sounds:
                speaker = self._aligner = self._aligner or self._sit(profile, [])
            else:
                speaker = self._sit(profile := copy.deepcopy(profile, {id(self._system): self._system}), utterances)
            names, words, phones = self._model.lexicon.phones, list[Interval](), list[Interval]()
            for sound, transcript in utterances:
                assert transcript is not None
                utterance = self._model.transcribed(sound, transcript, profile.cmvn)
                path = align_utterance(speaker, utterance, names.pause, Fit(0.0)).path
                timed = TimedPhones.of(path, self._system.si_model.transitions, sound)
                for tier, intervals in zip((words, phones), timed.intervals(transcript.words, names), strict=True):
                    tier += intervals
        return Alignment(words, phones)

    def features(self, audio: Array | PathName, *, rate: float | None = None) -> Array:
        """Compute the system's features (frames, dimensions), normalised by the speaker's mean but not transformed."""
        with self._reading(audio, rate) as samples:
            sound = self._sound(*samples, Account())
            self._catch_up()
            cmvn = self._profile.cmvn if self._profile.sounds else sound.cmvn()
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
        """Write an experiment folder for Kaldi; or an MFA model or a profile, if `path` ends in `.zip` or `.profile`.

        The transform is folded into a model's feature matrix. With `transform=False` only the means are adapted, and
        the model takes the system's own features. `System.load_speaker` reads a profile back.
        """
        path, model = Path(path), self._model
        if path.suffix.lower() != SUFFIX:
            return saving.save_model(
                model,
                lambda: self._adapted,
                path,
                model.raw_dim,
                transform=transform,
                overwrite=overwrite,
                flag="overwrite=True",
            )
        if not transform:
            ignoring("transform=False", "a profile serves for either form of model")
        self._catch_up()
        if given := self._given_stats():
            self._profile.fold(*given)
            self._aligned = LabelledSpeech(self._system.si_model, self.name)
        saving.save_profile(self._profile, path, overwrite=overwrite)
        self._outdate()  # Saving may have folded the speech.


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
        return AdaptedSpeaker(self._model, Profile(self._system, name))

    def load_speaker(self, path: PathName) -> AdaptedSpeaker:
        """Read a speaker's profile, from `AdaptedSpeaker.save` or from a store. More speech can then be added.

        >>> system.load_speaker("store/alice.profile").add("hello.wav", "one two").save("alice.profile")
        """
        return AdaptedSpeaker(self._model, read_profile(Path(path), self._system))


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
    graph: PathName | None = None,
) -> System:
    """Load an experiment folder or an MFA model, with the options of `kaldi-kev enrol` (`host` extra).

    >>> system = load_system("english.zip", lexicon="english.dict")
    """
    paths = {"lang": lang, "lexicon": lexicon, "mfcc_config": mfcc_config}
    flags = {name: os.fspath(path or "") for name, path in paths.items()}
    flags |= {"dialect": dialect or "", "channel": str(channel), "notes": notes}
    account = Account()
    pretrained = PretrainedModel(
        Path(model), build(CorpusOptions, flags, "load_system"), account, os.fspath(graph or "")
    )
    system = pretrained.adaptable(os.fspath(space or ""), Settings.usual(Task.ENROL, keeps_suspects=keep_suspects))
    pretrained.hold()
    for line in account.warnings():
        logger.warning("%s", line)
    return System(pretrained, system)
