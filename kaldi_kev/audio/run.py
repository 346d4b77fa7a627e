"""One run over a corpus: adapting to each of its speakers in turn, and the account of what becomes of their speech."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import logging
import pickle
from collections.abc import Callable, Generator, Iterable, Mapping
from pathlib import Path
from typing import Any

from kaldi_kev import __version__
from kaldi_kev.adapt import suspects
from kaldi_kev.adapt.cohort import Cohort
from kaldi_kev.adapt.labelling import Mapper
from kaldi_kev.adapt.profile import KNOWN, Profile
from kaldi_kev.adapt.settings import Settings
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.audio.aligner.graphs import load_wheels
from kaldi_kev.audio.corpus.earlier import EarlierGrids
from kaldi_kev.audio.corpus.marks import Transcript
from kaldi_kev.audio.corpus.prepared import PreparedCorpus
from kaldi_kev.audio.corpus.reading import read_corpus
from kaldi_kev.audio.journal import Journal, SegmentResult, SpeakerResult
from kaldi_kev.audio.labeller import Recordings, SpokenUtterance
from kaldi_kev.audio.options import CorpusOptions
from kaldi_kev.audio.pretrained import NO_SPACE, PretrainedModel
from kaldi_kev.audio.timing import TimedPhones
from kaldi_kev.core.account import FILE, Account, counted
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.outputs import OutputFolder
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import tracked
from kaldi_kev.core.record import checksum

logger = logging.getLogger(__name__)

NO_SPEECH = "there is no usable speech to adapt on"


class CorpusRun:
    """A model and a corpus, with the account of what becomes of the corpus's speech.

    As it stands it aligns. A run that makes something of each speaker overrides `conclude` and `stands`.
    """

    def __init__(
        self,
        model: Path,
        corpus: Path,
        options: CorpusOptions,
        settings: Settings,
        space: str = NO_SPACE,
        method: str = "",
        earlier: EarlierGrids | None = None,
        graph: str = "",
    ) -> None:
        load_wheels()  # before any work, and so that forked workers share them
        self.options = options
        self._space = space
        self.account = Account()
        self.model = PretrainedModel(model, options, self.account, graph)
        lexicon = self.model.lexicon
        self.account.word_list = lexicon.name
        self.system = self.model.adaptable(space, settings, method=method)
        prefers_stored = not (options.mfcc_config or self.model.mfa)
        self.found = read_corpus(
            corpus, lexicon, options, self.account, stored=prefers_stored, untranscribed=bool(graph), earlier=earlier
        )
        self._cohort = Cohort()
        self._used: dict[str, str] = {}  # each utterance's speaker
        self._suspects: dict[str, float] = {}

    @cached_property
    def corpus(self) -> PreparedCorpus:
        """The corpus with its features, which are computed only once the outputs have been checked."""
        return PreparedCorpus(self.found, self.model, self.account)

    def open_profile(self, name: str) -> Profile | None:
        """Give the profile that a speaker's speech is added to; None if they are to have none."""
        return None

    def conclude(self, speaker: AdaptingSpeaker, profile: Profile) -> Any:
        """Make a speaker's output, perhaps in a worker process. Here that is only whether they were adapted."""
        return speaker.transform is not None

    def stands(self, conclusion: Any) -> bool:
        """Tell whether what an interrupted run concluded of a speaker still holds."""
        return True

    @cached_property
    def feature_kind(self) -> Mapping[str, Any]:
        """The options that the features are made with; empty if they are stored, and nothing says."""
        return self.model.front_end.options.kind() if self.found.has_audio else self.found.feature_kind

    def _by_words(self, speaker: AdaptingSpeaker, cmvn: Array, index: int) -> TimedPhones | None:
        """Align a corrected segment by its words alone; None if that fails."""
        words = Transcript(self.corpus.transcripts[index].words)
        with contextlib.suppress(BadUtteranceError):
            return self.model.aligned(speaker, self.corpus.sound(index), words, cmvn)
        return None

    def recordings(self, name: str, keys: Iterable[int], profile: Profile | None = None) -> Recordings:
        """Supply some of a speaker's segments. Without a `profile`, they are normalised by the corpus's CMVN."""
        corpus = self.corpus
        if profile is None:
            profile = Profile(self.system, name)
            profile.start = self._cohort.start(name)
            profile.cmvn = corpus.cmvn.get(name, profile.cmvn)
        return Recordings(
            self.model, profile, keys, lambda index: SpokenUtterance(corpus.sound(index), corpus.transcripts.get(index))
        )

    def learn_cohort(self) -> None:
        """Learn what the speakers share, from one pass over some of their speech, and start each from there."""

        def sample(name: str, members: int) -> SpeakerStats:
            return self.recordings(name, self.corpus.usable[name]).sample(AdaptingSpeaker(self.system, name), members)

        mapper = functools.partial(self.options.on_all_cores, "pooling")
        self._cohort = Cohort.learn(self.system, self.corpus.chunks, sample, mapper=mapper)
        if said := self._cohort.describe(self.corpus.chunks, "--cohort=false"):
            logger.info("%s", said)

    def _adapt(self, name: str, mapper: Mapper = map, *, for_grids: bool) -> SpeakerResult:
        """Adapt to one speaker, and add their speech to their profile if they are to have one.

        `for_grids` also aligns what their profile already has, and their corrected segments as if they were not.
        """
        corpus = self.corpus
        keys = corpus.usable[name]
        growing = self.open_profile(name)
        recordings = self.recordings(name, keys, growing)
        profile = recordings.profile
        remarks = profile.receive(recordings, self.feature_kind, corpus.cmvn[name]) if growing and keys else []
        speaker, outcomes = recordings.adapt(profile.listener(), mapper)
        if growing:
            profile.keep(recordings, outcomes)
        results = {index: SegmentResult(is_known=index not in recordings.frames) for index in keys}
        if for_grids:
            known = (index for index in keys if results[index].is_known and index in corpus.transcripts)
            outcomes |= recordings.label_chunk(recordings.last_speaker, known)
        corrected = []
        for index, one in outcomes.items():
            result = results[index]
            if isinstance(one, BadUtteranceError):
                result.fault = str(one), one.detail
            elif one.path:
                result.fit = one.fit
                result.timed = TimedPhones.of(one.path, self.system.si_model.transitions, corpus.sound(index))
                if for_grids and corpus.transcripts[index].is_corrected:
                    corrected.append(index)
        conclusion = self.conclude(speaker, profile)
        own = mapper(functools.partial(self._by_words, recordings.last_speaker, profile.cmvn), corrected)
        for index, timed in zip(corrected, own, strict=True):
            results[index].uncorrected = timed
        return SpeakerResult(name, remarks, conclusion, list(results.values()))

    def _adapt_all(self, speakers: list[str], *, for_grids: bool) -> Generator[SpeakerResult, None, None]:
        """Give whole speakers to the workers, but spread one with much of the speech over all of them."""
        threads, chunks = self.options.threads, self.corpus.chunks
        adapt = functools.partial(self._adapt, for_grids=for_grids)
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
            raise self.account.nothing_usable(self.found.path)

    def _checksums(self) -> dict[str, str]:
        """Take for each speaker a checksum of all that their result depends on."""
        options = {
            name: value for name, value in vars(self.options).items() if name not in ("overwrite", "num_threads")
        }
        files = [checksum(path) for path in (*self.model.sources(), Path(self._space)) if path.is_file()]
        shared = ascii([__version__, options, files]).encode()
        digests = {name: hashlib.sha256(shared + pickle.dumps(self._cohort.start(name))) for name in self.corpus.usable}
        for index, segment in enumerate(self.corpus.segments):
            digests[segment.speaker].update(self.corpus.content(index))
        return {name: digest.hexdigest() for name, digest in digests.items()}

    def each_speaker(
        self, journal: Journal, collect: Callable[[SpeakerResult], None] | None, *, resumes: bool = True
    ) -> Generator[tuple[str, Any], None, None]:
        """Adapt to each speaker, and yield their name with what `conclude` makes of them, for the caller to publish.

        `collect` is given their alignments. If the run `resumes`, speakers are entered in the journal, and taken from
        that of an interrupted run. No speaker is yielded before some speech has proved usable, so that a run that
        fails as a whole replaces nothing.
        """
        corpus = self.corpus
        checksums = self._checksums() if resumes else {}
        entered = filter(None, map(journal.find, checksums.values()))
        finished = {result.name for result in entered if self.stands(result.conclusion)}
        if finished:
            logger.info("Keeping %s that an interrupted run finished", counted(len(finished), "speaker"))
        names = [name for name in corpus.usable if name not in finished]
        waiting = []
        with contextlib.closing(self._adapt_all(names, for_grids=collect is not None)) as adapted:
            fresh = tracked("adapting", adapted, len(names))
            for name, keys in corpus.usable.items():
                result = (name in finished and journal.find(checksums[name])) or next(fresh)
                waiting.append(result)
                for index, one in zip(keys, result.segments, strict=True):
                    self.record(index, BadUtteranceError(*one.fault) if one.fault else one.fit)
                    if one.is_known:
                        self.account.remark(corpus.segments[index].key, KNOWN)
                for remark in result.remarks:
                    self.account.remark(name, remark)
                while waiting and self._used:
                    journal.open()
                    result = waiting.pop(0)
                    if resumes and result.name not in finished:
                        journal.add(checksums[result.name], result)
                    if collect:
                        collect(result)
                    yield result.name, result.conclusion
        self.close()

    def write_account(self, folder: OutputFolder) -> None:
        folder.write(FILE, self.account.in_full(set(self._used.values()), self._used))

    def show_account(self, folder: Path | None = None) -> None:
        self.account.show(set(self._used.values()), self._used, folder and folder / FILE)
