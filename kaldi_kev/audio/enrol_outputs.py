"""The two forms of output that `enrol` has: a folder for each speaker, and a store of profiles."""

from __future__ import annotations

import logging
import re
import shutil
import urllib.parse
from collections.abc import Collection
from pathlib import Path

from kaldi_kev.adapt.files.models import INDEX, TRANSFORM_HINT, earlier_speaker_files, folder_name
from kaldi_kev.adapt.files.profiles import check_store, profile_path, read_profile, stored_speakers, write_profile
from kaldi_kev.adapt.profile import Profile
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.audio import saving
from kaldi_kev.audio.options import EnrolOptions
from kaldi_kev.audio.run import CorpusRun
from kaldi_kev.core.account import FILE
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.outputs import OutputFolder, file_name, make_folder, protecting_inputs
from kaldi_kev.kaldi.tables import pairs_as_text

logger = logging.getLogger(__name__)


def _model_in(folder: Path) -> Path | None:
    """Find what spk2mdl lists for a speaker's folder; None if it is no speaker's."""
    if (folder / "final.mdl").is_file():
        return folder / "final.mdl"
    if (folder / "acoustic/final.mdl").is_file():
        return folder
    return path if (path := folder / f"{folder.name}.zip").is_file() else None


class SpeakerFolders:
    """The output of `enrol` as a folder for each speaker, with their index."""

    def __init__(self, run: CorpusRun, out: OutputFolder, options: EnrolOptions, speakers: Collection[str]) -> None:
        self._run, self._out, self._options = run, out, options
        self._names = {self.entry(name): name for name in speakers}  # by their folders
        for name in (INDEX, *(f"{own}/final.mdl" for own in self._names)):
            out.check(name)
        found = ((own.name, _model_in(own)) for own in out.path.iterdir() if own.is_dir())
        self._models = {name: path for name, path in found if path}  # all that `out` has, by their folders
        new = len(self._names.keys() - self._models.keys())
        self._check_room(min(new + 1, len(self._names)))  # Models that exist are replaced one at a time.

    def entry(self, speaker: str) -> str:
        """Name what the speaker gets in the output folder."""
        return folder_name(speaker, FILE)

    def speakers(self) -> list[str]:
        """List the speakers whom the output folder has."""
        return list(map(self._speaker_in, sorted(self._models)))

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
                f"give another disk, {less}--output=profile or --pooled=true. For TextGrids alone, use kaldi-kev align"
            )

    def write(self, stage: Path, speaker: AdaptingSpeaker, _: Profile | None) -> None:
        """Write one speaker's folder into the stage."""
        model, own = self._run.model, stage / self.entry(speaker.name)
        make_folder(own)
        if self._options.output != "zip":
            files = saving.folder_files(model, speaker, self._run.corpus.raw_dim, transform=self._options.transform)
            saving.write_files(own, files)
        if model.mfa and self._options.output != "folder":
            saving.write_for_mfa(model, speaker, own, transform=True)

    def _speaker_in(self, folder: str) -> str:
        return self._names.get(folder) or urllib.parse.unquote(folder, errors="surrogateescape")

    def publish(self, stage: Path, own: str, _: str | None) -> None:
        """Put a speaker's folder in place, unless an interrupted run did, and list them in the index."""
        if (stage / own).exists():
            self._out.publish(stage, own, stale=earlier_speaker_files(self._out, own))
        self._models[own] = _model_in(self._out.path / own) or self._out.path / own
        keys = (re.sub(r"\s", lambda space: file_name(space[0]), self._speaker_in(own)) for own in self._models)
        self._out.write(INDEX, pairs_as_text(dict(zip(keys, map(str, self._models.values()), strict=True))))

    def hint(self, gaining: int) -> None:
        """Say what the form of the output costs the speakers who would gain from a transform."""
        model = self._run.model
        if gaining and not self._options.transform and self._options.output != "zip":
            logger.info(TRANSFORM_HINT, gaining, "--transform=true")
        if gaining and model.mfa and not saving.mfa_holds_transform(model) and self._options.output != "folder":
            logger.info("The zips hold adapted means alone: %s has no lda.mat to fold a transform into", model.path)


class ProfileStore:
    """The output of `enrol` as a profile for each speaker. It has the methods of `SpeakerFolders`."""

    def __init__(self, run: CorpusRun, out: OutputFolder, options: EnrolOptions, speakers: Collection[str]) -> None:
        self._run, self._out, self._adds = run, out, options.add
        run.open_profile = self._open
        for name in speakers:
            out.check(self.entry(name))
        with protecting_inputs():  # Only within this is a profile an input: what replaces it holds all that it does.
            faults = check_store(out.path, run.system, speakers if options.add else (), run.feature_kind)
        for name, error in faults.items():
            run.leave_out_speaker(name, error)

    def entry(self, speaker: str) -> str:
        return profile_path(self._out.path, speaker).name

    def speakers(self) -> list[str]:
        return list(stored_speakers(self._out.path))

    def _open(self, speaker: str) -> Profile:
        if not (self._adds and (path := self._out.path / self.entry(speaker)).exists()):
            return Profile(self._run.system, speaker)
        with protecting_inputs():
            return read_profile(path, self._run.system, speaker)

    def write(self, stage: Path, speaker: AdaptingSpeaker, profile: Profile | None) -> None:
        assert profile is not None
        write_profile(stage / self.entry(speaker.name), profile)

    def publish(self, stage: Path, own: str, loaded: str | None) -> None:
        if (stage / own).exists():
            self._out.publish(stage, own, loaded=loaded if self._adds else None)

    def hint(self, gaining: int) -> None:
        logger.info("kaldi-kev export makes a speaker's model from their profile")
