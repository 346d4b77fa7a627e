"""The recipe steps' judgement, and their jobs' work. Private: it serves the scripts, and changes with them.

Usage: kaldi-kev step lock STEP-DIR DESCRIPTOR
   or: kaldi-kev step plan SCRATCH-DIR
   or: kaldi-kev step defaults STEP
   or: kaldi-kev step run [--max-jobs-run N] [JOB=1:N] LOG COMMAND ...
   or: kaldi-kev step accumulate|transforms|score|score_untranscribed|enrol|refine|profiles WORK-DIR JOB ROUND
   or: kaldi-kev step cohort WORK-DIR ROUND
   or: kaldi-kev step explain STEP-DIR STAGE-NAME
   or: kaldi-kev step finish|record WORK-DIR

plan reads SCRATCH-DIR/request, name=value words that each end in a zero byte, and writes
SCRATCH-DIR/variables for the script to source.
"""

# A step starts this program many times, so each action imports only what it needs.

import importlib
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from kaldi_kev.core.errors import KevError, UsageError

# The actions that are methods of a worker, with its module and class.
_WORKERS = {
    "accumulate": ("worker", "Worker"),
    **dict.fromkeys(("transforms", "refine"), ("aligning", "AligningWorker")),
    **dict.fromkeys(("score", "score_untranscribed"), ("scoring", "ScoringWorker")),
    "enrol": ("enrolling", "EnrollingWorker"),
}


def _plan(scratch: Path) -> None:
    from kaldi_kev.steps.before.planner import Planner
    from kaldi_kev.steps.before.request import Request

    request = Request.parse(os.fsdecode((scratch / "request").read_bytes()).split("\0")[:-1])
    lines = [
        f"{name}={shlex.quote(value) if isinstance(value, str) else f'({shlex.join(value)})'}\n"
        for name, value in Planner(request, scratch).run().items()
    ]
    (scratch / "variables").write_bytes(os.fsencode("".join(lines)))


def act(words: Sequence[str]) -> None:
    """Do what the words after `kaldi-kev step` ask for."""
    match words:
        case ["lock", folder, descriptor] if descriptor.isdecimal():
            from kaldi_kev.core.outputs import lock

            lock(int(descriptor), folder)
        case ["plan", scratch]:
            _plan(Path(scratch))
        case ["defaults", step]:
            from kaldi_kev.steps.before.request import Request

            print(*(f"{name}={value}" for name, value in Request.parse([f"step={step}"]).defaults().items()), sep=";")
        case ["run", *rest]:
            from kaldi_kev.steps.during.job_runner import run_jobs

            run_jobs(rest)
        case [action, work, job, round] if action in _WORKERS and job.isdecimal() and round.isdecimal():
            module, name = _WORKERS[action]
            kind = getattr(importlib.import_module(f"kaldi_kev.steps.during.{module}"), name)
            with kind(Path(work), int(job), int(round)) as worker:
                getattr(worker, action)()
        case ["profiles", work, job, round] if job.isdecimal() and round.isdecimal():
            from kaldi_kev.steps.during.profiles import ProfileWriter

            with ProfileWriter(Path(work), int(job), int(round)) as writer:
                writer.write()
        case ["cohort", work, round] if round.isdecimal():
            from kaldi_kev.steps.during.cohort import learn_cohort

            learn_cohort(Path(work), int(round))
        case ["explain", folder, stage]:
            from kaldi_kev.steps.after.logs import explain

            raise KevError(f"{explain(Path(folder, 'log'), stage)}; fix that, and resume with --stage")
        case ["finish", work]:
            from kaldi_kev.steps.after.finish import finish

            finish(Path(work))
        case ["record", work]:
            from kaldi_kev.steps.before.output_folder import StepFolder
            from kaldi_kev.steps.before.plan import Plan

            StepFolder(Plan.load(Path(work)).request).end()
        case ["--help" | "-h"]:
            print(__doc__, file=sys.stderr)
        case _:
            raise UsageError(f"{shlex.join(words)}: not an action with its arguments; see 'kaldi-kev step --help'")
