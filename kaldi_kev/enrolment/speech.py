"""A corpus made ready for a model: features, transcripts and alignments, a piece of a speaker at a time.

Workers take pieces, not speakers, so one long speaker uses every core. Features wait on disk.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from kaldi_kev.adaptation.personal import Stream, log_likelihoods, pieces
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import report
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.embedded.aligner import Aligner, Alignment
from kaldi_kev.embedded.audio import Audio
from kaldi_kev.embedded.lexicon import Lexicon, PhoneGraph
from kaldi_kev.enrolment.corpus import read_corpus
from kaldi_kev.enrolment.given_phones import given_chain
from kaldi_kev.enrolment.segments import Segment, Stored
from kaldi_kev.enrolment.source import PretrainedModel
from kaldi_kev.experiment.pipeline import cmvn_statistics
from kaldi_kev.experiment.vocabulary import Vocabulary
from kaldi_kev.interop.cuts import Supervised
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.reader import Reader, encode
from kaldi_kev.kaldi.tables import Locations, read_dict

T = TypeVar("T")
R = TypeVar("R")

_HELD = 1 << 22  # bytes of features in memory
_BATCH = 20  # segments whose features one task computes
_LOUDER = 2.0  # times the first channel's energy


@dataclass(frozen=True)
class Piece:
    """Some of one speaker's utterances, which a worker takes together."""

    speaker: str
    members: Sequence[int]  # indices of segments


def _chosen_channel(samples: Array) -> Array:
    """The first, unless another is much louder: one side may be dead, or be another speaker's microphone."""
    energies = np.square(samples, dtype=np.float64).sum(axis=1)
    energies[0] *= _LOUDER
    return samples[[int(energies.argmax())]]


class PreparedCorpus:
    """A corpus with its features computed and its transcripts looked up."""

    def __init__(self, source: PretrainedModel, lexicon: Lexicon, corpus: Path, threads: int, account: Account) -> None:
        self._source, self.lexicon, self._threads, self._account = source, lexicon, threads, account
        self.model = source.system.si_model
        self._aligner = Aligner(source.system.tree, source.system.si_model.transitions)
        found = read_corpus(corpus, source.prefers_stored_features, account)
        self.segments = sorted(found, key=lambda one: (encode(one.speaker), one.recording, one.start, encode(one.key)))
        self.speakers = list(dict.fromkeys(one.speaker for one in self.segments))
        self.computed = any(not self._is_stored(one) for one in self.segments)
        if self.computed:
            source.check_front_end()
        self.words = dict(self._transcripts())
        if not self.words:
            raise account.nothing_usable(corpus)
        self._raw: Shelf[Array] = Shelf(_HELD)
        self._cmvn: dict[str, Array] = {}
        self.frames: dict[int, int] = {}
        self.lengths: dict[tuple[str, ...], float] = {}  # of the recordings, in seconds
        self._compute()
        if not self.frames:
            raise account.nothing_usable(corpus)
        if not self.computed and (corpus / "cmvn.scp").exists():
            stored = read_dict(f"scp:{corpus / 'cmvn.scp'}", Reader.matrix)
            self._cmvn |= {name: sums for name, sums in stored.items() if self._fits(name, sums)}
        groups = itertools.groupby(self.frames, lambda index: self.segments[index].speaker)
        self.pieces = [Piece(name, run) for name, members in groups for run in pieces(members, self.frames)]

    def _is_stored(self, one: Segment) -> bool:
        return isinstance(one.source, Stored) or (
            isinstance(one.source, Supervised) and not one.source.cut.has_recording
        )

    def _fits(self, name: str, sums: Array) -> bool:
        return (
            name in self._cmvn
            and sums.shape == self._cmvn[name].shape
            and bool(np.isfinite(sums).all() and sums[0, -1] >= 1)
        )

    def _transcripts(self) -> Iterator[tuple[int, list[str]]]:
        vocabulary, self._account.word_list = Vocabulary(self.lexicon.words, forgiving=True), self.lexicon.name
        self._chains: dict[int, tuple[PhoneGraph, list[tuple[float, float]]]] = {}
        for index, one in enumerate(self.segments):
            if one.phones:
                try:
                    self._chains[index] = given_chain(one, self.lexicon.phones)
                    yield index, [word.text for word in one.words]
                    continue
                except KeyError as error:
                    description = "Phone tiers with a phone that the model lacks, where the words are aligned instead"
                    self._account.remark(f"{one.key} ({error.args[0]})", description)
            words = vocabulary.read(one.tokens, self._account)
            if fault := vocabulary.fault(words):
                self._account.leave_out(one.key, fault)
            else:
                yield index, words

    def map(self, task: str, function: Callable[[T, Account], R], items: Sequence[T]) -> Iterator[R]:
        """On all cores and in order. What `function` enters in its account comes back too."""

        def run(index: int) -> tuple[R, Account]:
            return function(items[index], account := Account()), account

        for done, (result, account) in enumerate(
            ordered_map(run, range(len(items)), min(self._threads, len(items))), 1
        ):
            self._account.add(account)
            report(task, done, len(items))
            yield result

    def _features_of(self, one: Segment, audio: Audio, stored: Locations[Array]) -> tuple[Array, float]:
        """With the length of its recording."""
        front_end, source = self._source.front_end, one.source
        if isinstance(source, Stored):
            try:
                features = stored.get(one.key, source.location)
            except KevError as error:
                raise BadUtteranceError(
                    "its features cannot be read; compute them again", str(error).partition(";")[0]
                ) from None
            if features is None or not features.size or not np.abs(features).max() < 1e15:
                raise BadUtteranceError("its features are empty, or hold a NaN or an infinity; compute them again")
            return features, one.end or one.start + front_end.time(len(features)) + front_end.time(0)
        if isinstance(source, Supervised):
            if self._is_stored(one):
                return source.features(), one.end or 0.0
            (samples, rate), seconds = source.audio(), source.cut.recording.duration
        else:
            (samples, rate), seconds = audio.read(source, one.start, one.end), audio.seconds(source)
        # A data folder's audio is read as Kaldi reads it.
        free = len(samples) > 1 and front_end.options.channel < 0 and not isinstance(source, str)
        return front_end.features(_chosen_channel(samples) if free else samples, rate), seconds

    def _compute(self) -> None:
        def batch(members: Sequence[int], account: Account) -> list[tuple[int, Array, float]]:
            results = []
            with contextlib.closing(Audio()) as audio, contextlib.closing(Locations(read_features, False)) as stored:
                for index in members:
                    try:
                        results.append((index, *self._features_of(self.segments[index], audio, stored)))
                    except BadUtteranceError as error:
                        account.refuse(self.segments[index].key, error)
            return results

        usable = list(self.words)
        for results in self.map("features", batch, [usable[part] for part in blocks(len(usable), _BATCH)]):
            for index, features, seconds in results:
                one = self.segments[index]
                self._source.system.check_dimension(features.shape[1], one.key)
                self._raw[str(index)], self.frames[index] = features, len(features)
                self._cmvn[one.speaker] = self._cmvn.get(one.speaker, 0) + cmvn_statistics(features)
                self.lengths[one.recording] = max(seconds, self.lengths.get(one.recording, 0))

    def static(self, index: int) -> Array:
        return self._raw[str(index)]

    def features(self, index: int) -> Array:
        """As the model sees them."""
        return self._source.system.pipeline.apply(self.static(index), self._cmvn[self.segments[index].speaker])

    def is_given(self, index: int) -> bool:
        """Whether its phones and their times come from a corrected tier."""
        return index in self._chains

    def align(
        self, piece: Piece, streams: Sequence[Stream], account: Account
    ) -> Iterator[tuple[int, Array, Alignment]]:
        """Each segment that aligns, with its features."""

        def score(features: Array, pdfs: Array) -> Array:
            return log_likelihoods(streams, features, pdfs)

        front_end = self._source.front_end
        for index in piece.members:
            features, spans = self.features(index), None
            if self.is_given(index):
                graph, times = self._chains[index]
                spans = np.round((np.array(times) - front_end.time(0)) / (front_end.time(1) - front_end.time(0)))
                spans[0, 0], spans[-1, 1] = 0, len(features)
            else:
                graph = self.lexicon.graph(self.words[index])
            try:
                yield index, features, self._aligner.align(graph, features, score, spans)
            except BadUtteranceError as error:
                account.refuse(self.segments[index].key, error)
