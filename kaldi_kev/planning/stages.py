"""Where a step resumes. A stage that succeeds leaves a mark, so that no `--stage` can skip what is missing."""

from __future__ import annotations

import logging
from pathlib import Path

from kaldi_kev.planning.request import Request

logger = logging.getLogger(__name__)

PUBLISHED = "published"
_RESULTS = {
    "train": ("final.space", "final.alispace"),
    "train_edt": ("edt_info",),
    "adapt": ("models.scp",),
    "align": ("ali.1.gz",),
    "decode": ("lat.1.gz",),
}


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


def is_finished(request: Request, planned: bool) -> bool:
    """Whether every stage is skipped and the results are there. A folder of the first release has no plan."""
    there = any(Path(request.dir, name).exists() for name in _RESULTS[request.step])
    past = request.stage > max(stages(request).values())
    return past and there and (not planned or mark(request, PUBLISHED).exists())


def resume(request: Request) -> int:
    """The stage to start at: the one asked for, or an earlier one whose output is missing."""
    missing = [number for name, number in stages(request).items() if not mark(request, name).exists()]
    stage = min([request.stage, *missing])
    if stage < request.stage:
        logger.info("Starting at stage %d, not %d: its output is not there", stage, request.stage)
    return stage


def forget_from(request: Request, stage: int) -> None:
    kept = {name for name, number in stages(request).items() if number < stage}
    for path in mark(request, "").iterdir():
        if path.name not in kept:
            path.unlink()
