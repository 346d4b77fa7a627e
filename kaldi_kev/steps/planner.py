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

from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import flag
from kaldi_kev.core.outputs import make_folder
from kaldi_kev.core.record import checksum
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
_SCRIPTS = ("feats.scp", "cmvn.scp")  # the tables of a data folder that point into archives


def _named_in(value: object) -> list[Path]:
    """List the files that are named inside an option's value, as in `--space=FILE`."""
    paths = (Path(word.partition("=")[2]) for word in str(value).split())
    return list(filter(os.path.isfile, paths))


def _write_job(
    folder: Path, units: Sequence[tuple[str, list[str]]], survey: Survey, tables: dict[str, dict[str, str]]
) -> None:
    """Write a job's part of the data, as the small tables that Kaldi's programs and our own read."""
    make_folder(folder)
    keys = []
    speakers: dict[str, list[str]] = {}
    for name, own in units:
        keys += own
        speakers.setdefault(name, []).extend(own)
    write_file(folder / "spk2utt", "".join(f"{name} {' '.join(own)}\n" for name, own in speakers.items()))
    for name, table in tables.items():
        listed = dict.fromkeys(map(survey.data.utt2spk.__getitem__, keys)) if name == "cmvn.scp" else keys
        write_file(folder / name, "".join(f"{key} {table[key]}\n" for key in listed if key in table))
    with TableWriter(f"ark:{folder / 'trans.ark'}") as archive:
        for name in dict.fromkeys(survey.transform_of[key] for key in keys if survey.transforms):
            archive.write(name, Writer.matrix, survey.transforms[name])


def _check(step: Step) -> None:
    for name in _FOLDERS:
        other = getattr(step, name, "")
        if os.path.exists(other) and os.path.exists(step.dir) and os.path.samefile(step.dir, other):
            raise KevError(f"{step.dir}: it is also an input; give a new folder")
    step.lang_folder.check_phones(step.folder)
    _ = step.lang_folder.silence_phones, step.folder.pipeline, step.folder.si_model  # Reading checks them.
    report_unused_files(step.folder.path)
    step.check()


def _input_files(step: Step, plan: Plan) -> dict[str, list[Path]]:
    system = step.folder
    lang = step.lang_folder.path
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
    for name, paths in step.inputs().items():
        groups.setdefault(name, []).extend(paths)
    return {name: list(filter(os.path.isfile, paths)) for name, paths in groups.items()}


def _survey(step: Step, folder: StepFolder) -> Survey:
    """Go through the inputs, and note all that the results depend on. The survey's plan has no jobs yet."""
    data = step.data_folder
    options = dataclasses.asdict(step)
    plan = Plan(step)
    survey = Survey(plan)
    survey.check_features(step.folder)
    step.survey(survey)
    files = _input_files(step, plan)
    tables = (archives(data.attribute(name)) for name in _SCRIPTS)
    folder.spare(itertools.chain(*files.values(), *map(_named_in, options.values()), *tables, data.path.glob("*")))
    contents: dict[str, object] = {
        **{name: [(path.suffix, checksum(path)) for path in paths] for name, paths in files.items()},
        "the step": step.name,
        "the features or their CMVN": (survey.checksum, survey.frames),
        "the speakers": data.utt2spk,
        "the transcripts": (survey.transcripts, plan.unlearnt),
        "the fMLLR transforms": [(name, zlib.crc32(one.tobytes())) for name, one in survey.transforms.items()],
    }
    plan.inputs = {name: f"{zlib.crc32(ascii(value).encode()):08x}" for name, value in contents.items()}
    for name, value in options.items():
        if name not in (*_NEUTRAL, *_FOLDERS, *_MODELS):  # So any new option is taken to change the results.
            plan.options[name] = " ".join([str(value), *map(checksum, _named_in(value))])
    plan.transformed = bool(survey.transforms)
    return survey


def _share_out(step: Step, survey: Survey) -> None:
    """Give the survey's plan its jobs, grouped as Kaldi's, and write their lists."""
    plan, data, frames = survey.plan, survey.data, survey.frames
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
    tables |= {name: data.attribute(name) for name in _SCRIPTS}
    jobs_of: dict[str, list[int]] = {}
    job = 0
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


def _differing(new: dict[str, str], old: dict[str, str]) -> list[str]:
    return [name for name in new if new[name] != old.get(name)]


def _resumed_stage(step: Step, changed: Iterable[str]) -> int:
    """Choose the stage to start at: the one asked for, or the first that is missing or used `changed` options."""
    done = 0
    with contextlib.suppress(OSError, ValueError):
        done = int((step.work / STAGES_DONE).read_text())
    causes = {done: "its output is not there"} if done <= step.last_stage else {}
    for name in changed:
        what = "an option of the method" if name == "method_opts" else flag(name)
        causes[step.first_stage_with(name)] = f"{what} changed"
    start = min([step.stage, *causes])
    if step.needs_transforms(start):
        start -= 1
        causes[start] = "the next one needs its transforms"
    if start < step.stage:
        logger.info("Starting at stage %d, not %d: %s", start, step.stage, causes[start])
    return start


def _start(step: Step, folder: StepFolder) -> tuple[Plan, int] | None:
    """Make the work folder ready, and return the plan and the first stage to run; None if all is done."""
    earlier = None  # the plan of the run that --stage continues, if this version can continue it
    if step.stage > 0:
        with contextlib.suppress(KevError, OSError):
            earlier = Plan.load(step.work)
    skips_all = step.stage > step.last_stage and any(Path(step.dir).glob(step.result))
    if skips_all and not earlier:
        logger.warning("%s has no record of what its results were made from, so that is not checked", step.dir)
        return None
    _check(step)
    survey = _survey(step, folder)
    plan = survey.plan
    stage = 0
    if earlier:
        if changed := _differing(plan.inputs, earlier.inputs):  # This is more often a slip than a wish.
            raise KevError(
                f"{step.dir}: its earlier stages ran on other data: {', and '.join(changed)} changed since; "
                "resume with the same inputs, or start again from --stage 0"
            )
        changed = _differing(plan.options, earlier.options)
        if skips_all and not changed and (step.work / PUBLISHED).exists():
            return None
    # The tables in a work folder name it, so those of a moved or copied one would lead back to where it was.
    if earlier and Path(earlier.step.plain_dir).resolve() == Path(step.dir).resolve() and folder.keep_scratch():
        stage = _resumed_stage(step, changed)
    elif step.stage > 0:
        logger.info("Starting at stage 0, not %d: %s has nothing whole to resume from", step.stage, step.dir)
    if earlier and stage > 0:
        if earlier.step.nj != step.nj:
            logger.info("Keeping the %d jobs of the earlier stages", len(earlier.jobs))
        plan = dataclasses.replace(earlier, step=step, options=plan.options, profiles=plan.profiles)
    else:
        folder.clear_scratch()
        _share_out(step, survey)
    folder.begin()
    (step.work / PUBLISHED).unlink(missing_ok=True)
    (step.work / STAGES_DONE).write_text(f"{stage}\n")
    plan.save()
    folder.adopt_scratch()
    return plan, stage


def plan_step(step: Step, scratch: Path) -> Variables:
    """Check a step's inputs, share its data among jobs, and return the variables for its script.

    The folder `scratch` takes links. It has a plain name, and lasts as long as the step.
    """
    numbers = itertools.count(1)

    def plain(path: Path | str) -> str:
        """Give a path a name that run.pl and Kaldi's specifiers leave alone: its own, or that of a link to it."""
        if re.fullmatch(r"[A-Za-z0-9_./+][A-Za-z0-9_./+-]*", str(path)) and "JOB" not in str(path):
            return str(path)
        link = scratch / f"input{next(numbers)}"
        link.unlink(missing_ok=True)
        link.symlink_to(Path(path).resolve())
        return str(link)

    names = {"data": plain(step.data), "lang": plain(step.lang), **step.defaults()}
    with StepFolder(step) as folder:
        folder.recover()
        start = _start(step, folder)
    if start is None:
        logger.info("%s is finished, and --stage %d leaves it as it is", step.dir, step.stage)
        return {**names, "stage": "finished"}
    plan, stage = start
    own = f"{step.plain_dir}/split/JOB"
    feats = step.folder.pipeline.command(own, plain(step.folder.path / "final.mat"))
    last = ["|", "transform-feats", f"--utt2spk=ark:{own}/utt2trans", f"ark:{own}/trans.ark", "ark:-", "ark:-"]
    return {
        **names,
        **{name: plain(value) if isinstance(value, Path) else value for name, value in step.variables(plan).items()},
        "plain_feats": feats,
        "feats": feats + last if plan.transformed else feats,
        "stage": stage,
        "nj": len(plan.jobs),
        "model": plain(step.folder.si_path),
    }
