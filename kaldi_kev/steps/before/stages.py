"""A step's stages in their order, and where a step resumes.

A stage that succeeds leaves a mark in the work folder, so that no `--stage` can skip what is missing.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from kaldi_kev.adapt.settings import Task
from kaldi_kev.core.options import flag
from kaldi_kev.steps.before.request import Request

logger = logging.getLogger(__name__)

PUBLISHED = "published"  # the mark of a step that has ended well
_RESULTS = {
    "train": ("final.space", "final.alispace"),
    "train_edt": ("edt_info",),
    "adapt": ("models.scp",),
    "align": ("ali.1.gz",),
    "align_lats": ("lat.1.gz",),
    "decode": ("lat.1.gz",),
}
# Options that leave the early stages as they are, with the first function that they change in each step that has
# them. Any other changes all.
_LATE_OPTIONS = {
    **dict.fromkeys(("method", "method_opts"), ("learn",)),
    **dict.fromkeys(("whole_models", "transform"), ("enrol",)),
    **dict.fromkeys(("max_active", "final_beam", "decode_extra_opts"), ("last_pass", "generate_lattices")),
    "cohort": ("enrol", "posteriors", "last_pass"),
    "refine": ("refine_boundaries",),
    "profiles": ("enrol", "last_pass"),
    "generate_ali_from_lats": ("best_paths",),
}


class Stage(NamedTuple):
    """One call of a function of the step's script."""

    number: int  # as --stage counts; several calls may share one
    function: str
    round: int = 0  # its argument

    @property
    def mark(self) -> str:
        return f"{self.function}_{self.round}"


def _decoding(request: Request) -> Iterator[Stage]:
    schedule = request.settings.schedule()
    for number, action in enumerate(schedule):
        if not action.is_pass:
            yield Stage(number, "posteriors", action.number)
        elif action == schedule[-1]:
            yield Stage(number, "last_pass", action.number)
            if request.keeps_profiles:
                yield from (Stage(number, name, action.number + 1) for name in ("last_posteriors", "write_profiles"))
        elif action.number or not request.si_dir:
            yield Stage(number, "label_pass", action.number)


def _aligning(request: Request) -> Iterator[Stage]:
    """Yield the stages of a step that aligns. Its files name an alignment after the round that learns from it."""
    schedule = request.settings.schedule()
    yield Stage(0, "compile_graphs")
    for number, action in enumerate(schedule, start=1 if request.task is Task.ALIGN else 0):
        if action == schedule[-1] and request.step == "align_lats":
            yield from (Stage(number, "generate_lattices", action.number + 1), Stage(number + 1, "best_paths"))
        elif action.is_pass:
            yield Stage(number, "align", action.number + 1)
        elif action != schedule[-1]:
            yield Stage(number, "estimate_transforms", action.number)
        else:
            yield from (Stage(number, "refine_boundaries", action.number), Stage(number, "enrol", action.number))
            if request.keeps_profiles:
                yield Stage(number, "write_profiles", action.number)
    if request.step == "align":
        yield Stage(len(schedule) + 1, "refine_boundaries", schedule[-1].number + 1)


def stages(request: Request) -> list[Stage]:
    """List all the stages of a step. Those of a step that adapts follow from `Settings.schedule`."""
    if request.adapts:
        return list(_aligning(request) if request.aligns else _decoding(request))
    functions = ("index_alignments", "accumulate", "learn") if request.step == "train" else ("copy_features", "learn")
    return [Stage(number, function) for number, function in enumerate(functions)]


def mark(request: Request, name: str) -> Path:
    """Give the path of a mark."""
    return request.work / "done" / name


def skips_all(request: Request) -> bool:
    """Tell whether --stage is past the last stage, and there are results."""
    has_results = any(Path(request.dir, name).exists() for name in _RESULTS[request.step])
    return has_results and request.stage > stages(request)[-1].number


def resume(request: Request, changed: Iterable[str]) -> int:
    """Choose the stage to start at: the one asked for, or the first that is missing or used `changed` options."""
    every = stages(request)
    causes = {one.number: "its output is not there" for one in every if not mark(request, one.mark).exists()}
    for option in changed:
        first = next((one.number for one in every if one.function in _LATE_OPTIONS.get(option, ())), 0)
        causes[first] = f"{'an option of the method' if option == 'method_opts' else flag(option)} changed"
    start = min([request.stage, *causes])
    # All rounds write their transforms to one file, so a later round may have replaced those that an alignment needs.
    if any(one.number == start and one.function in ("align", "generate_lattices") and one.round > 1 for one in every):
        start -= 1
        causes[start] = "the next one needs its transforms"
    if start < request.stage:
        logger.info("Starting at stage %d, not %d: %s", start, request.stage, causes[start])
    return start


def forget_from(request: Request, start: int) -> None:
    """Remove the marks of the stages that are about to be run."""
    kept = {one.mark for one in stages(request) if one.number < start}
    mark(request, "").mkdir(exist_ok=True)
    for path in mark(request, "").iterdir():
        if path.name not in kept:
            path.unlink()
