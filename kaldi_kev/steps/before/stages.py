"""Where a step resumes. A stage that succeeds leaves a mark, so that no `--stage` can skip what is missing."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from pathlib import Path

from kaldi_kev.core.output_file import make_folder
from kaldi_kev.kaldi.options import flag
from kaldi_kev.steps.before.request import Request

logger = logging.getLogger(__name__)

PUBLISHED = "published"
_RESULTS = {
    "train": ("final.space", "final.alispace"),
    "train_edt": ("edt_info",),
    "adapt": ("models.scp",),
    "align": ("ali.1.gz",),
    "decode": ("lat.1.gz",),
}
# Options that leave the early stages as they are, with the mark of the first that they change. Only steps that train
# have the mark "learn", and only those that adapt have the others.
_LATE_OPTIONS = {
    **dict.fromkeys(("method", "method_opts"), "learn"),
    **dict.fromkeys(("whole_models", "transform", "max_active", "decode_extra_opts"), "last"),
    "refine": "refine",
}
_FLAGS = {"method_opts": "the options of the method"}


def stages(request: Request) -> dict[str, int]:
    """Each mark, in order, with the number of the stage that leaves it. The scripts use the same names."""
    if request.step == "train":
        return {"index": 0, "accumulate": 1, "learn": 2}
    if request.step == "train_edt":
        return {"features": 0, "learn": 1}
    last = request.settings.rounds
    rounds = range(1, last + 1)
    if request.step == "adapt":
        pairs = [pair for n in rounds for pair in ((f"align_{n}", 2 * n - 2), (f"labels_{n}", 2 * n - 1))]
        return dict([("graphs", 0), *pairs, ("refine", 2 * last - 1), ("last", 2 * last - 1)])
    if request.step == "align":
        pairs = [pair for n in rounds for pair in ((f"labels_{n}", 2 * n), (f"align_{n + 1}", 2 * n + 1))]
        return dict([("graphs", 0), ("align_1", 1), *pairs, ("refine", 2 * last + 2)])
    pairs = [pair for n in rounds for pair in ((f"decode_{n - 1}", 2 * n - 2), (f"labels_{n}", 2 * n - 1))]
    return dict([*(pairs[1:] if request.si_dir else pairs), ("last", 2 * last)])


def mark(request: Request, name: str) -> Path:
    return request.work / "done" / name


def skips_all(request: Request) -> bool:
    """Whether --stage is past the last stage, and there are results."""
    there = any(Path(request.dir, name).exists() for name in _RESULTS[request.step])
    return there and request.stage > max(stages(request).values())


def _first_affected(request: Request, option: str) -> int:
    """The first stage whose output depends on an option."""
    return stages(request).get(_LATE_OPTIONS.get(option, ""), 0)


def resume(request: Request, changed: Iterable[str]) -> int:
    """The stage to start at: the one asked for, or the first whose output is missing or used `changed` options."""
    numbers = stages(request)
    causes = {number: "its output is not there" for name, number in numbers.items() if not mark(request, name).exists()}
    causes |= {_first_affected(request, name): f"{_FLAGS.get(name, flag(name))} changed" for name in changed}
    stage = min([request.stage, *causes])
    # All rounds write their transforms to one file, so a later round may have replaced those that an alignment needs.
    if any(name.startswith("align_") and name != "align_1" and numbers[name] == stage for name in numbers):
        causes[stage := stage - 1] = "the next one needs its transforms"
    if stage < request.stage:
        logger.info("Starting at stage %d, not %d: %s", stage, request.stage, causes[stage])
    return stage


def forget_from(request: Request, stage: int) -> None:
    kept = {name for name, number in stages(request).items() if number < stage}
    make_folder(mark(request, ""))
    for path in mark(request, "").iterdir():
        if path.name not in kept:
            path.unlink()
