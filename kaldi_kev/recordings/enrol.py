"""The work of `enrol`: writing a model for each speaker of a corpus."""

from __future__ import annotations

import contextlib
import functools
import logging
import re
import shutil
import urllib.parse
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_kev.adapt.estimator import without_speaker_lines
from kaldi_kev.adapt.files.model_tables import INDEX, folder_name
from kaldi_kev.adapt.files.speaker_folder import TRANSFORM_HINT, earlier_speaker_files
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.core.account import FILE
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.output_file import file_name, make_folder
from kaldi_kev.core.output_folder import OutputFolder, claim, files_under
from kaldi_kev.core.protection import protecting_inputs
from kaldi_kev.core.record import checksum
from kaldi_kev.core.unused import changed, report_unused
from kaldi_kev.kaldi.texts import pairs_as_text
from kaldi_kev.recordings import saving
from kaldi_kev.recordings.grids import Grids
from kaldi_kev.recordings.journal import Journal
from kaldi_kev.recordings.options import EnrolOptions
from kaldi_kev.recordings.run import NO_SPEECH, CorpusRun

logger = logging.getLogger(__name__)

POOLED = "pooled"
_EARLIER = "Speakers who were enrolled by an earlier run, and stay as they were"

Written = dict[str, Any]  # of one speaker, fit for the journal: seconds, gain, gains_from_transform, and files


@dataclass(frozen=True)
class Enrolled:
    """What `enrol` made for one speaker."""

    folder: Path
    """An experiment folder with the adapted model. For an MFA model it holds a zip too."""
    seconds: float
    """Of the speech that was used, silence included; 0 if the model is the unadapted one."""
    gain: float
    """The rise in log-likelihood per frame."""


def _model_in(folder: Path) -> Path | None:
    """Find what spk2mdl lists for a speaker's folder; None if it is no speaker's."""
    if (folder / "final.mdl").is_file():
        return folder / "final.mdl"
    if (folder / "acoustic/final.mdl").is_file():
        return folder
    return path if (path := folder / f"{folder.name}.zip").is_file() else None


class _Enrolment:
    """One run of `enrol`, which writes into `out`."""

    def __init__(self, model: Path, corpus: Path, out: OutputFolder, options: EnrolOptions, journal: Journal) -> None:
        self._out, self._options, self._journal = out, options, journal
        settings = Settings.usual(Task.ENROL, keeps_suspects=options.keep_suspects)
        self._run = CorpusRun(model, corpus, options, options.space, settings)
        report_unused(changed(options), self._run.system.method.unused())
        speakers = {POOLED} if options.pooled else {one.speaker for one in self._run.found.segments}
        self._names = {folder_name(name, FILE): name for name in speakers}  # by their folders
        for name in (INDEX, FILE, *(f"{own}/final.mdl" for own in self._names)):
            out.check(name)
        found = ((own.name, _model_in(own)) for own in out.path.iterdir() if own.is_dir())
        self._models = {name: path for name, path in found if path}  # all that `out` has, by their folders
        new = len(self._names.keys() - self._models.keys())
        self._check_room(min(new + 1, len(self._names)))  # Models that exist are replaced one at a time.

    def _check_room(self, speakers: int) -> None:
        model, output = self._run.model, self._options.output
        if output == "zip" and not model.mfa:
            raise UsageError(f"--output=zip: {model.path} is not an MFA model; leave the option out")
        needed = speakers * saving.size_on_disk(model, as_kaldi=output != "zip", as_mfa=output != "folder")
        free = shutil.disk_usage(self._out.path).free
        if needed > free:
            less = "--output=zip or --output=folder, " if model.mfa and output == "both" else ""
            raise KevError(
                f"{self._out.path}: the models need {needed / 1e6:.0f} MB, and its disk has {free / 1e6:.0f} MB free; "
                f"give another disk, {less}or --pooled=true. For TextGrids alone, use kaldi-kev align"
            )

    def _write_model(self, stage: Path, speaker: AdaptingSpeaker) -> Written:
        """Write one speaker's folder into the stage. A worker process may do it."""
        model, corpus, own = self._run.model, self._run.corpus, folder_name(speaker.name, FILE)
        make_folder(stage / own)
        if self._options.output != "zip":
            files = saving.folder_files(model, speaker, corpus.raw_dim, transform=self._options.transform)
            saving.write_files(stage / own, files)
        if model.mfa and self._options.output != "folder":
            saving.write_for_mfa(model, speaker, stage / own, transform=True)
        return {
            "seconds": speaker.estimate.frames * corpus.front_end.shift,
            "gain": speaker.estimate.gain,
            "gains_from_transform": speaker.gains_from_transform,
            "files": {name: checksum(stage / name) for name in files_under(stage, own)},
        }

    def _stands(self, written: Written) -> bool:
        """Tell whether the files that an interrupted run wrote for a speaker are there, unchanged."""
        files = ((self._out.path / name, value) for name, value in written["files"].items())
        return all(path.is_file() and checksum(path) == value for path, value in files)

    def _each_model(self, stage: Path, grids: Grids | None) -> Iterator[tuple[str, Written]]:
        run, write = self._run, functools.partial(self._write_model, stage)
        collect = grids.add if grids else None
        if not self._options.pooled:
            yield from run.each_speaker(write, collect, self._journal, self._stands)
            return
        everyone = AdaptingSpeaker(run.system, POOLED, run.system.settings.rounds - 1)
        speakers = run.each_speaker(lambda speaker: speaker.stats, collect, self._journal, stands=None)
        everyone.learn(stats for _, stats in speakers)
        yield POOLED, write(everyone)

    def _check_case(self, stage: Path) -> None:
        """Refuse speakers such as Ann and ann on a disk that takes them for one name, as a Mac's does."""
        (stage / "Case").mkdir()
        is_blind, seen = (stage / "case").exists(), dict[str, str]()
        (stage / "Case").rmdir()
        for own in sorted({*self._names, *self._models}) if is_blind else ():
            if seen.setdefault(own.casefold(), own) != own:
                raise KevError(
                    f"{self._out.path / own}: another speaker has this name too, but for its case; rename one"
                )

    def _speaker_in(self, folder: str) -> str:
        return self._names.get(folder) or urllib.parse.unquote(folder, errors="surrogateescape")

    def _publish(self, stage: Path, own: str) -> None:
        """Put a speaker's folder in place, unless an interrupted run did, and list them in the index."""
        if (stage / own).exists():
            self._out.publish(stage, own, stale=earlier_speaker_files(self._out, own))
        self._models[own] = _model_in(self._out.path / own) or self._out.path / own
        keys = (re.sub(r"\s", lambda space: file_name(space[0]), self._speaker_in(own)) for own in self._models)
        self._out.write(INDEX, pairs_as_text(dict(zip(keys, map(str, self._models.values()), strict=True))))

    def _report(self, results: dict[str, Enrolled], gaining: int) -> None:
        for name, one in results.items():
            logger.info("%s: %.1f s, and a gain of %.3f in log-likelihood per frame", name, one.seconds, one.gain)
        model = self._run.model
        if gaining and not self._options.transform and self._options.output != "zip":
            logger.info(TRANSFORM_HINT, gaining, "--transform=true")
        if gaining and model.mfa and not saving.mfa_holds_transform(model) and self._options.output != "folder":
            logger.info("The zips hold adapted means alone: %s has no lda.mat to fold a transform into", model.path)
        self._run.show_account(self._out.path)

    def run(self) -> dict[str, Enrolled]:
        out, account, results, gaining = self._out, self._run.account, {}, 0
        with out.stage() as stage, contextlib.ExitStack() as stack:
            self._check_case(stage)
            grids = None
            if self._options.write_textgrids:
                folder, overwrite = stack.enter_context(claim(self._options.write_textgrids)), self._options.overwrite
                grids = stack.enter_context(Grids(self._run, folder, overwrite=overwrite or self._journal.is_resumed))
            for name, written in self._each_model(stage, grids):
                self._publish(stage, own := folder_name(name, FILE))
                results[name] = Enrolled(out.path / own, written["seconds"], written["gain"])
                gaining += written["gains_from_transform"]
                if not written["seconds"]:
                    account.leave_unadapted(name, NO_SPEECH)
        for own in sorted(self._models.keys() - self._names.keys()):
            account.remark(self._speaker_in(own), _EARLIER)
        self._run.write_account(out)
        self._journal.close()
        self._report(results, gaining)
        return results


def enrol_corpus(model: Path, corpus: Path, path: Path, options: EnrolOptions) -> dict[str, Enrolled]:
    """Write a folder for each speaker into `path`."""
    named = [Path(name) for name in (options.lang, options.lexicon, options.mfcc_config, options.space) if name]
    for source in (model, corpus, *filter(Path.exists, named)):
        if source.resolve().is_relative_to(path.resolve()) and not path.is_file():
            raise KevError(f"{path}: it holds the input {source}; give a new folder")
    with protecting_inputs(), without_speaker_lines(), claim(path) as out:
        journal = Journal(path, f"enrol {corpus.resolve()}")
        if not (out.is_empty or options.overwrite or journal.is_resumed):
            raise KevError(f"{path}: it exists, and is not empty; give a new folder, or --overwrite=true")
        return _Enrolment(model, corpus, out, options, journal).run()
