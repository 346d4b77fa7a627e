"""Reading jobs' logs: why a job failed, and what its programs warned of."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from kaldi_kev.core.account import Account
from kaldi_kev.kaldi.streams import fields

_ERROR = re.compile(r"(ERROR|ASSERTION_FAILED|FATAL):? ")
_WARNING = re.compile(r"WARNING:? (?:\(([^\[:)]*)\S*\) )?(.*)")
_TROUBLE = re.compile(
    r"not found|No such file|No space left|Permission denied|bad_alloc|^gzip: |^\w+Error\b|^slurm.*error"
)
_FINISHED = re.compile(r"# (Ended \(code 0\)|Finished at .* with status 0$)")
_STATUSES = {
    126: "cannot be run; check its permissions",
    127: "was not found; put Kaldi's programs on the PATH, or in path.sh",
    137: "was killed, perhaps for its memory",
    139: "crashed",
}
_SIGPIPE = 141
_UNALIGNED = "it could not be aligned; check that its transcript is right, and not too long"
_NO_LATTICE = "Not producing output"
_LOST = {
    "Did not successfully decode": _UNALIGNED,
    _NO_LATTICE: _UNALIGNED,
    "Empty decoding graph": "its words have no pronunciation; check the lexicon",
    "Failed to decode": "the decoder found no path; check the graph and the beam",
}
# The retry of align_lats.sh gets every graph, but the features of only the utterances that are left.
_ROUTINE = re.compile(r"determinize is set to|The pdfs for the silence phones may be shared|^Not decoding utterance")


def _lines(path: Path) -> Iterator[str]:
    with path.open(errors="surrogateescape") as log:
        yield from (line.rstrip("\n") for line in log)


def job_logs(folder: Path, name: str) -> list[Path]:
    paths = (path for path in folder.glob(f"{name}.*.log") if path.suffixes[-2][1:].isdigit())
    return sorted(paths, key=lambda path: int(path.suffixes[-2][1:]))


def _silent_failure(lines: list[str]) -> str:
    """Name the program that failed, from the log's first line and the statuses that common.sh adds; or nothing."""
    command = next((line.partition(" } ; ")[2] for line in lines if line.startswith("# set -o pipefail")), "")
    programs = [part.removeprefix("lenient ").split()[:1] for part in command.partition(" || ")[0].split(" | ")]
    matches = (re.fullmatch(r"# Statuses: ([0-9 ]+)", line) for line in lines)
    statuses = next((match[1] for match in matches if match), "")
    pairs = zip(programs, map(int, statuses.split()), strict=False)
    failed = [(program[0], status) for program, status in pairs if program and status not in (0, _SIGPIPE)]
    if not failed:
        return ""
    name, status = min(failed, key=lambda pair: pair[1] not in _STATUSES)
    return f"{name} {_STATUSES.get(status, f'ended with status {status}')}"


def explain(folder: Path, name: str) -> str:
    """Say which job of a stage failed, with the line of its log that says why."""
    for path in job_logs(folder, name):
        lines = list(_lines(path))
        if any(map(_FINISHED.match, lines)):
            continue
        said = [line for line in lines if line.strip() and not line.startswith("#")]
        silent = _silent_failure(lines)
        causes = [
            # A program that dies makes the next one complain of its input, so its death comes first.
            "" if "ended with" in silent else silent,
            # When a program stops, the one before it cannot write to it. That is an effect, and comes later.
            *(line for line in said if _ERROR.match(line) and "Broken pipe" not in line),
            *filter(_TROUBLE.search, said),
            *filter(_ERROR.match, said),
            silent,
            *said[-1:],
            "it wrote nothing",
        ]
        if not any(line.startswith(("# Ended", "# Finished")) for line in lines):
            causes.insert(0, "it never ended, so it was killed or lost; see what the queue said above")
        return f"{path}: a job failed: {next(filter(None, causes))[:1000]}"
    return f"{folder}/{name}.*.log: a job failed before it wrote a log; check --cmd, and the messages above"


def read_warnings(paths: Iterable[Path], lost: Collection[str], known: Collection[str], account: Account) -> None:
    """Enter the warnings of the logs in the account, by kind. One that comes again is entered again.

    Kaldi's programs have no other way to say why they lost an utterance, so each of those in `lost` gets the last
    warning about it as its cause. `known` are the names of utterances and speakers.
    """
    causes = dict.fromkeys(lost, "no program said why; see the logs")
    for path in paths:
        for match in filter(None, map(_WARNING.match, _lines(path))):
            program = match[1] or "a program"
            text = match[2].strip()
            if _ROUTINE.search(text):
                continue
            names = (name for word in fields(text) for name in (word, word.strip(",.:;'\"")) if name in known)
            name = next(names, None)
            general = re.sub(r"(?<![\w./])-?[0-9][0-9.e+-]*\b", "N", text.replace(name, "...") if name else text)[:300]
            if name in causes:
                causes[name] = next(
                    (cause for start, cause in _LOST.items() if start in text), f"{program} says: {general}"
                )
            elif name and text.startswith(_NO_LATTICE):
                account.remark(name, "Utterances whose lattices needed --retry-beam")
            else:
                account.remark(name or path.name, f'Warnings of {program}, "{general}"')
    for name, cause in causes.items():
        account.leave_out(name, cause)
