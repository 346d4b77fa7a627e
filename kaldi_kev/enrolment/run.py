"""The three jobs on a corpus: TextGrids for its recordings, a model for each speaker, and a space from them all."""

from __future__ import annotations

import contextlib
import functools
import logging
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from kaldi_kev.adaptation import space as spaces
from kaldi_kev.adaptation.adapter import without_speaker_lines
from kaldi_kev.adaptation.speaker import SpeakerData, add_parts
from kaldi_kev.adaptation.writing import folder_name
from kaldi_kev.core.account import FILE, Account
from kaldi_kev.core.errors import BadUtteranceError, KevError, UsageError
from kaldi_kev.core.options import build
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.stats import Stats
from kaldi_kev.core.unused import changed, report_unused
from kaldi_kev.corpus.reading import read_corpus
from kaldi_kev.enrolment.options import AlignOptions, CorpusOptions, EnrolOptions
from kaldi_kev.enrolment.pretrained import PretrainedModel
from kaldi_kev.enrolment.system import NO_SPACE, LoadedSystem
from kaldi_kev.enrolment.table import FILE as TABLE
from kaldi_kev.enrolment.table import UtteranceCheck
from kaldi_kev.kaldi.inputs import protecting_inputs
from kaldi_kev.kaldi.outputs import file_name, make_folder, staged_folder, whole_folder, write_file
from kaldi_kev.kaldi.texts import write_pairs
from kaldi_kev.procedure import suspects
from kaldi_kev.procedure.folders import TRANSFORM_HINT
from kaldi_kev.procedure.settings import Settings, Task
from kaldi_kev.procedure.speaker import AdaptingSpeaker
from kaldi_kev.procedure.suspects import Fit

if TYPE_CHECKING:  # These modules need the host extra, and --help does not; so they are imported where they are used.
    from kaldi_kev.enrolment.grids import Grids
    from kaldi_kev.enrolment.speech import PreparedCorpus

R = TypeVar("R")
logger = logging.getLogger(__name__)

POOLED = "pooled"
_NO_SPEECH = "there is no usable speech to adapt on"
_HELD = 1 << 22  # bytes of speakers' sums in memory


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


class _Run:
    """One run over a corpus: its speech, and the account of what becomes of it."""

    def __init__(self, model: Path, corpus: Path, options: CorpusOptions, space: str, settings: Settings) -> None:
        self.account, self._threads, self._path = Account(), options.threads, corpus
        pretrained = PretrainedModel(model, options.lang, options.lexicon, options.mfcc_config, options.dialect)
        pretrained.require_pronunciations()
        self.system = LoadedSystem(pretrained, space, settings, options, self.account)
        self.account.word_list = self.system.lexicon.name
        self.found = read_corpus(corpus, pretrained.prefers_stored_features, self.system.lexicon, options, self.account)
        self._used: dict[str, str] = {}  # each utterance's speaker
        self._suspects: dict[str, float] = {}

    @functools.cached_property
    def corpus(self) -> PreparedCorpus:
        from kaldi_kev.enrolment.speech import PreparedCorpus

        return PreparedCorpus(self.system, self._path, self.found, self._threads, self.account)

    def grids(self, folder: Path, overwrite: bool) -> Grids:
        from kaldi_kev.enrolment.grids import Grids

        (grids := Grids(self.corpus)).check(folder, overwrite)
        return grids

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

    def each_speaker(self, conclude: Callable[[AdaptingSpeaker], R], grids: Grids | None) -> Iterator[tuple[str, R]]:
        from kaldi_kev.enrolment.passes import each_speaker

        for result in each_speaker(self.corpus, conclude, self._threads, compares=grids is not None):
            for index, (_, fit) in result.aligned.items():
                self.record(index, fit)
            for index, error in result.failed.items():
                self.record(index, error)
            if grids:
                grids.add(result)
            yield result.name, result.conclusion
        self.close()

    def write_account(self, folder: Path) -> None:
        write_file(folder / FILE, self.account.in_full(set(self._used.values()), self._used))

    def show_account(self, folder: Path | None = None) -> None:
        self.account.show(set(self._used.values()), self._used, folder and folder / FILE)


class _Enrolment:
    """One run of `enrol`."""

    def __init__(self, model: Path, corpus: Path, out: Path, options: EnrolOptions) -> None:
        self._out, self._options = out, options
        self._run = _Run(model, corpus, options, options.space, Settings.usual(Task.ENROL, options.keep_suspects))
        report_unused(changed(options), self._run.system.adaptable.method.unused())
        self._check_room(len({one.speaker for one in self._run.found.segments}))
        self._corpus = self._run.corpus

    def _model_path(self, folder: Path) -> Path:
        """What spk2mdl lists."""
        if self._options.output != "zip":
            return folder / "final.mdl"
        return folder if self._run.system.model.bundle else folder / f"{folder.name}.zip"

    def _check_room(self, speakers: int) -> None:
        model, output = self._run.system.model, self._options.output
        if output == "zip" and not model.is_mfa:
            raise UsageError(f"--output=zip: {model.path} is not an MFA model; leave the option out")
        each = model.size_on_disk(as_kaldi=output != "zip", as_mfa=model.is_mfa and output != "folder")
        needed = each if self._options.pooled else each * speakers
        free = shutil.disk_usage(next(filter(Path.exists, (self._out, *self._out.absolute().parents)))).free
        if needed > free:
            less = "--output=zip or --output=folder, " if model.is_mfa and output == "both" else ""
            raise KevError(
                f"{self._out}: the models need {needed / 1e6:.0f} MB, and its disk has {free / 1e6:.0f} MB free; "
                f"give another disk, {less}or --pooled=true. For TextGrids alone, use kaldi-kev align"
            )

    def _write_model(self, stage: Path, speaker: AdaptingSpeaker) -> tuple[Enrolled, bool]:
        """With whether the speaker gains from a transform."""
        system, name = self._corpus.system, folder_name(speaker.name, FILE)
        if (stage / name).exists():  # A Mac's disk takes Ann and ann for one name.
            raise KevError(f"{self._out / name}: another speaker has this name too, but for its case; rename one")
        make_folder(stage / name)
        if self._options.output != "zip":
            for file, content in system.folder_files(speaker, self._options.transform, self._corpus.raw_dim).items():
                write_file(stage / name / file, content)
        if system.model.is_mfa and self._options.output != "folder":
            system.write_for_mfa(stage / name, speaker)
        seconds = speaker.estimate.frames * self._corpus.front_end.shift
        return Enrolled(self._out / name, seconds, speaker.estimate.gain), speaker.gains_from_transform

    def _write_models(self, stage: Path, grids: Grids | None) -> dict[str, tuple[Enrolled, bool]]:
        if not self._options.pooled:
            return dict(self._run.each_speaker(functools.partial(self._write_model, stage), grids))
        system = self._corpus.system.adaptable
        everyone = AdaptingSpeaker(system, POOLED, system.settings.rounds - 1)
        everyone.learn(stats for _, stats in self._run.each_speaker(lambda speaker: speaker.stats, grids))
        return {POOLED: self._write_model(stage, everyone)}

    def _report(self, results: dict[str, Enrolled], gaining: int) -> None:
        for name, one in results.items():
            logger.info("%s: %.1f s, and a gain of %.3f in log-likelihood per frame", name, one.seconds, one.gain)
        model = self._corpus.system.model
        if gaining and not self._options.transform and self._options.output != "zip":
            logger.info(TRANSFORM_HINT, gaining, "--transform=true")
        if gaining and model.is_mfa and not model.zip_holds_transform and self._options.output != "folder":
            logger.info("The zips hold adapted means alone: %s has no lda.mat to fold a transform into", model.path)
        self._run.show_account(self._out)

    def run(self) -> dict[str, Enrolled]:
        out, folder, account = self._out, self._options.write_textgrids, self._run.account
        grids = self._run.grids(Path(folder), self._options.overwrite) if folder else None
        with contextlib.ExitStack() as stack:
            inside = Path(folder).resolve().is_relative_to(out.resolve())
            place = Path(stack.enter_context(staged_folder(folder))) if grids and not inside else None
            stage = stack.enter_context(whole_folder(out))
            written = self._write_models(stage, grids)
            if grids:
                grids.write(place or stage / Path(folder).resolve().relative_to(out.resolve()))
            results, index = {name: one for name, (one, _) in written.items()}, {}
            for name, one in results.items():
                index[re.sub(r"\s", lambda space: file_name(space[0]), name)] = str(self._model_path(one.folder))
                if not one.seconds:
                    account.leave_unadapted(name, _NO_SPEECH)
            write_pairs(stage / "spk2mdl", index)
            self._run.write_account(stage)
        self._report(results, sum(gains for _, gains in written.values()))
        return results


def enrol(model: Path, corpus: Path, out: Path, options: EnrolOptions) -> dict[str, Enrolled]:
    named = [Path(path) for path in (options.lang, options.lexicon, options.mfcc_config, options.space) if path]
    _check_output(out, [model, corpus, *filter(Path.exists, named)], options.overwrite)
    with protecting_inputs(), without_speaker_lines():
        return _Enrolment(model, corpus, out, options).run()


def align(model: Path, corpus: Path, folder: Path, options: AlignOptions) -> list[UtteranceCheck]:
    with protecting_inputs(), without_speaker_lines():
        run = _Run(model, corpus, options, options.space, Settings.usual(Task.ALIGN, options.keep_suspects))
        grids = run.grids(folder, options.overwrite)
        for name, is_adapted in run.each_speaker(lambda speaker: speaker.transform is not None, grids):
            if not is_adapted:
                run.account.leave_unadapted(name, _NO_SPEECH)
        with staged_folder(folder) as stage:
            grids.write(Path(stage))
            run.write_account(Path(stage))
    run.show_account(folder)
    logger.info("Wrote the TextGrids into %s; %s says which to check", folder, folder / TABLE)
    return grids.rows()


def train_space(
    model: Path, corpus: Path, options: CorpusOptions, method: str, settings: dict[str, Any]
) -> spaces.SpeakerSpace:
    """For the model that takes features without fMLLR, from one pass with that model."""
    from kaldi_kev.embedded.transcribed import align_piece

    build(spaces.trainable(method).Options, settings, method)
    run = _Run(model, corpus, options, NO_SPACE, Settings(Task.ALIGN, 0, False, keeps_suspects=options.keep_suspects))
    speech, shelf, phones = run.corpus, Shelf[list[Stats]](_HELD), run.system.lexicon.phones
    si_model, work = run.system.adaptable.si_model, [(name, one) for name, own in speech.pieces.items() for one in own]

    def observe(item: tuple[str, Sequence[int]], _: Account) -> tuple[dict[int, Fit | BadUtteranceError], list[Stats]]:
        speaker = AdaptingSpeaker(run.system.adaptable, item[0])
        labelled, results = align_piece(speaker, speech.transcribed, phones.pause, item[1])
        outcomes = {index: one if isinstance(one, BadUtteranceError) else one.fit for index, one in results.items()}
        return outcomes, labelled.parts()

    for (name, _), (outcomes, parts) in zip(work, speech.map("aligning", observe, work), strict=True):
        for index, outcome in outcomes.items():
            run.record(index, outcome)
        shelf[name] = add_parts(shelf.pop(name), parts) if name in shelf else parts
    run.close()
    run.show_account()

    def stored() -> Iterator[SpeakerData]:
        for name in list(shelf):
            (speaker := SpeakerData(si_model, name)).add_parts(shelf.pop(name))
            yield speaker

    silence = phones.silences
    return spaces.train(
        si_model, stored(), method=method, silence_phones=silence, num_threads=options.threads, **settings
    )
