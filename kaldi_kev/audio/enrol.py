"""The work of `enrol`: writing a model or a profile for each speaker of a corpus."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_kev.adapt.files.models import folder_name
from kaldi_kev.adapt.files.profiles import profile_path
from kaldi_kev.adapt.profile import Profile
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.audio import table
from kaldi_kev.audio.corpus.earlier import EarlierGrids
from kaldi_kev.audio.ctm import check_ctm
from kaldi_kev.audio.enrol_outputs import ProfileStore, SpeakerFolders
from kaldi_kev.audio.grids import Grids
from kaldi_kev.audio.journal import Journal
from kaldi_kev.audio.options import EnrolOptions
from kaldi_kev.audio.run import NO_SPEECH, CorpusRun
from kaldi_kev.core.account import FILE
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import changed, report_unused, unused_in
from kaldi_kev.core.outputs import PREFIX, OutputFolder, checksum, claim, files_under, protecting_inputs

logger = logging.getLogger(__name__)

POOLED = "pooled"
_HIDDEN_GRIDS = f"{PREFIX}grids"  # what the CTM is made from, without --write-textgrids
_EARLIER = "Speakers who were enrolled by an earlier run, and stay as they were"

Written = dict[str, Any]  # of one speaker, fit for the journal: seconds, gain, gains_from_transform, loaded, files


@dataclass(frozen=True)
class Enrolled:
    """What `enrol` made for one speaker."""

    folder: Path
    """An experiment folder with the adapted model. For an MFA model it holds a zip too. Or else their profile."""
    seconds: float
    """Of the speech that was used, silence included; 0 if the model is the unadapted one."""
    gain: float
    """The rise in log-likelihood per frame."""


def _forget_deleted_speakers(out: OutputFolder) -> None:
    """Remove the hidden TextGrids that have words of a speaker whose profile or folder the user has deleted."""
    if not (out.path / _HIDDEN_GRIDS).is_dir() or (out.path / POOLED).is_dir():
        return

    def is_there(speaker: str) -> bool:
        return profile_path(out.path, speaker).exists() or (out.path / folder_name(speaker, FILE)).exists()

    with claim(out.path / _HIDDEN_GRIDS) as hidden:
        rows = table.earlier_rows(hidden)
        if gone := [name for name, own in rows.items() if not all(is_there(row.speaker) for row in own)]:
            EarlierGrids(hidden.path).forget(gone)
            for name in (table.FILE, *gone):
                hidden.remove(name)


class _Enrolment:
    """One run of `enrol`, which writes into `out`."""

    def __init__(self, model: Path, corpus: Path, out: OutputFolder, options: EnrolOptions, journal: Journal) -> None:
        self._out, self.options, self._journal = out, options, journal
        settings = Settings.usual(
            Task.ENROL, keeps_suspects=options.keep_suspects, fmllr_form=options.fmllr_update_type
        )
        grids = options.write_textgrids or (options.write_ctm and out.path / _HIDDEN_GRIDS)
        if not options.pooled:
            _forget_deleted_speakers(out)
        self._earlier = EarlierGrids(Path(grids)) if grids else None
        self._run = run = CorpusRun(
            model, corpus, options, options.space, settings, options.graph, self._earlier, options.method
        )
        if options.write_ctm:
            check_ctm(options.write_ctm, out.path / FILE, out.path / "spk2mdl")
        report_unused(changed(options), unused_in(options, self))
        self._speakers = {POOLED} if options.pooled else {one.speaker for one in run.found.segments}
        out.check(FILE)
        self._output = (ProfileStore if options.writes_profiles else SpeakerFolders)(run, out, options, self._speakers)

    @property
    def why_no_cohort(self) -> str:
        """Why the speakers of this run cannot start from what the others share; empty if they can."""
        if self.options.writes_profiles:
            return "a profile holds one speaker alone; give it to export"
        return "--pooled makes one model of them all" if self.options.pooled else self._run.system.why_no_cohort

    @property
    def why_no_graph(self) -> str:
        """Why the run has no use for a graph; empty if it has."""
        is_lexicon = self._run.model.lang == Path(self.options.graph)
        is_needed = is_lexicon or any(one.text is None for one in self._run.found.segments)
        return "" if is_needed else "every recording has a transcript"

    def _write(self, stage: Path, speaker: AdaptingSpeaker, profile: Profile | None = None) -> Written:
        """Write one speaker's output into the stage. A worker process may do it."""
        self._output.write(stage, speaker, profile)
        names = files_under(stage, self._output.entry(speaker.name))
        return {
            "seconds": speaker.estimate.frames * self._run.corpus.front_end.shift,
            "gain": speaker.estimate.gain,
            "gains_from_transform": speaker.gains_from_transform,
            "loaded": profile and profile.loaded,
            "files": {name: checksum(stage / name) for name in names},
        }

    def _stands(self, written: Written) -> bool:
        """Tell whether the files that an interrupted run wrote for a speaker are there, unchanged."""
        files = ((self._out.path / name, value) for name, value in written["files"].items())
        return all(path.is_file() and checksum(path) == value for path, value in files)

    def _each_speaker(self, stage: Path, grids: Grids | None) -> Iterator[tuple[str, Written]]:
        run, collect = self._run, grids.add if grids else None
        if self.options.cohort and not self.why_no_cohort:
            run.learn_cohort()
        if not self.options.pooled:
            yield from run.each_speaker(
                functools.partial(self._write, stage),
                collect,
                self._journal,
                self._stands,
            )
            return
        everyone = AdaptingSpeaker(run.system, POOLED, run.system.settings.rounds - 1)
        speakers = run.each_speaker(lambda speaker, _: speaker.stats, collect, self._journal, stands=None)
        yield POOLED, self._write(stage, everyone.learn(stats for _, stats in speakers))

    def _check_case(self, stage: Path) -> None:
        """Refuse speakers such as Ann and ann on a disk that takes them for one name, as a Mac's does."""
        (stage / "Case").mkdir()
        is_blind, seen = (stage / "case").exists(), dict[str, str]()
        (stage / "Case").rmdir()
        for own in sorted(map(self._output.entry, {*self._speakers, *self._output.speakers()})) if is_blind else ():
            if seen.setdefault(own.casefold(), own) != own:
                raise KevError(
                    f"{self._out.path / own}: another speaker has this name too, but for its case; rename one"
                )

    def run(self) -> dict[str, Enrolled]:
        out, options, account, results, gaining = self._out, self.options, self._run.account, {}, 0
        with out.stage() as stage, contextlib.ExitStack() as stack:
            self._check_case(stage)
            grids = None
            if earlier := self._earlier:
                folder = stack.enter_context(claim(earlier.path))
                overwrite = self._journal.may_replace or not options.write_textgrids
                grids = stack.enter_context(Grids(self._run, folder, earlier, options.write_ctm, overwrite=overwrite))
            for name, written in self._each_speaker(stage, grids):
                self._output.publish(stage, own := self._output.entry(name), written["loaded"])
                results[name] = Enrolled(out.path / own, written["seconds"], written["gain"])
                gaining += written["gains_from_transform"]
                if not written["seconds"]:
                    account.leave_unadapted(name, NO_SPEECH)
        entries = set(map(self._output.entry, self._speakers))
        for name in () if options.add else self._output.speakers():
            if self._output.entry(name) not in entries:
                account.remark(name, _EARLIER)
        self._run.write_account(out)
        self._journal.close()
        for name, one in results.items():
            logger.info("%s: %.1f s, and a gain of %.3f in log-likelihood per frame", name, one.seconds, one.gain)
        self._output.hint(gaining)
        self._run.show_account(out.path)
        return results


def enrol_corpus(model: Path, corpus: Path, path: Path, options: EnrolOptions) -> dict[str, Enrolled]:
    """Write a folder for each speaker into `path`."""
    named = [
        Path(name)
        for name in (options.lang, options.lexicon, options.mfcc_config, options.space, options.graph)
        if name
    ]
    for source in (model, corpus, *filter(Path.exists, named)):
        if source.resolve().is_relative_to(path.resolve()) and not path.is_file():
            raise KevError(f"{path}: it holds the input {source}; give a new folder")
    with protecting_inputs(), claim(path) as out:
        journal = Journal(out, f"enrol {corpus.resolve()}", may_replace=options.overwrite or options.add)
        if not (out.is_empty or journal.may_replace):
            adding = "--add=true to add to it, " if options.writes_profiles else ""
            raise KevError(f"{path}: it exists, and is not empty; give a new folder, {adding}or --overwrite=true")
        return _Enrolment(model, corpus, out, options, journal).run()
