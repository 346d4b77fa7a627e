"""The work of `enrol`: writing a model or a profile for each speaker of a corpus."""

from __future__ import annotations

import contextlib
import logging
import re
import shutil
import urllib.parse
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_kev.adapt.files.models import INDEX, TRANSFORM_HINT, earlier_speaker_files, folder_name
from kaldi_kev.adapt.files.profiles import check_store, profile_path, read_profile, stored_speakers, write_profile
from kaldi_kev.adapt.profile import Profile
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.audio import saving, table
from kaldi_kev.audio.corpus.earlier import EarlierGrids
from kaldi_kev.audio.grids import Grids, check_ctm
from kaldi_kev.audio.journal import Journal
from kaldi_kev.audio.options import EnrolOptions
from kaldi_kev.audio.run import NO_SPEECH, CorpusRun
from kaldi_kev.core.account import FILE
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import changed, report_unused, unused_in
from kaldi_kev.core.outputs import OutputFolder, claim, file_name, files_under, protecting_inputs
from kaldi_kev.core.record import PREFIX, checksum
from kaldi_kev.kaldi.tables import pairs_as_text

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


class _Enrolment(CorpusRun, ABC):
    """One run of `enrol`, which writes each speaker into `stage` and publishes them in `out`.

    A subclass says in which form.
    """

    options: EnrolOptions

    def __init__(self, model: Path, corpus: Path, options: EnrolOptions, out: OutputFolder, stage: Path) -> None:
        self._out = out
        self._stage = stage
        settings = Settings.usual(
            Task.ENROL, keeps_suspects=options.keep_suspects, fmllr_form=options.fmllr_update_type
        )
        grids = options.write_textgrids or (options.write_ctm and out.path / _HIDDEN_GRIDS)
        if not options.pooled:
            _forget_deleted_speakers(out)
        self._earlier = EarlierGrids(Path(grids)) if grids else None
        super().__init__(model, corpus, options, settings, options.space, options.method, self._earlier, options.graph)
        if options.write_ctm:
            check_ctm(options.write_ctm, out.path / FILE, out.path / INDEX)
        report_unused(changed(options), unused_in(options, self))
        speakers = {POOLED} if options.pooled else {one.speaker for one in self.found.segments}
        self._names = {self._entry(name): name for name in speakers}  # this run's speakers, by their entries
        out.check(FILE)

    @abstractmethod
    def _entry(self, speaker: str) -> str:
        """Name what a speaker gets in the output folder."""

    @abstractmethod
    def _survey(self) -> list[str]:
        """Refuse an output folder that cannot take this run's speakers, and list those whom it has."""

    @abstractmethod
    def _write(self, path: Path, speaker: AdaptingSpeaker, profile: Profile) -> None:
        """Write a speaker's entry at a `path` in the stage."""

    @abstractmethod
    def _publish(self, entry: str, loaded: str) -> None:
        """Put an entry in place, unless an interrupted run did. `loaded` is that of the speaker's profile."""

    @abstractmethod
    def _hint(self, gaining: int) -> None:
        """Say what this form of output means for the speakers, of whom so many would gain from a transform."""

    @property
    def why_no_cohort(self) -> str:
        """Why the speakers of this run cannot start from what the others share; empty if they can."""
        if self.options.writes_profiles:
            return "a profile holds one speaker alone; give it to export"
        return "--pooled makes one model of them all" if self.options.pooled else self.system.why_no_cohort

    @property
    def why_no_graph(self) -> str:
        """Why the run has no use for a graph; empty if it has."""
        is_needed = self.model.lang == Path(self.options.graph) or any(one.text is None for one in self.found.segments)
        return "" if is_needed else "every recording has a transcript"

    def conclude(self, speaker: AdaptingSpeaker, profile: Profile) -> Any:
        return speaker.stats if self.options.pooled else self._staged(speaker, profile)

    def _staged(self, speaker: AdaptingSpeaker, profile: Profile) -> Written:
        """Write one speaker's output into the stage."""
        stage = self._stage
        entry = self._entry(speaker.name)
        self._write(stage / entry, speaker, profile)
        return {
            "seconds": speaker.estimate.frames * self.corpus.front_end.shift,
            "gain": speaker.estimate.gain,
            "gains_from_transform": speaker.gains_from_transform,
            "loaded": profile.loaded,
            "files": {name: checksum(stage / name) for name in files_under(stage, entry)},
        }

    def stands(self, conclusion: Written) -> bool:
        """Tell whether the files that an interrupted run wrote for a speaker are there, unchanged."""
        files = ((self._out.path / name, value) for name, value in conclusion["files"].items())
        return all(path.is_file() and checksum(path) == value for path, value in files)

    def _check_case(self, earlier: list[str]) -> None:
        """Refuse speakers such as Ann and ann on a disk that takes them for one name, as a Mac's does."""
        probe = self._stage / "Case"
        probe.mkdir()
        is_blind = (self._stage / "case").exists()
        probe.rmdir()
        if not is_blind:
            return
        seen: dict[str, str] = {}
        for own in sorted([*self._names, *map(self._entry, earlier)]):
            if seen.setdefault(own.casefold(), own) != own:
                raise KevError(
                    f"{self._out.path / own}: another speaker has this name too, but for its case; rename one"
                )

    def run(self, journal: Journal) -> dict[str, Enrolled]:
        out = self._out
        options = self.options
        earlier = self._survey()
        self._check_case(earlier)
        results = {}
        gaining = 0
        with contextlib.ExitStack() as stack:
            collect = None
            if self._earlier:
                folder = stack.enter_context(claim(self._earlier.path))
                overwrite = journal.may_replace or not options.write_textgrids
                grids = Grids(self, folder, self._earlier, options.write_ctm, overwrite=overwrite)
                collect = stack.enter_context(grids).add
            if options.cohort and not self.why_no_cohort:
                self.learn_cohort()
            adapted = self.each_speaker(journal, collect, resumes=not options.pooled)
            stack.callback(adapted.close)  # The workers must have stopped before the stage is removed.
            speakers: Iterable[tuple[str, Any]] = adapted
            if options.pooled:
                everyone = AdaptingSpeaker(self.system, POOLED, self.system.settings.rounds - 1)
                everyone = everyone.learn(stats for _, stats in speakers)
                speakers = [(POOLED, self._staged(everyone, Profile(self.system, POOLED)))]
            for name, written in speakers:
                entry = self._entry(name)
                self._publish(entry, written["loaded"])
                results[name] = Enrolled(out.path / entry, written["seconds"], written["gain"])
                gaining += written["gains_from_transform"]
                if not written["seconds"]:
                    self.account.leave_unadapted(name, NO_SPEECH)
        for name in earlier:
            if not options.add and self._entry(name) not in self._names:
                self.account.remark(name, _EARLIER)
        self.write_account(out)
        journal.close()
        for name, one in results.items():
            logger.info("%s: %.1f s, and a gain of %.3f in log-likelihood per frame", name, one.seconds, one.gain)
        self._hint(gaining)
        self.show_account(out.path)
        return results


def _model_in(folder: Path) -> Path | None:
    """Find what spk2mdl lists for a speaker's folder; None if it is no speaker's."""
    if (folder / "final.mdl").is_file():
        return folder / "final.mdl"
    if (folder / "acoustic/final.mdl").is_file():
        return folder
    path = folder / f"{folder.name}.zip"
    return path if path.is_file() else None


class _IntoFolders(_Enrolment):
    """An enrolment that writes a folder for each speaker, and their index."""

    def _entry(self, speaker: str) -> str:
        return folder_name(speaker, FILE)

    def _speaker_in(self, folder: str) -> str:
        return self._names.get(folder) or urllib.parse.unquote(folder, errors="surrogateescape")

    def _survey(self) -> list[str]:
        out = self._out
        model = self.model
        output = self.options.output
        for name in (INDEX, *(f"{own}/final.mdl" for own in self._names)):
            out.check(name)
        found = ((own.name, _model_in(own)) for own in out.path.iterdir() if own.is_dir())
        self._models = {name: path for name, path in found if path}  # all that `out` has, by their folders
        if output == "zip" and not model.mfa:
            raise UsageError(f"--output=zip: {model.path} is not an MFA model; leave the option out")
        # Models that exist are replaced one at a time.
        count = min(len(self._names.keys() - self._models.keys()) + 1, len(self._names))
        needed = count * saving.size_on_disk(model, as_kaldi=output != "zip", as_mfa=output != "folder")
        free = shutil.disk_usage(out.path).free
        if needed > free:
            less = "--output=zip or --output=folder, " if model.mfa and output == "both" else ""
            raise KevError(
                f"{out.path}: the models need {needed / 1e6:.0f} MB, and its disk has {free / 1e6:.0f} MB free; "
                f"give another disk, {less}--output=profile or --pooled=true. For TextGrids alone, use kaldi-kev align"
            )
        return list(map(self._speaker_in, sorted(self._models)))

    def _write(self, path: Path, speaker: AdaptingSpeaker, profile: Profile) -> None:
        options = self.options
        if options.output != "zip":
            saving.write_for_kaldi(self.model, speaker, path, self.corpus.raw_dim, transform=options.transform)
        if self.model.mfa and options.output != "folder":
            saving.write_for_mfa(self.model, speaker, path, transform=True)

    def _publish(self, entry: str, loaded: str) -> None:
        out = self._out
        if (self._stage / entry).exists():
            out.publish(self._stage, entry, stale=earlier_speaker_files(out, entry))
        self._models[entry] = _model_in(out.path / entry) or out.path / entry
        index = {
            re.sub(r"\s", lambda space: file_name(space[0]), self._speaker_in(own)): str(path)
            for own, path in self._models.items()
        }
        out.write(INDEX, pairs_as_text(index))

    def _hint(self, gaining: int) -> None:
        model = self.model
        options = self.options
        if gaining and not options.transform and options.output != "zip":
            logger.info(TRANSFORM_HINT, gaining, "--transform=true")
        if gaining and model.mfa and not saving.mfa_holds_transform(model) and options.output != "folder":
            logger.info("The zips hold adapted means alone: %s has no lda.mat to fold a transform into", model.path)


class _IntoProfiles(_Enrolment):
    """An enrolment that writes a profile for each speaker, or adds to the one that they have."""

    def _entry(self, speaker: str) -> str:
        return profile_path(self._out.path, speaker).name

    def _survey(self) -> list[str]:
        """Also go on without the speakers whose profiles cannot be added to."""
        store = self._out.path
        for entry in self._names:
            self._out.check(entry)
        with protecting_inputs():  # Only within this is a profile an input: what replaces it holds all that it does.
            faults = check_store(
                store, self.system, self._names.values() if self.options.add else (), self.feature_kind
            )
        segments = self.found.segments
        for one in segments:
            if one.speaker in faults:
                self.account.leave_out(one.key, str(faults[one.speaker]))
        segments[:] = [one for one in segments if one.speaker not in faults]
        return list(stored_speakers(store))

    def open_profile(self, name: str) -> Profile:
        path = profile_path(self._out.path, name)
        if not (self.options.add and path.exists()):
            return Profile(self.system, name)
        with protecting_inputs():
            return read_profile(path, self.system, name)

    def _write(self, path: Path, speaker: AdaptingSpeaker, profile: Profile) -> None:
        write_profile(path, profile)

    def _publish(self, entry: str, loaded: str) -> None:
        if (self._stage / entry).exists():
            self._out.publish(self._stage, entry, loaded=loaded if self.options.add else None)

    def _hint(self, gaining: int) -> None:
        logger.info("kaldi-kev export makes a speaker's model from their profile")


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
        with out.stage() as stage:
            kind = _IntoProfiles if options.writes_profiles else _IntoFolders
            return kind(model, corpus, options, out, stage).run(journal)
