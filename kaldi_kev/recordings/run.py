"""One run over a corpus: adapting to each of its speakers in turn, and the account of what becomes of their speech."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from kaldi_kev import __version__
from kaldi_kev.adapt import suspects
from kaldi_kev.adapt.settings import Settings
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.core.account import FILE, Account, counted
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.output_folder import OutputFolder
from kaldi_kev.core.record import checksum
from kaldi_kev.corpus.reading import read_corpus
from kaldi_kev.recordings.loaded_system import LoadedSystem
from kaldi_kev.recordings.options import CorpusOptions
from kaldi_kev.recordings.pretrained import PretrainedModel

if TYPE_CHECKING:  # These modules need the host extra, and --help does not; so they are imported where they are used.
    from kaldi_kev.recordings.grids import Grids
    from kaldi_kev.recordings.journal import Journal
    from kaldi_kev.recordings.passes import SpeakerResult
    from kaldi_kev.recordings.prepared_corpus import PreparedCorpus

R = TypeVar("R")
logger = logging.getLogger(__name__)

NO_SPEECH = "there is no usable speech to adapt on"


class CorpusRun:
    """A model and a corpus, with the account of what becomes of the corpus's speech."""

    def __init__(self, model: Path, corpus: Path, options: CorpusOptions, space: str, settings: Settings) -> None:
        self.account, self._options, self._path, self._space = Account(), options, corpus, space
        pretrained = PretrainedModel(model, options.lang, options.lexicon, options.mfcc_config, options.dialect)
        pretrained.require_pronunciations()
        self.system = LoadedSystem(pretrained, space, settings, options, self.account)
        self.system.adaptable.report_unused_space()
        self.account.word_list = self.system.lexicon.name
        self.found = read_corpus(corpus, pretrained.prefers_stored_features, self.system.lexicon, options, self.account)
        self._used: dict[str, str] = {}  # each utterance's speaker
        self._suspects: dict[str, float] = {}

    @functools.cached_property
    def corpus(self) -> PreparedCorpus:
        from kaldi_kev.recordings.prepared_corpus import PreparedCorpus

        return PreparedCorpus(self.system, self._path, self.found, self._options.threads, self.account)

    def record(self, index: int, outcome: Fit | BadUtteranceError) -> None:
        segment = self.corpus.segments[index]
        if isinstance(outcome, BadUtteranceError):
            return self.corpus.leave_out(index, outcome)
        self._used[segment.key] = segment.speaker
        if outcome.is_suspect:
            self._suspects[segment.key] = outcome.score

    def close(self) -> None:
        """Call it once every utterance has been recorded."""
        suspects.report(
            self._suspects, self.system.adaptable.settings.keeps_suspects, "--keep-suspects=true", self.account
        )
        if not self._used:
            raise self.account.nothing_usable(self.corpus.path)

    def _checksums(self) -> dict[str, str]:
        """For each speaker, a checksum of all that their result depends on."""
        options = {
            name: value for name, value in vars(self._options).items() if name not in ("overwrite", "num_threads")
        }
        files = [checksum(path) for path in (*self.system.model.sources(), Path(self._space)) if path.is_file()]
        shared = hashlib.sha256(ascii([__version__, options, files]).encode())
        digests = {name: shared.copy() for name in self.corpus.speakers}
        for index, segment in enumerate(self.corpus.segments):
            digests[segment.speaker].update(self.corpus.content(index))
        return {name: digest.hexdigest() for name, digest in digests.items()}

    def each_speaker(
        self,
        conclude: Callable[[AdaptingSpeaker], R],
        grids: Grids | None,
        journal: Journal,
        stands: Callable[[R], bool] | None,
    ) -> Iterator[tuple[str, R]]:
        """Each speaker, with what `conclude` makes of them. The caller publishes that before it asks for the next.

        A speaker is taken from the journal of an interrupted run if their conclusion still `stands`. Without that
        function nobody is entered in the journal. None comes before some speech has proved usable, so that a run
        that fails as a whole replaces nothing.
        """
        from kaldi_kev.recordings.passes import each_speaker

        corpus, checksums, waiting = self.corpus, self._checksums() if stands else {}, []
        first = {segment.speaker: index for index, segment in reversed(list(enumerate(corpus.segments)))}

        def earlier(name: str) -> SpeakerResult[R] | None:
            return journal.find(checksums[name], name, first[name])

        finished = {name for name in checksums if stands and (one := earlier(name)) and stands(one.conclusion)}
        if finished:
            logger.info("Keeping %s that an interrupted run finished", counted(len(finished), "speaker"))
        names = [name for name in corpus.speakers if name not in finished]
        fresh = each_speaker(corpus, names, conclude, self._options.threads, compares=grids is not None)
        with contextlib.closing(fresh):
            for name in corpus.speakers:
                waiting.append(result := (name in finished and earlier(name)) or next(fresh))
                for index, (_, fit) in result.aligned.items():
                    self.record(index, fit)
                for index, error in result.failed.items():
                    self.record(index, error)
                while waiting and self._used:
                    journal.open()
                    if (result := waiting.pop(0)).name not in finished and stands:
                        journal.add(checksums[result.name], result, first[result.name])
                    if grids:
                        grids.add(result)
                    yield result.name, result.conclusion
        self.close()

    def write_account(self, folder: OutputFolder) -> None:
        folder.write(FILE, self.account.in_full(set(self._used.values()), self._used))

    def show_account(self, folder: Path | None = None) -> None:
        self.account.show(set(self._used.values()), self._used, folder and folder / FILE)
