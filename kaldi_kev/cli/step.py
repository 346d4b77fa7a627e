"""The recipe steps' judgement, and their jobs' work. Private: it serves the scripts, and changes with them.

Usage: kaldi-kev step plan SCRATCH-DIR
   or: kaldi-kev step defaults STEP
   or: kaldi-kev step run [--max-jobs-run N] [JOB=1:N] LOG COMMAND ...
   or: kaldi-kev step observe|transforms|score|enrol|refine WORK-DIR JOB ROUND
   or: kaldi-kev step explain STEP-DIR STAGE-NAME
   or: kaldi-kev step finish WORK-DIR

plan reads SCRATCH-DIR/request, name=value words that each end in a zero byte, and writes
SCRATCH-DIR/variables for the script to source.
"""

import shlex
from pathlib import Path

from kaldi_kev.cli.parser import Call
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.kaldi.outputs import write_file
from kaldi_kev.kaldi.reader import decode


def _plan(scratch: Path) -> None:
    from kaldi_kev.planning.plan import Planner
    from kaldi_kev.planning.request import Request

    request = Request.parse(decode((scratch / "request").read_bytes()).split("\0")[:-1])
    lines = [
        f"{name}={shlex.quote(value) if isinstance(value, str) else f'({shlex.join(value)})'}\n"
        for name, value in Planner(request, scratch).run().items()
    ]
    write_file(scratch / "variables", "".join(lines))


def main(call: Call) -> None:
    action, folder, *rest = call.arguments(2, 4)
    if action == "plan":
        _plan(Path(folder))
    elif action == "defaults":
        from kaldi_kev.planning.request import Request

        write_file(
            "-", "".join(f"{name}={value} " for name, value in Request.parse([f"step={folder}"]).defaults().items())
        )
    elif action == "explain" and len(rest) == 1:
        from kaldi_kev.jobs.logs import explain

        raise KevError(f"{explain(Path(folder, 'log'), *rest)}; fix that, and resume with --stage")
    elif action == "finish":
        from kaldi_kev.jobs.finish import finish

        finish(Path(folder))
    elif (
        action in ("observe", "transforms", "score", "enrol", "refine")
        and len(rest) == 2
        and all(map(str.isdecimal, rest))
    ):
        from kaldi_kev.jobs.worker import Worker

        with Worker(Path(folder), *map(int, rest)) as worker:
            getattr(worker, action)()
    else:
        raise UsageError(f"{action}: not an action with these arguments; see 'kaldi-kev step --help'")
