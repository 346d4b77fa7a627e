"""The two jobs: a model for each speaker of a corpus, and a space from its speakers."""

from __future__ import annotations

import contextlib
import logging
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from kaldi_kev import methods
from kaldi_kev.adaptation import space as spaces
from kaldi_kev.adaptation.adapter import Estimator, without_speaker_lines
from kaldi_kev.adaptation.personal import Observed, Personaliser, Stream
from kaldi_kev.adaptation.speaker import SpeakerData, add_parts
from kaldi_kev.adaptation.writing import folder_name
from kaldi_kev.core.account import FILE, Account
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import build, option
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.stats import Stats, total
from kaldi_kev.enrolment.source import PretrainedModel, open_source
from kaldi_kev.experiment.personalising import personaliser
from kaldi_kev.kaldi.inputs import is_protected, protecting_inputs
from kaldi_kev.kaldi.outputs import file_name, make_folder, staged_folder, whole_folder, write_file
from kaldi_kev.kaldi.texts import write_pairs

if TYPE_CHECKING:
    from kaldi_kev.enrolment.speech import Piece, PreparedCorpus

R = TypeVar("R")
logger = logging.getLogger(__name__)

POOLED = "pooled"
_HELD = 1 << 22  # bytes of speakers' sums in memory


@dataclass(frozen=True, kw_only=True)
class CorpusOptions:
    """The flags of every command that reads recordings."""

    lang: str = option("", "A lang folder, for the pronunciations")
    lexicon: str = option("", "Or a dictionary: on each line a word, perhaps probabilities, and phones")
    mfcc_config: str = option("", "The model's conf/mfcc.conf; an MFA model has its own options")
    num_threads: int = option(0, "Cores to use; 0 for all. The result does not depend on them", least=0, most=1024)

    @property
    def threads(self) -> int:
        return self.num_threads or len(os.sched_getaffinity(0))


@dataclass(frozen=True, kw_only=True)
class EnrolOptions(CorpusOptions):
    """The flags of `enrol`."""

    space: str = option("", "A speaker space; by default the one in MODEL if there is one, and none for none")
    pooled: bool = option(False, "Make one model for the whole corpus, OUT/pooled")
    write_textgrids: str = option("", "A folder for each recording's word and phone tiers")
    overwrite: bool = option(False, "Replace models and TextGrids that exist")


@dataclass(frozen=True)
class Enrolled:
    """The result for one speaker."""

    folder: Path
    """An experiment folder with the adapted model. For an MFA model it holds a zip too."""
    seconds: float
    """Of the speech that was used, silence included; 0 if the model is the unadapted one."""
    gain: float
    """The rise in log-likelihood per frame."""


def _check_output(out: Path, inputs: list[Path], overwrite: bool) -> None:
    if out.exists() and not out.is_dir():
        raise KevError(f"{out}: it is a file; give a new folder")
    for path in inputs:
        if path.resolve().is_relative_to(out.resolve()):
            raise KevError(f"{out}: it holds the input {path}; give a new folder")
    if out.is_dir() and any(out.iterdir()) and not overwrite:
        raise KevError(f"{out}: it exists, and is not empty; give a new folder, or --overwrite=true")


def _speech(source: PretrainedModel, corpus: Path, options: CorpusOptions, account: Account) -> PreparedCorpus:
    from kaldi_kev.enrolment.speech import PreparedCorpus  # It needs the host extra, and --help does not.

    return PreparedCorpus(source, source.lexicon(options.lexicon, account), corpus, options.threads, account)


def _first_pass(
    speech: PreparedCorpus, keep: Callable[[SpeakerData], R], used: dict[str, str]
) -> Iterator[tuple[str, R]]:
    """What to `keep` of each piece, once the unadapted model has aligned it. `used` gets each utterance's speaker."""

    def one(piece: Piece, account: Account) -> tuple[list[int], R]:
        aligned = list(speech.align(piece, [Stream(speech.model.gmm)], account))
        speaker = SpeakerData(speech.model, piece.speaker)
        for _, features, alignment in aligned:
            speaker.add(features, alignment.ids)
        return [index for index, _, _ in aligned], keep(speaker)

    for piece, (members, kept) in zip(speech.pieces, speech.map("aligning", one, speech.pieces), strict=True):
        used |= {speech.segments[index].key: piece.speaker for index in members}
        yield piece.speaker, kept


class _Enrolment:
    """One run of `enrol`."""

    def __init__(self, source: PretrainedModel, corpus: Path, options: EnrolOptions) -> None:
        self._source, self._corpus, self._options, self._account = source, corpus, options, Account()
        system, named = source.system, options.space
        self._space = None if named == "none" else spaces.open_space(named) if named else system.space(False)
        if self._space:
            system.si_model.require(self._space.header.model, self._space.name, "give a space for that model")
        self._speech = _speech(source, corpus, options, self._account)
        self._silence = self._speech.lexicon.phones.silences
        self._estimator = Estimator(system.si_model, self._space, silence_phones=self._silence)
        self._used: dict[str, str] = {}
        self._observed: Shelf[Observed] = Shelf(_HELD)

    def _for_boundaries(self) -> Personaliser:
        space = self._space if self._space and self._space.method == methods.DEFAULT else None
        return personaliser(self._source.system, space, None, self._silence, {"unsupervised": True}, aligning=True)

    def _observe(self, observer: Personaliser) -> None:
        for name, part in _first_pass(self._speech, observer.observe, self._used):
            self._observed[name] = self._observed.pop(name) + part if name in self._observed else part
        if not self._used:
            raise self._account.nothing_usable(self._corpus)

    def _stats(self, name: str) -> Stats:
        stats = Stats.empty(self._speech.model.gmm.dim)
        for own in self._speech.speakers if self._options.pooled else [name]:
            stats = total([stats, self._observed[own].stats]) if own in self._observed else stats
        return stats

    def _write_models(self, stage: Path, out: Path) -> dict[str, Enrolled]:
        shift = self._source.front_end.options.frame_shift / 1000

        def one(name: str, account: Account) -> Enrolled:
            estimate = self._estimator.adapt(SpeakerData.of_stats(self._speech.model, name, self._stats(name)))
            if not estimate.frames:
                account.leave_unadapted(name, "there is no usable speech to adapt on")
            make_folder(stage / (folder := folder_name(name, FILE)))
            for file, content in self._source.files(estimate.model, folder, self._speech.computed).items():
                write_file(stage / folder / file, content)
            return Enrolled(out / folder, estimate.frames * shift, estimate.gain)

        names = [POOLED] if self._options.pooled else self._speech.speakers
        return dict(zip(names, self._speech.map("adapting", one, names), strict=True))

    def _check_grids(self, folder: Path) -> None:
        from kaldi_kev.enrolment.grids import path_of

        for path in (folder / path_of(recording) for recording in self._speech.lengths):
            if is_protected(str(path)) or (path.exists() and not self._options.overwrite):
                remedy = "give a new folder" if is_protected(str(path)) else "give a new folder, or --overwrite=true"
                raise KevError(f"{path}: it exists, and would be replaced; {remedy}")

    def run(self, out: Path) -> dict[str, Enrolled]:
        from kaldi_kev.enrolment.grids import Grids

        grids, account = self._options.write_textgrids, self._account
        if grids:
            self._check_grids(Path(grids))
        self._observe(observer := self._for_boundaries() if grids else Personaliser(self._estimator))
        speakers = set(self._used.values())
        with contextlib.ExitStack() as stack:
            inside = bool(grids) and Path(grids).resolve().is_relative_to(out.resolve())
            place = Path(stack.enter_context(staged_folder(grids))) if grids and not inside else None
            stage = stack.enter_context(whole_folder(out))
            results = self._write_models(stage, out)
            if grids:
                place = place or stage / Path(grids).resolve().relative_to(out.resolve())
                Grids(self._speech, observer, self._source.front_end).write(self._observed, place)
            index = {
                re.sub(r"\s", lambda space: file_name(space[0]), name): one.folder for name, one in results.items()
            }
            write_pairs(stage / "spk2mdl", {name: str(folder / "final.mdl") for name, folder in index.items()})
            write_file(stage / FILE, account.in_full(speakers, self._used))
        for name, one in results.items():
            logger.info("%s: %.1f s, and a gain of %.3f in log-likelihood per frame", name, one.seconds, one.gain)
        account.show(speakers, self._used, out / FILE)
        return results


def enrol(model: Path, corpus: Path, out: Path, options: EnrolOptions) -> dict[str, Enrolled]:
    named = [Path(path) for path in (options.lang, options.lexicon, options.mfcc_config, options.space) if path]
    _check_output(out, [model, corpus, *filter(Path.exists, named)], options.overwrite)
    with protecting_inputs(), without_speaker_lines(), open_source(model, options.lang, options.mfcc_config) as source:
        return _Enrolment(source, corpus, options).run(out)


def train_space(
    model: Path, corpus: Path, options: CorpusOptions, method: str, settings: dict[str, Any]
) -> spaces.SpeakerSpace:
    """For the model that takes features without fMLLR."""
    build(spaces.trainable(method).Options, settings, method)
    account, used = Account(), dict[str, str]()
    with open_source(model, options.lang, options.mfcc_config) as source:
        speech = _speech(source, corpus, options, account)

        shelf: Shelf[list[Stats]] = Shelf(_HELD)
        for name, parts in _first_pass(speech, SpeakerData.parts, used):
            shelf[name] = add_parts(shelf.pop(name), parts) if name in shelf else parts
        if not used:
            raise account.nothing_usable(corpus)
        account.show(set(used.values()), used)

        def stored() -> Iterator[SpeakerData]:
            for name in list(shelf):
                (speaker := SpeakerData(speech.model, name)).add_parts(shelf.pop(name))
                yield speaker

        silence = speech.lexicon.phones.silences
        return spaces.train(
            speech.model, stored(), method=method, silence_phones=silence, num_threads=options.threads, **settings
        )
