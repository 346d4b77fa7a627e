"""Everything that a step decides before its first job. Nothing is written until all of it has been checked."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import logging
import os
import re
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from kaldi_kev.core.account import Account
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import flag
from kaldi_kev.core.outputs import checksum, make_folder
from kaldi_kev.kaldi.folders.experiment import SET_UP, report_unused_files
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.kaldi.tables import TableWriter, by_speaker
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps import splitting
from kaldi_kev.steps.enrolled import archives
from kaldi_kev.steps.folder import PUBLISHED, STAGES_DONE, StepFolder
from kaldi_kev.steps.step import Plan, Step, Variables
from kaldi_kev.steps.survey import Survey

logger = logging.getLogger(__name__)

# Options that change no result, and those that only name an input, whose content is compared instead.
_NEUTRAL = ("dir", "plain_dir", "nj", "stage", "num_threads")
_FOLDERS = ("data", "src_dir", "lang", "graph", "transform_dir", "models_dir", "si_dir")
_MODELS = ("model", "final_model", "iter", "alignment_model")


def _named_in(value: object) -> list[Path]:
    """List the files that are named inside an option's value, as in `--space=FILE`."""
    paths = (Path(word.partition("=")[2]) for word in str(value).split())
    return list(filter(os.path.isfile, paths))


def _write_job(
    folder: Path, units: Sequence[tuple[str, list[str]]], survey: Survey, tables: dict[str, dict[str, str]]
) -> None:
    """Write a job's part of the data, as the small tables that Kaldi's programs and our own read."""
    make_folder(folder)
    keys, speakers = [key for _, own in units for key in own], dict[str, list[str]]()
    for name, own in units:
        speakers.setdefault(name, []).extend(own)
    write_file(folder / "spk2utt", "".join(f"{name} {' '.join(own)}\n" for name, own in speakers.items()))
    for name, table in tables.items():
        listed = dict.fromkeys(map(survey.data.utt2spk.__getitem__, keys)) if name == "cmvn.scp" else keys
        write_file(folder / name, "".join(f"{key} {table[key]}\n" for key in listed if key in table))
    with TableWriter(f"ark:{folder / 'trans.ark'}") as archive:
        for name in dict.fromkeys(survey.transform_of[key] for key in keys if survey.transforms):
            archive.write(name, Writer.matrix, survey.transforms[name])


class Planner:
    """Checks a step's inputs, shares its data among jobs, and works out its script's variables."""

    def __init__(self, step: Step, scratch: Path) -> None:
        """Plan `step`, with the folder `scratch` for links. That has a plain name, and lasts as long as the step."""
        self._step, self._scratch, self._links = step, scratch, 0
        self._options = dataclasses.asdict(step)

    def _plain(self, path: Path | str) -> str:
        """Give a path a name that run.pl and Kaldi's specifiers leave alone: its own, or that of a link to it."""
        if re.fullmatch(r"[A-Za-z0-9_./+][A-Za-z0-9_./+-]*", str(path)) and "JOB" not in str(path):
            return str(path)
        self._links += 1
        link = self._scratch / f"input{self._links}"
        link.unlink(missing_ok=True)
        link.symlink_to(Path(path).resolve())
        return str(link)

    def _check(self) -> None:
        step = self._step
        for name in _FOLDERS:
            other = self._options.get(name)
            if other and os.path.exists(other) and os.path.exists(step.dir) and os.path.samefile(step.dir, other):
                raise KevError(f"{step.dir}: it is also an input; give a new folder")
        step.lang_folder.check_phones(step.folder)
        _ = step.lang_folder.silence_phones, step.folder.pipeline, step.folder.si_model  # Reading checks them.
        report_unused_files(step.folder.path)
        step.check()

    def _input_files(self, plan: Plan) -> dict[str, list[Path]]:
        system, lang = self._step.folder, self._step.lang_folder.path
        groups = {
            "the model": [system.si_path, system.final_path, system.path / "tree"],
            "the set-up of the features": [system.path / name for name in SET_UP],
            "the graph or lang folder": [
                lang / "words.txt",
                lang / "L.fst",
                lang / "oov.int",
                *sorted(lang.glob("phones/*")),
            ],
            "the enrolled models": list(map(Path, plan.profiles.values())),
        }
        for name, paths in self._step.inputs().items():
            groups[name] = groups.get(name, []) + paths
        return {name: list(filter(os.path.isfile, paths)) for name, paths in groups.items()}

    def _survey(self, folder: StepFolder) -> tuple[Plan, Survey]:
        """Go through the inputs, and note all that the results depend on. The plan has no jobs yet."""
        step, data = self._step, self._step.data_folder
        plan, survey = Plan(step), Survey(data, Account())
        survey.check_features(step.folder)
        step.survey(survey, plan)
        files = self._input_files(plan)
        named = map(_named_in, self._options.values())
        tables = (archives(data.attribute(name)) for name in ("feats.scp", "cmvn.scp"))
        folder.spare(itertools.chain(*files.values(), *named, *tables, data.path.glob("*")))
        contents: dict[str, object] = {
            **{name: [(path.suffix, checksum(path)) for path in paths] for name, paths in files.items()},
            "the step": step.name,
            "the features or their CMVN": (survey.checksum, survey.frames),
            "the speakers": data.utt2spk,
            "the transcripts": (survey.transcripts, survey.unlearnt),
            "the fMLLR transforms": [(name, zlib.crc32(one.tobytes())) for name, one in survey.transforms.items()],
        }
        plan.inputs = {name: f"{zlib.crc32(ascii(value).encode()):08x}" for name, value in contents.items()}
        for name, value in self._options.items():
            if name not in (*_NEUTRAL, *_FOLDERS, *_MODELS):  # So any new option is taken to change the results.
                plan.options[name] = " ".join([str(value), *map(checksum, _named_in(value))])
        plan.account, plan.unlearnt, plan.untranscribed = survey.account, survey.unlearnt, survey.untranscribed
        plan.raw_dim, plan.transformed = survey.raw_dim, bool(survey.transforms)
        return plan, survey

    def _share_out(self, plan: Plan, survey: Survey) -> None:
        """Give the plan its jobs, grouped as Kaldi's, and write their lists."""
        step, data, frames = self._step, survey.data, survey.frames
        speakers = by_speaker(frames, data.utt2spk)
        groups = [
            [
                unit
                for name in sorted(speakers.keys() & names, key=encode)
                for unit in step.units(name, {key: frames[key] for key in speakers[name]}, plan)
            ]
            for names in splitting.as_kaldi_splits(data.utt2spk, step.nj)
        ]
        sizes = [[sum(map(frames.__getitem__, keys)) for _, keys in group] for group in groups]
        text = {key: " ".join(map(str, numbers)) for key, numbers in survey.transcripts.items()}
        tables = {"utt2spk": data.utt2spk, "text.int": text, "utt2trans": survey.transform_of}
        tables |= {name: data.attribute(name) for name in ("feats.scp", "cmvn.scp")}
        jobs_of, job = dict[str, list[int]](), 0
        for group in splitting.subdivide(groups, sizes, step.nj):
            plan.jobs_of_splits.append([])
            for units in group:
                job += 1
                plan.jobs_of_splits[-1].append(job)
                _write_job(step.work / str(job), units, survey, tables)
                for name in dict(units):
                    jobs_of.setdefault(name, []).append(job)
        plan.jobs_of_shared = {name: jobs for name, jobs in jobs_of.items() if len(jobs) > 1}
        if job < step.nj:
            logger.info("Using %d jobs, not %d: the speech cannot be shared among more", job, step.nj)
        step.prepare_jobs()

    def _earlier(self) -> Plan | None:
        """Load the plan of the run that --stage continues; None if there is none that this version can continue."""
        with contextlib.suppress(KevError, OSError):
            return Plan.load(self._step.work) if self._step.stage > 0 else None
        return None

    def _changed_options(self, earlier: Plan, plan: Plan) -> list[str]:
        """Compare two runs. Changed inputs are refused, since they are more often a slip than a wish."""
        if changed := [name for name in plan.inputs if plan.inputs[name] != earlier.inputs.get(name)]:
            raise KevError(
                f"{self._step.dir}: its earlier stages ran on other data: {', and '.join(changed)} changed since; "
                "resume with the same inputs, or start again from --stage 0"
            )
        return [name for name in plan.options if plan.options[name] != earlier.options.get(name)]

    def _resumed_stage(self, changed: Iterable[str]) -> int:
        """Choose the stage to start at: the one asked for, or the first that is missing or used `changed` options."""
        step, done = self._step, 0
        with contextlib.suppress(OSError, ValueError):
            done = int((step.work / STAGES_DONE).read_text())
        causes = {done: "its output is not there"} if done <= step.last_stage else {}
        for name in changed:
            what = "an option of the method" if name == "method_opts" else flag(name)
            causes[step.late_options().get(name, 0)] = f"{what} changed"
        start = min([step.stage, *causes])
        if step.needs_transforms(start):
            start -= 1
            causes[start] = "the next one needs its transforms"
        if start < step.stage:
            logger.info("Starting at stage %d, not %d: %s", start, step.stage, causes[start])
        return start

    def _start(self, folder: StepFolder) -> tuple[Plan, int] | None:
        """Make the work folder ready, and return the plan and the first stage to run; None if all is done."""
        step, earlier, stage = self._step, self._earlier(), 0
        skips_all = step.stage > step.last_stage and any(Path(step.dir).glob(step.result))
        if skips_all and not earlier:
            logger.warning("%s has no record of what its results were made from, so that is not checked", step.dir)
            return None
        self._check()
        plan, survey = self._survey(folder)
        changed = self._changed_options(earlier, plan) if earlier else []
        if skips_all and not changed and (step.work / PUBLISHED).exists():
            return None
        # The tables in a work folder name it, so those of a moved or copied one would lead back to where it was.
        if earlier and Path(earlier.step.plain_dir).resolve() == Path(step.dir).resolve() and folder.keep_scratch():
            stage = self._resumed_stage(changed)
        elif step.stage > 0:
            logger.info("Starting at stage 0, not %d: %s has nothing whole to resume from", step.stage, step.dir)
        if earlier and stage > 0:
            if earlier.step.nj != step.nj:
                logger.info("Keeping the %d jobs of the earlier stages", len(earlier.jobs))
            plan = dataclasses.replace(earlier, step=step, options=plan.options, profiles=plan.profiles)
        else:
            folder.clear_scratch()
            self._share_out(plan, survey)
        folder.begin()
        (step.work / PUBLISHED).unlink(missing_ok=True)
        (step.work / STAGES_DONE).write_text(f"{stage}\n")
        plan.save()
        folder.adopt_scratch()
        return plan, stage

    def run(self) -> Variables:
        """Plan the step, and return the variables for its script."""
        step = self._step
        names = {"data": self._plain(step.data), "lang": self._plain(step.lang), **step.defaults()}
        with StepFolder(step) as folder:
            folder.recover()
            start = self._start(folder)
        if start is None:
            logger.info("%s is finished, and --stage %d leaves it as it is", step.dir, step.stage)
            return {**names, "stage": "finished"}
        (plan, stage), own = start, f"{step.plain_dir}/split/JOB"
        plain = step.folder.pipeline.command(own, self._plain(step.folder.path / "final.mat"))
        last = ["|", "transform-feats", f"--utt2spk=ark:{own}/utt2trans", f"ark:{own}/trans.ark", "ark:-", "ark:-"]
        return {
            **names,
            **step.variables(plan, self._plain),
            "plain_feats": plain,
            "feats": plain + last if plan.transformed else plain,
            "stage": stage,
            "nj": len(plan.jobs),
            "model": self._plain(step.folder.si_path),
        }
