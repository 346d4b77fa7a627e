"""A step's last stage: put its results where users look for them, and give the account.

Until here jobs write only into the work folder, so a step that fails leaves earlier results as they were.
"""

from __future__ import annotations

import contextlib
import gzip
import logging
import os
import shutil
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from kaldi_kev.adapt import suspects
from kaldi_kev.adapt.files.models import INDEX, TRANSFORM_HINT, folder_name, set_up_files, speaker_files
from kaldi_kev.adapt.files.profiles import stored_speakers
from kaldi_kev.adapt.speaker_model import SpeakerModel
from kaldi_kev.core import account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import NothingDoneError
from kaldi_kev.core.outputs import make_folder
from kaldi_kev.kaldi.folders.experiment import MODELS, TREE_FILES, read_transforms
from kaldi_kev.kaldi.models import read_gmm
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.streams import fields, open_output, read_lines, write_file
from kaldi_kev.kaldi.tables import Lookup, TableWriter, read_pairs, read_table, write_pairs
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps.after import logs
from kaldi_kev.steps.before import stages
from kaldi_kev.steps.before.output_folder import StepFolder
from kaldi_kev.steps.before.plan import Plan
from kaldi_kev.steps.before.request import STORE
from kaldi_kev.steps.during.enrolled import read_transformed
from kaldi_kev.steps.during.findings import read_scores, read_unadapted

logger = logging.getLogger(__name__)

_EMPTY_GZIP = gzip.compress(b"", mtime=0)


class Finisher:
    """Publishes one step's results."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._request, self._account = plan, plan.request, plan.account
        self._work, self._folder, self._system = plan.request.work, Path(plan.request.dir), plan.request.folder()
        self._utt2spk = {key: name for path in self._each("{}/utt2spk") for key, name in read_pairs(path).items()}

    def _each(self, pattern: str, jobs: Iterable[int] | None = None) -> list[Path]:
        paths = (self._work / pattern.format(job) for job in (self._plan.jobs if jobs is None else jobs))
        return list(filter(Path.exists, paths))

    def _file_by_job(self, stage: Path, pattern: str, name: str) -> None:
        """Join our jobs' archives into those that Kaldi's split of the data would give."""
        for number, jobs in enumerate(self._plan.jobs_of_splits, 1):
            with open_output(stage / name.format(number)) as output:
                output.write(_EMPTY_GZIP if name.endswith(".gz") and not jobs else b"")
                for path in self._each(pattern, jobs):
                    with path.open("rb") as source:
                        shutil.copyfileobj(source, output, 1 << 22)

    def _copy_set_up(self, stage: Path, *names: str) -> None:
        for name, content in set_up_files(self._system, Path(self._request.lang), *names).items():
            write_file(stage / name, content)

    def _job_transforms(self, job: int) -> dict[str, Array]:
        """Compose a job's transforms towards final.mdl: any of --transform-dir, and then ours."""
        ours = read_transforms(self._each("trans.{}", [job]))
        if not (self._plan.transformed and ours):
            return ours
        given, composed = read_transforms(self._each("{}/trans.ark", [job])), {}
        for key, name in read_pairs(self._work / str(job) / "utt2trans").items():
            own = key if self._request.per_utt else self._utt2spk[key]
            first = np.eye(ours[own].shape[1])
            first[: len(given[name]), : given[name].shape[1]] = given[name]
            composed[own if name == self._utt2spk[key] else key] = (ours[own] @ first).astype(np.float32)
        return composed

    def _transforms(self, stage: Path) -> None:
        """Write trans.JOB. A speaker who is shared among our jobs has the same transform in each."""
        for number, jobs in enumerate(self._plan.jobs_of_splits, 1):
            found = {key: one for job in jobs for key, one in self._job_transforms(job).items()}
            write_file(stage / f"trans.{number}", b"")
            with TableWriter(f"ark:{stage}/trans.{number}") as table:
                for key, matrix in found.items():
                    table.write(key, Writer.matrix, matrix)

    def _aligned(self, pattern: str) -> set[str]:
        return {key for path in self._each(pattern) for key, _ in read_table(f"ark:{path}", read_alignment)}

    def _used(self) -> set[str]:
        request = self._request
        if request.step == "decode":
            return {fields(line, 1)[0] for path in self._each("words.{}") for line in read_lines(path)}
        if request.step == "align_lats":
            return {key for path in self._work.glob("lat_*.scp") for key in read_pairs(path)}
        if request.aligns:
            decoded = self._work / f"post_{request.settings.rounds}.scp"
            return self._aligned("ali.{}.gz").union(read_pairs(decoded) if self._plan.untranscribed else ())
        return set(self._utt2spk)

    def _decode(self, stage: Path) -> None:
        request = self._request
        labelled = self._work / "post_1.scp"
        if request.si_dir and labelled.exists() and not read_pairs(labelled).keys() & self._utt2spk.keys():
            raise NothingDoneError(
                f"{request.si_dir}: no usable utterance in common with {request.data}; give a decode of that"
            )
        self._file_by_job(stage, "lat.{}.gz", "lat.{}.gz")
        self._transforms(stage)

    def _align(self, stage: Path) -> None:
        self._copy_set_up(stage, *MODELS, *TREE_FILES)
        if self._request.step == "align_lats":
            self._file_by_job(stage, "lat.{}.gz", "lat.{}.gz")
        if self._request.step == "align" or self._request.generate_ali_from_lats:
            self._file_by_job(stage, "ali.{}.gz", "ali.{}.gz")
        self._file_by_job(stage, "fsts.{}.gz", "fsts.{}.gz")
        self._transforms(stage)

    def _write_speaker_folders(self, stage: Path) -> None:
        request, index = self._request, {}
        for job in self._plan.jobs:
            scripts = [self._work / f"{table}.{job}.scp" for table in ("models", "transformed")]
            with contextlib.ExitStack() as stack:
                has_folded = request.transform and scripts[1].exists()
                folded = has_folded and stack.enter_context(Lookup(f"scp:{scripts[1]}", read_transformed))
                for name, gmm in read_table(f"scp:{scripts[0]}", read_gmm) if scripts[0].exists() else ():
                    entry = folded.take(name) if folded else None
                    model = SpeakerModel(entry.gmm, entry.transform) if entry else SpeakerModel(gmm)
                    make_folder(stage / (own := Path("speakers", folder_name(name))))
                    lang, raw_dim = Path(request.lang), self._plan.raw_dim
                    for file, content in speaker_files(
                        self._system, lang, model, raw_dim, request.transform_dir
                    ).items():
                        write_file(stage / own / file, content)
                    index[name] = str(self._folder / own / "final.mdl")
        write_pairs(stage / "speakers" / INDEX, index)
        gaining = [name for path in self._each("gaining.{}") for name in read_lines(path)]
        if gaining and not (request.transform or request.transform_dir):
            logger.info(TRANSFORM_HINT, len(gaining), "--transform true")

    def _adapt(self, stage: Path) -> None:
        self._file_by_job(stage, "ali.{}.gz", "ali.{}.gz")
        write_file(stage / "base.mdl", self._system.si_path.read_bytes())
        if self._plan.transformed:
            write_file(stage / "transform_dir", f"{self._request.transform_dir}\n")
        for table in ("models", "transformed"):
            index: dict[str, str] = {}
            for job in self._plan.jobs:
                if (script := self._work / f"{table}.{job}.scp").exists():
                    archive = f"{table}.{job}.ark"
                    own = {
                        key: f"{self._folder / archive}:{at.rpartition(':')[2]}"
                        for key, at in read_pairs(script).items()
                    }
                    _link(self._work / archive, stage / archive)
                    write_pairs(stage / script.name, own)
                    index |= own
            if index:
                write_pairs(stage / f"{table}.scp", index)
        for path in (*self._each("weights.{}"), *self._each("transforms.{}")):
            _link(path, stage / path.name)
        if self._request.whole_models or self._request.transform:
            self._write_speaker_folders(stage)

    def _train(self, stage: Path) -> None:
        self._copy_set_up(stage, *MODELS, *TREE_FILES)
        for name in self._plan.spaces:
            _link(self._work / name, stage / name)
            for path in self._each(f"{name.removeprefix('final.')}.{{}}.stats"):
                _link(path, stage / path.name)

    def _train_edt(self, stage: Path) -> None:
        self._copy_set_up(stage)
        for path in (self._work / "edt").glob("[!.]*"):
            _link(path, stage / path.name)

    def _publish(self, out: StepFolder, account_text: str) -> None:
        step = self._request.step
        results = {
            "train": self._train,
            "train_edt": self._train_edt,
            "adapt": self._adapt,
            "align": self._align,
            "align_lats": self._align,
            "decode": self._decode,
        }
        with out.stage() as stage:
            write_file(stage / "num_jobs", f"{len(self._plan.jobs_of_splits)}\n")
            write_file(stage / account.FILE, account_text)
            results[step](stage)
            if self._request.keeps_profiles:
                make_folder(stage / STORE)
                for path in stored_speakers(self._work / STORE).values():
                    _link(path, stage / STORE / path.name)
            out.publish(stage, stale=out.results())

    def _tidy(self) -> None:
        """Remove what is large and quick to make again, and its marks, so that a resumption makes it."""
        files = ["sums_*", "cohort_*", "lat.*", "lat_*", "models.*", "transformed.*", "feats.*", f"{STORE}/*"]
        if not self._request.aligns:  # Those of adapt.sh belong to its passes, and stay as the alignments do.
            files.append("post_*")
        stages_of_them = (
            *("posteriors", "estimate_transforms", "last_pass", "last_posteriors", "generate_lattices"),
            *("enrol", "write_profiles", "copy_features"),
        )
        for pattern in (*(f"done/{function}_*" for function in stages_of_them), *files):  # No mark outlives its files.
            for path in self._work.glob(pattern):
                path.unlink()
        stages.mark(self._request, stages.PUBLISHED).touch()

    def run(self) -> None:
        used, folder = self._used(), self._folder
        names = dict.fromkeys(read_lines(self._work / "stages_run"))
        paths = [path for name in names for path in logs.job_logs(folder / "log", name)]
        lost = [key for key in self._utt2spk if key not in used]
        logs.read_warnings(paths, lost, {*self._utt2spk, *self._utt2spk.values()}, self._account)
        for name, cause in read_unadapted(self._work).items():
            self._account.leave_unadapted(name, cause)
        suspects.report(read_scores(self._work), self._request.keep_suspects, "--keep-suspects true", self._account)
        if not used:
            raise self._account.nothing_usable(self._request.data)
        speakers = {self._utt2spk[key] for key in used}
        with StepFolder(self._request) as out:
            self._publish(out, self._account.in_full(speakers, used))
            self._tidy()
            out.adopt_scratch()
        self._account.show(speakers, used, folder / account.FILE)


def finish(work: Path) -> None:
    Finisher(Plan.load(work)).run()


def _link(source: Path, target: Path) -> None:
    """Copy a job's file, by a hard link where possible: jobs replace their files, and never change them."""
    with contextlib.suppress(OSError):
        return os.link(source, target)
    shutil.copyfile(source, target)
