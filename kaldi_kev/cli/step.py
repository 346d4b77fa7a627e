"""The recipe steps' judgement, and their jobs' work. Private: it serves the scripts, and changes with them.

Usage: kaldi-kev step lock STEP-DIR DESCRIPTOR
   or: kaldi-kev step plan SCRATCH-DIR
   or: kaldi-kev step defaults STEP
   or: kaldi-kev step run [--max-jobs-run N] [JOB=1:N] LOG COMMAND ...
   or: kaldi-kev step accumulate|cohort|transforms|score|score_untranscribed|enrol|refine|profiles WORK-DIR JOB ROUND
   or: kaldi-kev step explain STEP-DIR STAGE-NAME
   or: kaldi-kev step finish|record WORK-DIR

plan reads SCRATCH-DIR/request, name=value words that each end in a zero byte, and writes
SCRATCH-DIR/variables for the script to source.
"""

# A step starts this program many times, so each action imports only what it needs.

import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from kaldi_kev.core.errors import KevError, UsageError


def _text(value: object) -> str:
    """Write a value as the scripts have it."""
    if isinstance(value, float):
        return f"{value:g}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _plan(scratch: Path) -> None:
    from kaldi_kev.steps.planner import plan_step
    from kaldi_kev.steps.step import Step

    step, lines = Step.parse(os.fsdecode((scratch / "request").read_bytes()).split("\0")[:-1]), []
    for name, value in plan_step(step, scratch).items():
        text = f"({shlex.join(map(_text, value))})" if isinstance(value, list) else shlex.quote(_text(value))
        lines.append(f"{name}={text}\n")
    (scratch / "variables").write_bytes(os.fsencode("".join(lines)))


def act(words: Sequence[str]) -> None:
    """Do what the words after `kaldi-kev step` ask for."""
    match words:
        case ["lock", folder, descriptor] if descriptor.isdecimal():
            from kaldi_kev.core.record import lock

            lock(int(descriptor), folder)
        case ["plan", scratch]:
            _plan(Path(scratch))
        case ["defaults", step]:
            from kaldi_kev.steps.step import step_named

            print(*(f"{name}={_text(value)}" for name, value in step_named(step)().defaults().items()), sep=";")
        case ["run", *rest]:
            from kaldi_kev.steps.job_runner import run_jobs

            run_jobs(rest)
        case [action, work, number, round] if number.isdecimal() and round.isdecimal():
            from kaldi_kev.steps.jobs import Job

            with Job(Path(work), int(number), int(round)) as job:
                getattr(job.step, f"run_{action}")(job)
        case ["explain", folder, stage]:
            from kaldi_kev.steps.logs import explain

            raise KevError(f"{explain(Path(folder, 'log'), stage)}; fix that, and resume with --stage")
        case ["finish", work]:
            from kaldi_kev.steps.finish import finish

            finish(Path(work))
        case ["record", work]:
            from kaldi_kev.steps.folder import StepFolder
            from kaldi_kev.steps.step import Plan

            StepFolder(Plan.load(Path(work)).step).end()
        case ["--help" | "-h"]:
            print(__doc__, file=sys.stderr)
        case _:
            raise UsageError(f"{shlex.join(words)}: not an action with its arguments; see 'kaldi-kev step --help'")
