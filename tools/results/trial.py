#!/usr/bin/env python3
"""Measure a result of the manual: trial.py NAME ARGUMENT...

Without arguments, a trial says what it takes. contests.sh has the error rates beside Kaldi's steps.
"""

import ast
import runpy
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
TRIALS = "headlines cohort two_enrolments beside_mfa boundaries checking long_recordings kernel_worth"


def summary(name: str) -> str:
    return (ast.get_docstring(ast.parse((HERE / f"{name}.py").read_text())) or "").splitlines()[0]


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TRIALS.split():
        sys.exit("\n".join([str(__doc__), *(f"  {name:16} {summary(name)}" for name in TRIALS.split())]))
    sys.path[0] = str(HERE.parents[1])
    runpy.run_module(f"tools.results.{sys.argv.pop(1)}", run_name="__main__", alter_sys=True)
