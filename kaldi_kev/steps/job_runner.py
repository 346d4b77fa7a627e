"""Running a stage's jobs on this machine, where Kaldi's `run.pl` is not installed.

It is called as any of Kaldi's job runners is: `[--option value ...] [JOB=1:N] LOG COMMAND ...`.
"""

from __future__ import annotations

import re
import subprocess
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.parallel import usable_cores

_RANGE = re.compile(r"(\w+)=([0-9]+)(?::([0-9]+))?")


def _shell_word(word: str) -> str:
    """Keep a word with spaces in one piece. Any other is left bare, so that | and > work."""
    if word.split() == [word]:
        return word
    return f"'{word}'" if '"' in word else f'"{word}"'


def _run_one(command: str, log: Path) -> bool:
    """Run a job, and return whether it succeeded. Its log starts with the command and ends with the status."""
    log.parent.mkdir(parents=True, exist_ok=True)
    log.write_text(f"# {command}\n", errors="surrogateescape")
    started = time.monotonic()
    with log.open("ab", buffering=0) as output:
        status = subprocess.call(["bash", "-c", command], stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        output.write(f"# Ended (code {status}) after {time.monotonic() - started:.1f} seconds\n".encode())
    return status == 0


def run_jobs(words: Sequence[str]) -> None:
    """Run the jobs side by side, one a core. Of a queue's options, only --max-jobs-run means anything here."""
    left = list(words)
    at_once = usable_cores()
    name = ""
    numbers = range(1)
    while len(left) > 2 and (left[0].startswith("-") or _RANGE.fullmatch(left[0])):
        if jobs := _RANGE.fullmatch(word := left.pop(0)):
            name = jobs[1]
            numbers = range(int(jobs[2]), int(jobs[3] or jobs[2]) + 1)
            continue
        value = left.pop(0)
        if word == "--max-jobs-run":
            if not (value.isdecimal() and int(value)):
                raise UsageError(f"--cmd: --max-jobs-run {value} is not allowed; give a number above 0")
            at_once = int(value)
    if len(left) < 2:
        raise UsageError("--cmd: its options take the place of the command; write each as --name value")
    log = left[0]
    command = " ".join(map(_shell_word, left[1:]))

    def of_jobs(text: str) -> list[str]:
        return [text.replace(name, str(number)) if name else text for number in numbers]

    logs = list(map(Path, of_jobs(log)))
    with ThreadPoolExecutor(at_once) as pool:  # If this is interrupted, `map` cancels the jobs that are waiting.
        results = list(pool.map(_run_one, of_jobs(command), logs))
    if not all(results):
        raise KevError(f"{results.count(False)} of {len(results)} jobs failed; see {logs[results.index(False)]}")
