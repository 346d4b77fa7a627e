"""A step's last stage: put its results where users look for them, and give the account.

Until here jobs write only into the work folder, so a step that fails leaves earlier results as they were.
"""

from __future__ import annotations

import json
from pathlib import Path

from kaldi_kev.adapt import suspects
from kaldi_kev.core import account
from kaldi_kev.core.account import Account
from kaldi_kev.kaldi.streams import read_lines, write_file
from kaldi_kev.steps import logs
from kaldi_kev.steps.folder import PUBLISHED, STAGES_DONE, StepFolder
from kaldi_kev.steps.jobs import read_suspects
from kaldi_kev.steps.step import STORE, Plan

# Scratch files that are large, and quick to make again.
_TIDIED = ("fsts.*", "sums_*", "cohort_*", "lat.*", "lat_*", "models.*", "transformed.*", "feats.*", f"{STORE}/*")


def _gather_account(plan: Plan, used: set[str]) -> Account:
    """Add to the plan's account what the jobs and Kaldi's programs found. Several rounds may have found the same."""
    step, whole = plan.step, plan.account
    names = dict.fromkeys(read_lines(step.work / "stages_run"))
    paths = [path for name in names for path in logs.job_logs(Path(step.dir, "log"), name)]
    lost = [key for key in plan.utt2spk if key not in used]
    logs.read_warnings(paths, lost, {*plan.utt2spk, *plan.utt2spk.values()}, whole)
    for path in sorted(step.work.glob("account.*")):
        whole.add(Account(**json.loads(path.read_bytes())))
    for lists in (whole.unadapted, whole.remarks):
        lists.update({cause: list(dict.fromkeys(own)) for cause, own in lists.items()})
    suspects.report(read_suspects(step.work), getattr(step, "keep_suspects", False), "--keep-suspects true", whole)
    return whole


def finish(work: Path) -> None:
    plan = Plan.load(work)
    step = plan.step
    used = plan.step.used(plan)
    (work / STAGES_DONE).write_text(f"{step.last_stage + 1}\n")
    whole = _gather_account(plan, used)
    if not used:
        raise whole.nothing_usable(step.data)
    speakers = {plan.utt2spk[key] for key in used}
    with StepFolder(step) as out:
        with out.stage() as stage:
            write_file(stage / "num_jobs", f"{len(plan.jobs_of_splits)}\n")
            write_file(stage / account.FILE, whole.in_full(speakers, used))
            step.write_results(plan, stage)
            out.publish(stage, stale=out.results())
        (work / STAGES_DONE).write_text(f"{step.kept_stages}\n")  # First, so that no stage counts without its files.
        for pattern in _TIDIED if plan.untranscribed else (*_TIDIED, "post_*"):  # Those of adapt.sh are its passes'.
            for path in work.glob(pattern):
                path.unlink()
        (work / PUBLISHED).touch()
        out.adopt_scratch()
    whole.show(speakers, used, out.path / account.FILE)
