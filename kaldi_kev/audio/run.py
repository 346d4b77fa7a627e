"""One run over a corpus: adapting to each of its speakers in turn, and the account of what becomes of their speech."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import logging
import pickle
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from kaldi_kev import __version__
from kaldi_kev.adapt import suspects
from kaldi_kev.adapt.cohort import Cohort
from kaldi_kev.adapt.labelling import Labelled, Mapper
from kaldi_kev.adapt.profile import KNOWN, Profile
from kaldi_kev.adapt.settings import Settings
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.audio.aligner.graphs import load_wheels
from kaldi_kev.audio.aligner.transcribed import align_utterance
from kaldi_kev.audio.corpus.earlier import EarlierGrids
from kaldi_kev.audio.corpus.marks import Transcript
from kaldi_kev.audio.corpus.prepared import STORED, PreparedCorpus
from kaldi_kev.audio.corpus.reading import read_corpus
from kaldi_kev.audio.journal import Journal, SpeakerResult
from kaldi_kev.audio.labeller import Recordings, SpokenUtterance
from kaldi_kev.audio.options import CorpusOptions
from kaldi_kev.audio.pretrained import PretrainedModel
from kaldi_kev.audio.timing import TimedPhones
from kaldi_kev.core.account import FILE, Account, counted
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import ignoring
from kaldi_kev.core.outputs import OutputFolder, checksum
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import tracked

R = TypeVar("R")
Conclude: TypeAlias = Callable[[AdaptingSpeaker, Profile], R]  # makes a speaker's output
logger = logging.getLogger(__name__)

NO_SPEECH = "there is no usable speech to adapt on"


class CorpusRun:
    """A model and a corpus, with the account of what becomes of the corpus's speech."""

    def __init__(
        self,
        model: Path,
        corpus: Path,
        options: CorpusOptions,
        space: str,
        settings: Settings,
        graph: str = "",
        earlier: EarlierGrids | None = None,
        method: str = "",
    ) -> None:
        load_wheels()  # before any work, and so that forked workers share them
        self.account, self._options, self._space = Account(), options, space
        self.model = PretrainedModel(model, options, self.account, graph)
        self.model.require_pronunciations()
        self.system = self.model.adaptable(space, settings, method=method)
        self.account.word_list = self.model.lexicon.name
        prefers_stored = not (options.mfcc_config or self.model.mfa)
        self.found = read_corpus(
            corpus,
            self.model.lexicon,
            options,
            self.account,
            stored=prefers_stored,
            untranscribed=bool(graph),
            earlier=earlier,
        )
        self.open_profile: Callable[[str], Profile] | None = None  # gives a speaker's profile, if they are to have one
        self._cohort = Cohort()
        self._used: dict[str, str] = {}  # each utterance's speaker
        self._suspects: dict[str, float] = {}

    @cached_property
    def corpus(self) -> PreparedCorpus:
        """The corpus with its features, which are computed only once the outputs have been checked."""
        model, options = self.model, self._options
        if self.found.has_audio:
            model.check_front_end()
        elif options.mfcc_config and self.found.segments:
            ignoring("--mfcc-config for the features", STORED.format(self.found.path))
        return PreparedCorpus(
            self.found, model.lexicon, model.front_end, model.folder, options, options.threads, self.account, model.cut
        )

    @cached_property
    def feature_kind(self) -> Mapping[str, Any]:
        """The options that the features are made with; empty if they are stored, and nothing says."""
        return self.model.front_end.options.kind() if self.found.has_audio else self.found.feature_kind

    def leave_out_speaker(self, name: str, error: KevError) -> None:
        """Go on without a speaker. Call it before `corpus` is used."""
        for one in self.found.segments:
            if one.speaker == name:
                self.account.leave_out(one.key, str(error))
        self.found = dataclasses.replace(
            self.found, segments=[one for one in self.found.segments if one.speaker != name]
        )

    def _timed(self, index: int, labelled: Labelled) -> TimedPhones:
        return TimedPhones.of(labelled.path, self.system.si_model.transitions, self.corpus.sound(index))

    def _by_words(self, speaker: AdaptingSpeaker, cmvn: Array, index: int) -> TimedPhones | None:
        """Align a corrected segment by its words alone; None if that fails."""
        corpus, pause = self.corpus, self.model.lexicon.phones.pause
        with contextlib.suppress(BadUtteranceError):
            utterance = self.model.transcribed(corpus.sound(index), Transcript(corpus.transcripts[index].words), cmvn)
            return self._timed(index, align_utterance(speaker, utterance, pause, Fit(0.0)))
        return None

    def recordings(self, name: str, keys: Sequence[int], profile: Profile | None = None) -> Recordings:
        """Supply some of a speaker's segments. Without a `profile`, they are normalised by the corpus's CMVN."""
        corpus = self.corpus
        if profile is None:
            profile = Profile(self.system, name)
            profile.start = self._cohort.start(name)
            profile.cmvn = corpus.cmvn(keys[0]) if keys else profile.cmvn
        return Recordings(
            self.model, profile, keys, lambda index: SpokenUtterance(corpus.sound(index), corpus.transcripts.get(index))
        )

    def _keys(self, name: str) -> list[int]:
        return [index for chunk in self.corpus.chunks.get(name, []) for index in chunk]

    def learn_cohort(self) -> None:
        """Learn what the speakers share, from one pass over some of their speech, and start each from there."""

        def sample(name: str, members: int) -> SpeakerStats:
            return self.recordings(name, self._keys(name)).sample(AdaptingSpeaker(self.system, name), members)

        def on_all_cores(function: Callable[[str], R], names: Sequence[str]) -> Iterator[R]:
            return tracked("pooling", ordered_map(function, names, min(self._options.threads, len(names))), len(names))

        self._cohort = Cohort.learn(self.system, self.corpus.chunks, sample, mapper=on_all_cores)
        if said := self._cohort.describe(self.corpus.chunks, "--cohort=false"):
            logger.info("%s", said)

    def _adapt(self, name: str, conclude: Conclude[R], mapper: Mapper = map, *, for_grids: bool) -> SpeakerResult[R]:
        """Adapt to one speaker, and add their speech to their profile if they are to have one.

        `for_grids` also aligns what their profile already has, and their corrected segments as if they were not.
        """
        keys, transcripts, remarks = self._keys(name), self.corpus.transcripts, []
        recordings = self.recordings(name, keys, self.open_profile(name) if self.open_profile else None)
        profile = recordings.profile
        if self.open_profile and keys:
            remarks = profile.receive(recordings, self.feature_kind, self.corpus.cmvn(keys[0]))
        speaker, outcomes = recordings.adapt(profile.listener(), mapper)
        if self.open_profile:
            profile.keep(recordings, outcomes)
        known = [index for index in keys if index not in recordings.frames]
        if for_grids:
            outcomes |= recordings.label_chunk(speaker, filter(transcripts.__contains__, known))
        result = SpeakerResult(name, {}, {}, {}, [], known, remarks, conclude(speaker, profile))
        for index in keys:
            one = outcomes.get(index)
            if isinstance(one, BadUtteranceError):
                result.failed[index] = one
            elif one and one.path:
                result.aligned[index] = self._timed(index, one), one.fit
            else:
                result.unaligned.append(index)
        corrected = [index for index in result.aligned if for_grids and transcripts[index].is_corrected]
        own = mapper(functools.partial(self._by_words, speaker, profile.cmvn), corrected)
        result.uncorrected.update((index, timed) for index, timed in zip(corrected, own, strict=True) if timed)
        return result

    def _on_all_cores(self, adapt: Callable[..., R], speakers: list[str]) -> Generator[R, None, None]:
        """Give whole speakers to the workers, but spread one with much of the speech over all of them."""
        threads, chunks = self._options.threads, self.corpus.chunks
        if threads > 1:
            self.system.prepare()
        many = max(1, sum(map(len, chunks.values())) / threads / 2)
        for is_long, group in itertools.groupby(speakers, lambda name: len(chunks.get(name, ())) > many):
            names = list(group)
            if is_long:
                yield from (adapt(name, mapper=functools.partial(ordered_map, workers=threads)) for name in names)
            else:
                yield from ordered_map(adapt, names, min(threads, len(names)))

    def record(self, index: int, outcome: Fit | BadUtteranceError) -> None:
        segment = self.corpus.segments[index]
        if isinstance(outcome, BadUtteranceError):
            return self.corpus.leave_out(index, outcome)
        self._used[segment.key] = segment.speaker
        if outcome.is_suspect:
            self._suspects[segment.key] = outcome.score

    def close(self) -> None:
        """Report the suspects once every utterance has been recorded, and fail if none was usable."""
        suspects.report(self._suspects, self.system.settings.keeps_suspects, "--keep-suspects=true", self.account)
        if not self._used:
            raise self.account.nothing_usable(self.corpus.path)

    def _checksums(self) -> dict[str, str]:
        """Take for each speaker a checksum of all that their result depends on."""
        options = {
            name: value for name, value in vars(self._options).items() if name not in ("overwrite", "num_threads")
        }
        files = [checksum(path) for path in (*self.model.sources(), Path(self._space)) if path.is_file()]
        shared = hashlib.sha256(ascii([__version__, options, files]).encode())
        digests = {name: shared.copy() for name in self.corpus.speakers}
        for name, digest in digests.items():
            digest.update(pickle.dumps(self._cohort.start(name)))
        for index, segment in enumerate(self.corpus.segments):
            digests[segment.speaker].update(self.corpus.content(index))
        return {name: digest.hexdigest() for name, digest in digests.items()}

    def each_speaker(
        self,
        conclude: Conclude[R],
        collect: Callable[[SpeakerResult[R]], None] | None,
        journal: Journal,
        stands: Callable[[R], bool] | None,
    ) -> Iterator[tuple[str, R]]:
        """Adapt to each speaker, and yield their name with what `conclude` makes of them, for the caller to publish.

        `collect` is given their alignments. A speaker is taken from the journal of an interrupted run if their
        conclusion still `stands`; without that function nobody is entered in the journal. No speaker is yielded
        before some speech has proved usable, so that a run that fails as a whole replaces nothing.
        """
        corpus, checksums, waiting = self.corpus, self._checksums() if stands else {}, []
        first = {segment.speaker: index for index, segment in reversed(list(enumerate(corpus.segments)))}

        def earlier(name: str) -> SpeakerResult[R] | None:
            return journal.find(checksums[name], name, first[name])

        finished = {name for name in checksums if stands and (one := earlier(name)) and stands(one.conclusion)}
        if finished:
            logger.info("Keeping %s that an interrupted run finished", counted(len(finished), "speaker"))
        names = [name for name in corpus.speakers if name not in finished]
        adapt = functools.partial(self._adapt, conclude=conclude, for_grids=collect is not None)
        with contextlib.closing(self._on_all_cores(adapt, names)) as adapted:
            fresh = tracked("adapting", adapted, len(names))
            for name in corpus.speakers:
                result = (earlier(name) if name in finished else None) or next(fresh)
                waiting.append(result)
                for index, (_, fit) in result.aligned.items():
                    self.record(index, fit)
                for index, outcome in (dict.fromkeys(result.unaligned, Fit(0.0)) | result.failed).items():
                    self.record(index, outcome)
                for index in result.known:
                    self.account.remark(corpus.segments[index].key, KNOWN)
                for remark in result.remarks:
                    self.account.remark(name, remark)
                while waiting and self._used:
                    journal.open()
                    result = waiting.pop(0)
                    if stands and result.name not in finished:
                        journal.add(checksums[result.name], result, first[result.name])
                    if collect:
                        collect(result)
                    yield result.name, result.conclusion
        self.close()

    def write_account(self, folder: OutputFolder) -> None:
        folder.write(FILE, self.account.in_full(set(self._used.values()), self._used))

    def show_account(self, folder: Path | None = None) -> None:
        self.account.show(set(self._used.values()), self._used, folder and folder / FILE)
