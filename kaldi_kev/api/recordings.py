"""The public API on recordings in memory: load a system once, then adapt to speakers and align their speech."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from kaldi_kev.adapt.files.profiles import SUFFIX, read_profile
from kaldi_kev.adapt.labelled_speech import LabelledSpeech, Labels, check_features, feature_matrix
from kaldi_kev.adapt.labelling import KnownLabels, Labelled
from kaldi_kev.adapt.profile import BLIND, Profile
from kaldi_kev.adapt.repeats import Heard, RawSpeech
from kaldi_kev.adapt.settings import FMLLR_FORMS, Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import Scorer
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.api.checking import MethodName, Name, checked, checked_class, options_among
from kaldi_kev.api.models import Model
from kaldi_kev.audio import saving
from kaldi_kev.audio.corpus.formats.audio import samples_of
from kaldi_kev.audio.corpus.formats.textgrid import Interval
from kaldi_kev.audio.corpus.long import is_long
from kaldi_kev.audio.corpus.marks import Transcript
from kaldi_kev.audio.corpus.options import AUTO, BRACKETS
from kaldi_kev.audio.corpus.sound import Sound, sound_of
from kaldi_kev.audio.labeller import Recordings, SpokenUtterance
from kaldi_kev.audio.options import CorpusOptions, ExportOptions
from kaldi_kev.audio.pretrained import PretrainedModel
from kaldi_kev.core.account import Account, counted
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import build, ignoring
from kaldi_kev.core.record import checksum
from kaldi_kev.core.stats import Speech
from kaldi_kev.kaldi.streams import PathName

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


@dataclass(frozen=True)
class _State:
    """All that a live speaker is. A call makes a new one and then swaps it in, so an interruption changes nothing."""

    profile: Profile  # never changed in place
    waiting: tuple[SpokenUtterance, ...] = ()  # recordings that have not been learnt from yet
    given: dict[int, Speech] = field(default_factory=dict)  # from add_features, by checksum
    aligner: AdaptingSpeaker | None = None  # the speaker of the last enrolment's last pass
    decoding: tuple[float, Scorer] | None = None  # what `transcribe` scores with, and from how many frames

    def given_stats(self) -> list[SpeakerStats]:
        """Accumulate the speech of `add_features`."""
        speaker = AdaptingSpeaker(self.profile.system, self.profile.name, self.profile.system.settings.last_pass)
        known = KnownLabels({key: len(one.features) for key, one in self.given.items()}, (), self.given.__getitem__)
        return list(known.accumulated(speaker))

    @cached_property
    def adapted(self) -> AdaptingSpeaker:
        return self.profile.speaker(more=self.given_stats())


@checked_class("System.speaker")
class AdaptedSpeaker:
    """One speaker of a `System`, adapted to all the speech added so far. Get one from `System.speaker`.

    Wherever `audio` is taken, it is a file, or samples with their `rate`: one for each instant, or a row of
    channels; floats between -1 and 1, or integers. Adaptation is done when a result is asked for, and its cost
    does not grow with the speech that came before.

    >>> alice = system.speaker("alice").add("hello.wav", "one two")
    >>> alice.save("alice")
    """

    def __init__(self, _inner: PretrainedModel, _profile: Profile, _path: PathName = "") -> None:
        self._model, self._system, self._state = _inner, _profile.system, _State(_profile)
        # The checksum that each file had when this speaker last read or wrote it.
        self._files = {os.path.realpath(_path): _profile.loaded} if _path else {}
        self._said: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the scorer, which may not pickle. A copy makes its own."""
        return vars(self) | {"_state": replace(self._state, decoding=None)}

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
        self._state.profile.require_kind(model.front_end.options.kind(), f"the profile of {self.name}")
        return sound_of(samples, rate, 0.0, model.front_end, name, account, channel_option=model.options.channel)

    def _utterances(self, samples: Array, rate: int, text: str | None) -> list[SpokenUtterance]:
        """Read a recording with any transcript, and cut it if it is long."""
        account, transcript = Account(word_list=self._model.lexicon.name), None
        if text is not None:
            transcript = Transcript(self._model.text_reader.words(text, account))
            self._model.text_reader.require_speech(transcript.words)
        sound = self._sound(samples, rate, account)
        account.warn()
        if not is_long(len(sound.static), transcript):
            return [SpokenUtterance(sound, transcript)]
        utterances = []
        for stretch in self._model.cut(sound, transcript):
            own, words = stretch.of(sound), transcript.words[stretch.words] if transcript else []
            if stretch.doubt:
                logger.warning("Speaker %s, %.2f to %.2f s: %s", self.name, own.start, own.end, stretch.reason(words))
            else:
                utterances.append(SpokenUtterance(own, transcript and Transcript(words)))
        return utterances

    def _remark(self, remarks: Iterable[str]) -> None:
        for remark in set(remarks) - self._said:
            logger.warning("%s: %s", remark, self.name)
            self._said.add(remark)

    def _to_grow(self, profile: Profile) -> Profile:
        """Copy a profile. Once it has much recent speech, that becomes statistics, so that no round goes over it."""
        profile = profile.copy()
        if profile.recent_frames > _MOST_RECENT and not self._system.si_estimator.method.needs_frames:
            profile.fold()
        return profile

    def _offered(self, profile: Profile, utterances: Sequence[SpokenUtterance]) -> Recordings:
        """Offer the `utterances` to `profile`, and return those that are new to it."""
        recordings = Recordings(self._model, profile, range(len(utterances)), utterances.__getitem__)
        self._remark(profile.receive(recordings, self._model.front_end.options.kind()))
        return recordings

    def _enrol(self, profile: Profile, utterances: Sequence[SpokenUtterance]) -> AdaptingSpeaker:
        """Label the `utterances`, add them to `profile`, and return the speaker who can align more."""
        first, recordings = 1 + len(profile.heard), self._offered(profile, utterances)
        _, outcomes = recordings.adapt(profile.listener(more=self._state.given_stats()))
        profile.keep(recordings, outcomes)
        for index, one in outcomes.items():
            if isinstance(one, BadUtteranceError) or (one.fit.is_suspect and not len(one.speech.pdfs)):
                cause = one if isinstance(one, BadUtteranceError) else one.fit.reason
                logger.warning("Not learning from recording %d of speaker %s: %s", first + index, self.name, cause)
        if known := len(utterances) - len(outcomes):
            logger.info("Speaker %s had %s already", self.name, counted(known, "recording"))
        return recordings.last_speaker

    def _caught_up(self) -> _State:
        """Give the state in which the waiting recordings have been learnt from. The caller makes it the speaker's."""
        if not self._state.waiting:
            return self._state
        profile = self._to_grow(self._state.profile)
        return _State(profile, given=self._state.given, aligner=self._enrol(profile, self._state.waiting))

    @property
    def _adapted(self) -> AdaptingSpeaker:
        self._state = self._caught_up()
        return self._state.adapted

    @property
    def name(self) -> str:
        return self._state.profile.name

    def add(self, audio: Array | PathName, text: str, *, rate: float | None = None) -> AdaptedSpeaker:
        """Add a recording with its transcript, and return this speaker.

        Args:
            audio: The recording: a file, or its samples.
            text: Its transcript.
            rate: The samples a second, which samples need and a file brings.
        """
        with self._reading(audio, rate) as samples:
            waiting = (*self._state.waiting, *self._utterances(*samples, text))
        self._state = replace(self._state, waiting=waiting, aligner=None)
        return self

    def add_features(self, features: Array, labels: Labels) -> AdaptedSpeaker:
        """Add an utterance that is already aligned, as `Speaker.add` takes it, and return this speaker.

        Args:
            features: The frames as the unadapted model sees them, (frames, dimensions).
            labels: An alignment (a transition-id for each frame), or posteriors (for each, pairs of id and weight).
        """
        (speech,) = LabelledSpeech(self._system.si_model, self.name).add(features, labels).utterances
        state, sound = self._state, RawSpeech.stored(speech.features).checksum
        if sound in state.profile.heard and sound not in state.given:
            logger.info("Speaker %s had these features already", self.name)
            return self
        self._remark([BLIND] if state.profile.frames else [])
        profile = state.profile.copy()
        profile.heard[sound] = Heard(sound)
        self._state = _State(profile, state.waiting, state.given | {sound: speech})
        return self

    def transcribe(self, audio: Array | PathName, *, rate: float | None = None) -> list[str]:
        """Find the words of a recording that has no transcript, and learn from it. The system needs a `graph`.

        Args:
            audio: The recording: a file, or its samples.
            rate: The samples a second, which samples need and a file brings.

        >>> " ".join(alice.transcribe("hello.wav"))
        """
        if (graph := self._model.decoding_graph) is None:
            raise KevError(f"speaker {self.name!r}: there is no graph to decode with; give load_system one, as graph=")
        with self._reading(audio, rate) as samples:
            utterances, state = self._utterances(*samples, None), self._ready_to_decode(self._caught_up())
            scorer = state.decoding[1] if state.decoding else self._system.unadapted.log_likelihoods
            profile, words, speech = state.profile.copy(), [], []
            recordings, pdf_of = self._offered(profile, utterances), self._system.si_model.transitions.pdf_of
            for sound, _ in utterances:
                features = self._system.pipeline.apply(sound.static, profile.cmvn)
                own, ids = graph.decode(scorer, features)
                words += own
                speech.append(Speech.aligned(features, pdf_of[ids]))
        profile.keep(recordings, {key: Labelled(speech[key].where(new)) for key, new in recordings.new_frames.items()})
        self._state = replace(state, profile=profile, aligner=None) if recordings.frames else state
        return words

    def _ready_to_decode(self, state: _State) -> _State:
        """Give a state its model to decode with. That is adapted again whenever the speech has grown by a tenth."""
        frames = state.profile.frames + sum(one.weights.sum() for one in state.given.values())
        if frames <= (_GROWTH * state.decoding[0] if state.decoding else 0):
            return state
        state = replace(state, profile=self._to_grow(state.profile))
        return replace(state, decoding=(frames, state.adapted.model_scorer()))

    def align(self, audio: Array | PathName, text: str, *, rate: float | None = None) -> Alignment:
        """Find the times of a recording's words and phones. It is not added.

        If no recording has been added, the alignment is adapted to this one alone.

        Args:
            audio: The recording: a file, or its samples.
            text: Its transcript.
            rate: The samples a second, which samples need and a file brings.
        """
        with self._reading(audio, rate) as samples:
            utterances = self._utterances(*samples, text)
            self._state = state = self._caught_up()
            profile, speaker = state.profile, state.aligner
            if not profile.frames:
                profile = profile.copy()
                speaker = self._enrol(profile, utterances)
            elif not speaker:
                speaker = self._enrol(profile, [])
                self._state = replace(state, aligner=speaker)
            names, found = self._model.lexicon.phones, Alignment([], [])
            for sound, transcript in utterances:
                assert transcript is not None
                timed = self._model.aligned(speaker, sound, transcript, profile.cmvn)
                words, phones = timed.intervals(transcript.words, names)
                found.words.extend(words)
                found.phones.extend(phones)
        return found

    def features(self, audio: Array | PathName, *, rate: float | None = None) -> Array:
        """Compute the system's features (frames, dimensions), normalised by the speaker's mean but not transformed.

        Args:
            audio: The recording: a file, or its samples.
            rate: The samples a second, which samples need and a file brings.
        """
        with self._reading(audio, rate) as samples:
            sound = self._sound(*samples, Account())
            self._state = state = self._caught_up()
            cmvn = state.profile.cmvn if state.profile.frames else sound.cmvn()
            return self._model.folder.pipeline.apply(sound.static, cmvn)

    def log_likelihoods(self, features: Array) -> Array:
        """Score `features` with `model` behind `transform`, and return the log-likelihoods (frames, pdfs).

        Args:
            features: The frames before the transform, as `AdaptedSpeaker.features` gives them.
        """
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

        Args:
            path: The folder or file to write. `System.load_speaker` reads a profile back.
            transform: Whether to fold the transform into a model's feature matrix. If not, only the means are
                adapted, and the model takes the system's own features.
            overwrite: Whether to replace a model or a profile that exists.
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
        state, place = self._caught_up(), os.path.realpath(path)
        profile = state.profile.copy()
        if state.given:
            profile.fold(*state.given_stats())
        saving.save_profile(profile, path, self._files.get(place), overwrite=overwrite)
        self._state, self._files = state, self._files | {place: checksum(path)}


@checked_class("load_system")
class System:
    """A model with its features, lexicon and space, which serves any number of speakers. See `load_system`.

    It can be pickled, and so sent to a worker process.

    >>> alice, bob = system.speaker("alice"), system.speaker("bob")
    """

    def __init__(self, _inner: PretrainedModel, _system: AdaptableSystem) -> None:
        self._model, self._system = _inner, _system

    def speaker(self, name: Name = "speaker") -> AdaptedSpeaker:
        """Make a new speaker, with no speech yet.

        Args:
            name: The speaker's id, for messages and for their profile.
        """
        return AdaptedSpeaker(self._model, Profile(self._system, name))

    def load_speaker(self, path: PathName) -> AdaptedSpeaker:
        """Read a speaker's profile, from `AdaptedSpeaker.save` or from a store. More speech can then be added.

        Args:
            path: The `.profile` file, which must be for this system's model.

        >>> system.load_speaker("store/alice.profile").add("hello.wav", "one two").save("alice.profile")
        """
        return AdaptedSpeaker(self._model, read_profile(Path(path), self._system), path)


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
    method: MethodName = "",
    fmllr_update_type: str = FMLLR_FORMS[0],
) -> System:
    """Load an experiment folder or an MFA model, with the options of `kaldi-kev enrol` (`host` extra).

    Args:
        model: A Kaldi experiment folder, or an MFA model: its zip, or that unpacked.
        lexicon: A dictionary: on each line a word, perhaps probabilities, and phones.
        lang: Or a lang folder, for the pronunciations.
        mfcc_config: The model's `conf/mfcc.conf`; an MFA model has its own options.
        space: A speaker space; by default the one in `model` if there is one, and "none" for none.
        dialect: In place of `lexicon`, the start of the name of a dictionary in an MFA model's folder.
        channel: Of several channels: a number from 0, "mix", or "auto" for the loudest.
        notes: The brackets that hold a note, such as [laughs], and not spoken words; or "none".
        keep_suspects: Whether to learn from a recording even if its transcript seems wrong.
        graph: A graph folder of the model's, for `AdaptedSpeaker.transcribe`.
        method: The method to adapt by; by default that of the space, else gp.
        fmllr_update_type: The form of the feature transform, as Kaldi names it. With "none" only the means move.

    >>> system = load_system("english.zip", lexicon="english.dict")
    """
    keep_suspects = bool(keep_suspects)  # `checked` lets None stand for False.
    options, account = options_among(CorpusOptions, locals(), "load_system"), Account()
    pretrained = PretrainedModel(Path(model), options, account, os.fspath(graph or ""))
    form = build(ExportOptions, {"fmllr_update_type": fmllr_update_type}, "load_system").fmllr_update_type
    settings = Settings.usual(Task.ENROL, keeps_suspects=keep_suspects, fmllr_form=form)
    system = pretrained.adaptable(os.fspath(space or ""), settings, method=method)
    pretrained.hold()
    account.warn()
    return System(pretrained, system)
