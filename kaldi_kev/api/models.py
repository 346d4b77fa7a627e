"""The public API on features and labels: models, speakers, spaces, and adapting means."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from kaldi_kev import methods
from kaldi_kev.adapt import space as spaces
from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.files.models import model_table
from kaldi_kev.adapt.files.speech import of_model, stream_speakers, stream_statistics
from kaldi_kev.adapt.labelled_speech import LabelledSpeech, Labels
from kaldi_kev.api.checking import MethodName, Name, Phones, Table, Threads, check, checked, checked_class, in_python
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.options import report_unused
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.models import AcousticModel, open_model, refuse_folded
from kaldi_kev.kaldi.streams import PathName


@checked_class("load_model")
class Model:
    """A GMM-HMM model. Get one from `load_model` or `Adapter.adapt`; it never changes."""

    def __init__(self, _inner: AcousticModel) -> None:
        self._inner = _inner

    @property
    def means(self) -> Array:
        """A copy of the Gaussians' means, as (Gaussians, dimensions), pdf after pdf."""
        return self._inner.means

    def with_means(self, means: Array) -> Model:
        """Make a model that differs from this one only in its means, and so in its gconsts.

        Args:
            means: The new means, shaped as `Model.means`.
        """
        return Model(self._inner.with_means(means))

    def save(self, path: PathName, *, binary: bool = True) -> None:
        """Write a whole `.mdl` file, as `steps/decode.sh --model` takes.

        Args:
            path: The file to write.
            binary: Whether to write Kaldi's binary form, and not its text.
        """
        self._inner.save(path, binary=binary)


@checked_class("Speaker(model) or read_speakers")
class Speaker:
    """One speaker's speech, collected an utterance at a time.

    Args:
        model: The model that the labels belong to.
        name: The speaker's id. To train a space it must be a string.
    """

    def __init__(self, model: Model, name: Name = "speaker") -> None:
        self._inner = LabelledSpeech(_unwrap(model), name)

    @classmethod
    def _around(cls, inner: LabelledSpeech) -> Speaker:
        speaker = cls.__new__(cls)
        speaker._inner = inner
        return speaker

    @property
    def name(self) -> str:
        return self._inner.name

    @name.setter
    def name(self, name: Name) -> None:
        self._inner.name = name

    @property
    def frames(self) -> float:
        """The total weight of the frames so far, silence included."""
        return self._inner.frames

    def add(self, features: Array, labels: Labels) -> Speaker:
        """Add an utterance, and return this speaker.

        Args:
            features: The frames as the model sees them, (frames, dimensions).
            labels: An alignment (a transition-id for each frame), or posteriors (for each, pairs of id and weight).
        """
        self._inner.add(features, labels)
        return self


@checked_class("load_space or train")
class Space:
    """What a method learned from the reference speakers. Get one from `train` or `load_space`."""

    def __init__(self, _inner: spaces.SpeakerSpace) -> None:
        self._inner = _inner

    @property
    def method(self) -> str:
        return self._inner.method

    @property
    def speakers(self) -> tuple[str, ...]:
        """The names of the reference speakers."""
        return self._inner.speakers

    @property
    def chosen(self) -> dict[str, object]:
        """The options that `train` chose by leaving reference speakers out, with their values."""
        return self._inner.choices

    @property
    def eigenvalues(self) -> Array:
        """The reference speakers' variance along each principal direction, descending; not only along those kept."""
        return self._inner.eigenvalues

    @property
    def coordinates(self) -> Array:
        """A row for each of `speakers`: their place in the space, in the units of `Adaptation.weights`.

        rsw has a weight for each reference speaker, so its coordinates are the identity matrix.
        """
        return self._inner.speaker_weights

    def mean(self, model: Model) -> Array:
        """Compute the means of a speaker at zero weights, shaped as `model.means`.

        Args:
            model: The model that the space was trained for.
        """
        return Estimator(_unwrap(model), self._inner).mean()

    def eigenvoices(self, model: Model) -> Array:
        """Compute what each weight adds to the means, as (eigenvoices, Gaussians, dimensions), for a linear method.

        With ev, a speaker's means are `space.mean(model) + np.tensordot(weights, space.eigenvoices(model), 1)`.

        Args:
            model: The model that the space was trained for.
        """
        return Estimator(_unwrap(model), self._inner).eigenvoices()

    def save(self, path: PathName) -> None:
        """Write the space as one file, for `load_space` or `--space`.

        Args:
            path: The file to write.
        """
        self._inner.save(path)


def _unwrap(public: Model | Speaker | Space) -> Any:
    return public._inner


@dataclass(frozen=True)
class Adaptation:
    """What `Adapter.adapt` found for one speaker."""

    model: Model
    """The adapted model; the unadapted one if there was no speech to adapt on."""
    frames: float
    """The frames used, silence included; 0 if the model is the unadapted one."""
    gain: float
    """The rise in log-likelihood per frame, as EM's auxiliary function measures it."""
    weights: Array | None
    """The speaker's place in the space; None if the method has none, or nothing was adapted."""


@checked_class("Adapter(model)")
class Adapter:
    """Adapts a model's means to any number of speakers.

    Args:
        model: The unadapted model.
        space: A space for that model. It brings the method and the silence phones that it was trained with.
        method: The method; by default that of the space, else gp.
        silence_phones: The numbers of the silence phones, or the text of `phones/silence.csl`.
        **options: The method's flags, with `_` for `-`.

    >>> adapter = Adapter(model, space)  # doctest: +SKIP
    >>> speaker = Speaker(model)  # doctest: +SKIP
    >>> adapter.adapt(speaker.add(features, alignment)).model.save("alice.mdl")  # doctest: +SKIP
    """

    def __init__(
        self,
        model: Model,
        space: Space | None = None,
        *,
        method: MethodName | None = None,
        silence_phones: Phones = (),
        **options: object,
    ) -> None:
        self._model = model
        inner = _unwrap(space) if space else None
        self._inner = Estimator(_unwrap(model), inner, method=method, silence_phones=silence_phones, **options)
        report_unused(options, self._inner.unused())

    def adapt(self, speaker: Speaker) -> Adaptation:
        """Adapt the model to all that a speaker has said so far. Call it again after adding more.

        Args:
            speaker: The speech, collected against this adapter's model.
        """
        found = self._inner.adapt(_unwrap(speaker))
        model = self._model if found.model is self._inner.model else Model(found.model)
        return Adaptation(model, found.frames, found.gain, found.weights)

    def model_at(self, weights: Array) -> Model:
        """Make the model of the speaker at a place in the space.

        This is for ev, kev and rsw, and for ekev on all its reference speakers. Other methods' models
        depend on the speech in more ways, and they raise `KevError`.

        Args:
            weights: An `Adaptation.weights`, or a row of `Space.coordinates`.
        """
        return Model(self._inner.model_at(weights))


@checked
def load_model(path: PathName) -> Model:
    """Read a Kaldi model, binary or text.

    Args:
        path: The `.mdl` file. A string may also be `-` or `command |`.
    """
    return Model(open_model(path))


@checked
def load_space(path: PathName) -> Space:
    """Open a space. Its arrays are mapped, not copied, and nothing in the file is executed.

    Args:
        path: A file that `Space.save`, `kaldi-kev train` or `kev/train.sh` wrote.
    """
    return Space(spaces.open_space(path))


@checked
def save_models(wspecifier: Table, models: Mapping[str, Model] | Iterable[tuple[str, Model]]) -> None:
    """Write the table of models that `gmm-latgen-map` reads.

    Args:
        wspecifier: Where to write, such as "ark:models.ark".
        models: The models by speaker, as a mapping or as pairs. They are written in that order.
    """
    with model_table(wspecifier) as write:
        for speaker, model in cast(Any, models):  # `checked` has turned a mapping into its pairs.
            write(speaker, _unwrap(model))


def _reference(model: AcousticModel, place: int, speaker: Any) -> LabelledSpeech:
    """Unwrap a reference speaker, whose name must be a string, since the space stores it."""
    if isinstance(speaker, Speaker):
        check(str, speaker.name, "train: a name among the speakers")
        return _unwrap(speaker)
    name, own = (str(place), speaker) if isinstance(speaker, Model) else speaker
    own = _unwrap(own)
    refuse_folded(own.name)
    model.require_adapted(own.gmm, own.transitions, f"speaker {name!r} ({own.name})")
    return of_model(model, name, own.gmm)


@checked
def train(
    model: Model,
    speakers: Mapping[str, Model] | Iterable[Speaker | Model],
    *,
    method: MethodName = methods.DEFAULT,
    silence_phones: Phones = (),
    num_threads: Threads = 1,
    **options: object,
) -> Space:
    """Learn a speaker space.

    Args:
        model: The unadapted model.
        speakers: The reference speakers. They are read once, one at a time, and those with the same name add up.
            Or their speaker-dependent models: by name, or in a list, where each is named by its place.
        method: The method whose space is learned.
        silence_phones: The numbers of the silence phones, or the text of `phones/silence.csl`.
        num_threads: The cores to use. Above 1, that many worker processes are forked.
        **options: The method's flags, with `_` for `-`.
    """
    inner = (_reference(_unwrap(model), place, one) for place, one in enumerate(speakers))
    return Space(
        spaces.train(
            _unwrap(model), inner, method=method, silence_phones=silence_phones, num_threads=num_threads, **options
        )
    )


def _public(speakers: Iterable[LabelledSpeech]) -> Iterator[Speaker]:
    with in_python(["input"]):
        yield from map(Speaker._around, speakers)


@checked
def read_speakers(
    model: Model, features: Table, labels: Table, *, spk2utt: Table | None = None, input: str = "post"
) -> Iterator[Speaker]:
    """Read speakers from Kaldi's tables, in byte order.

    An unusable utterance is skipped with a warning in the log, so a speaker may come with no speech.

    Args:
        model: The model that the labels belong to.
        features: An rspecifier of the features, as the model sees them.
        labels: An rspecifier of their labels.
        spk2utt: An rspecifier of each speaker's utterances. Without it each utterance is a speaker, as it comes.
        input: What `labels` holds: "post", "ali" or "gpost".
    """
    return _public(stream_speakers(_unwrap(model), features, labels, spk2utt=spk2utt, input=input))


@checked
def read_statistics(
    model: Model, rspecifier: Table, *, spk2utt: Table | None = None, input: str = "stats"
) -> Iterator[Speaker]:
    """Read speakers from a table of statistics. Entries with the same key add up.

    Args:
        model: The model that the statistics were accumulated with.
        rspecifier: The table.
        spk2utt: An rspecifier of each speaker's utterances. With it exactly those speakers come out, each with the
            entries that bear their name or that of one of their utterances.
        input: What the table holds: the output of `acc-stats` ("stats"), or Kaldi's accumulators ("accs").
    """
    return _public(stream_statistics(_unwrap(model), rspecifier, spk2utt=spk2utt, input=input))


@checked
def align_speakers(
    exp: PathName, data: PathName, *, graph: PathName | None = None, lang: PathName | None = None
) -> Iterator[Speaker]:
    """Read the speakers of a Kaldi data folder, aligning them to its text with no Kaldi programs (`host` extra).

    Args:
        exp: The experiment folder, whose pipeline the features go through. The speakers belong to its
            `final.alimdl` if it has one, else to `final.mdl`.
        data: The data folder.
        graph: The graph folder, by default `exp/graph`.
        lang: A lang folder for the pronunciations; by default they come from the graph folder.
    """
    from kaldi_kev.audio.aligner.decoder import UNSCORED, SearchOptions
    from kaldi_kev.audio.aligner.recogniser import Recogniser

    recogniser = Recogniser(
        Path(exp), Path(graph or Path(exp, "graph")), SearchOptions(), UNSCORED, Path(lang) if lang else None
    )
    return _public(recogniser.speakers(DataFolder(data), None, transformed=False))
