"""The two jobs: a model for each speaker of a corpus, and a space from its speakers."""

from __future__ import annotations

import contextlib
import functools
import logging
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kaldi_kev.adaptation import space as spaces
from kaldi_kev.adaptation.adapter import without_speaker_lines
from kaldi_kev.adaptation.speaker import SpeakerData, add_parts
from kaldi_kev.adaptation.writing import folder_name
from kaldi_kev.core.account import FILE, Account
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import build, option
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.stats import Stats
from kaldi_kev.corpus.options import ReadingOptions
from kaldi_kev.enrolment.pretrained import PretrainedModel
from kaldi_kev.enrolment.system import NO_SPACE, LoadedSystem
from kaldi_kev.kaldi.inputs import protecting_inputs
from kaldi_kev.kaldi.outputs import file_name, make_folder, staged_folder, whole_folder, write_file
from kaldi_kev.kaldi.texts import write_pairs
from kaldi_kev.procedure.folders import TRANSFORM_HINT
from kaldi_kev.procedure.settings import Settings, Task
from kaldi_kev.procedure.speaker import AdaptingSpeaker

if TYPE_CHECKING:  # These modules need the host extra, and --help does not; so they are imported where they are used.
    from kaldi_kev.enrolment.grids import Grids
    from kaldi_kev.enrolment.speech import PreparedCorpus

logger = logging.getLogger(__name__)

POOLED = "pooled"
_HELD = 1 << 22  # bytes of speakers' sums in memory


@dataclass(frozen=True, kw_only=True)
class CorpusOptions(ReadingOptions):
    """The flags of every command that reads recordings."""

    lang: str = option("", "A lang folder, for the pronunciations")
    lexicon: str = option("", "Or a dictionary: on each line a word, perhaps probabilities, and phones")
    dialect: str = option("", "Or the start of the name of a dictionary in an MFA model's folder")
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
    transform: bool = option(False, "Fold the speaker's feature transform into final.mat, for fewer errors")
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


def _prepared(
    model: Path, corpus: Path, options: CorpusOptions, space: str, settings: Settings, account: Account
) -> PreparedCorpus:
    from kaldi_kev.enrolment.speech import PreparedCorpus

    pretrained = PretrainedModel(model, options.lang, options.lexicon, options.mfcc_config, options.dialect)
    pretrained.require_pronunciations()
    return PreparedCorpus(LoadedSystem(pretrained, space, settings, options, account), corpus, options.threads, account)


class _Enrolment:
    """One run of `enrol`."""

    def __init__(self, model: Path, corpus: Path, out: Path, options: EnrolOptions) -> None:
        self._path, self._out, self._options, self._account = corpus, out, options, Account()
        self._corpus = _prepared(model, corpus, options, options.space, Settings.usual(Task.ENROL), self._account)
        self._used: dict[str, str] = {}  # each utterance's speaker

    def _write_model(self, stage: Path, speaker: AdaptingSpeaker) -> tuple[Enrolled, bool]:
        """With whether the speaker gains from a transform."""
        system, name = self._corpus.system, folder_name(speaker.name, FILE)
        make_folder(stage / name)
        for file, content in system.folder_files(speaker, self._options.transform, self._corpus.raw_dim).items():
            write_file(stage / name / file, content)
        if system.model.is_mfa:
            system.write_for_mfa(stage / name, speaker)
        seconds = speaker.estimate.frames * self._corpus.front_end.shift
        return Enrolled(self._out / name, seconds, speaker.estimate.gain), speaker.gains_from_transform

    def _each_speaker(self, conclude: Any, grids: Grids | None) -> Iterator[tuple[str, Any]]:
        from kaldi_kev.enrolment.passes import each_speaker

        for result in each_speaker(self._corpus, conclude, self._options.threads):
            self._account.add(result.account)
            self._used |= {self._corpus.segments[index].key: result.name for index in result.aligned}
            if grids:
                grids.add(result.aligned)
            yield result.name, result.conclusion
        if not self._used:
            raise self._account.nothing_usable(self._path)

    def _write_models(self, stage: Path, grids: Grids | None) -> dict[str, tuple[Enrolled, bool]]:
        if not self._options.pooled:
            return dict(self._each_speaker(functools.partial(self._write_model, stage), grids))
        system = self._corpus.system.adaptable
        everyone = AdaptingSpeaker(system, POOLED, system.settings.rounds - 1)
        everyone.learn(stats for _, stats in self._each_speaker(lambda speaker: speaker.stats, grids))
        return {POOLED: self._write_model(stage, everyone)}

    def _report(self, results: dict[str, Enrolled], gaining: int) -> None:
        for name, one in results.items():
            logger.info("%s: %.1f s, and a gain of %.3f in log-likelihood per frame", name, one.seconds, one.gain)
        model = self._corpus.system.model
        if gaining and not self._options.transform:
            logger.info(TRANSFORM_HINT, gaining, "--transform=true")
        if gaining and model.is_mfa and not model.zip_holds_transform:
            logger.info("The zips hold adapted means alone: %s has no lda.mat to fold a transform into", model.path)
        self._account.show(set(self._used.values()), self._used, self._out / FILE)

    def run(self) -> dict[str, Enrolled]:
        from kaldi_kev.enrolment.grids import Grids

        out, folder, account = self._out, self._options.write_textgrids, self._account
        if grids := Grids(self._corpus) if folder else None:
            grids.check(Path(folder), self._options.overwrite)
        with contextlib.ExitStack() as stack:
            inside = Path(folder).resolve().is_relative_to(out.resolve())
            place = Path(stack.enter_context(staged_folder(folder))) if grids and not inside else None
            stage = stack.enter_context(whole_folder(out))
            written = self._write_models(stage, grids)
            if grids:
                grids.write(place or stage / Path(folder).resolve().relative_to(out.resolve()))
            results, index = {name: one for name, (one, _) in written.items()}, {}
            for name, one in results.items():
                index[re.sub(r"\s", lambda space: file_name(space[0]), name)] = str(one.folder / "final.mdl")
                if not one.seconds:
                    account.leave_unadapted(name, "there is no usable speech to adapt on")
            write_pairs(stage / "spk2mdl", index)
            write_file(stage / FILE, account.in_full(set(self._used.values()), self._used))
        self._report(results, sum(gains for _, gains in written.values()))
        return results


def enrol(model: Path, corpus: Path, out: Path, options: EnrolOptions) -> dict[str, Enrolled]:
    named = [Path(path) for path in (options.lang, options.lexicon, options.mfcc_config, options.space) if path]
    _check_output(out, [model, corpus, *filter(Path.exists, named)], options.overwrite)
    with protecting_inputs(), without_speaker_lines():
        return _Enrolment(model, corpus, out, options).run()


def train_space(
    model: Path, corpus: Path, options: CorpusOptions, method: str, settings: dict[str, Any]
) -> spaces.SpeakerSpace:
    """For the model that takes features without fMLLR, from one pass with that model."""
    from kaldi_kev.enrolment.passes import label_piece

    build(spaces.trainable(method).Options, settings, method)
    account, used, shelf = Account(), dict[str, str](), Shelf[list[Stats]](_HELD)
    speech = _prepared(model, corpus, options, NO_SPACE, Settings(Task.ALIGN, 0, refine=False), account)
    si_model, work = (
        speech.system.adaptable.si_model,
        [(name, one) for name, own in speech.pieces.items() for one in own],
    )

    def observe(item: tuple[str, Sequence[int]], own: Account) -> tuple[list[int], list[Stats]]:
        speaker = AdaptingSpeaker(speech.system.adaptable, item[0])
        labelled, (aligned, said) = label_piece(speech, speaker, item[1], speech.transcribed)
        own.add(said)
        return list(aligned), labelled.parts()

    for (name, _), (members, parts) in zip(work, speech.map("aligning", observe, work), strict=True):
        used |= {speech.segments[index].key: name for index in members}
        shelf[name] = add_parts(shelf.pop(name), parts) if name in shelf else parts
    if not used:
        raise account.nothing_usable(corpus)
    account.show(set(used.values()), used)

    def stored() -> Iterator[SpeakerData]:
        for name in list(shelf):
            (speaker := SpeakerData(si_model, name)).add_parts(shelf.pop(name))
            yield speaker

    silence = speech.system.lexicon.phones.silences
    return spaces.train(
        si_model, stored(), method=method, silence_phones=silence, num_threads=options.threads, **settings
    )
