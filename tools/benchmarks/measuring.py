"""Running a program as a whole process on one thread, for its time and peak memory."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

KEV = [sys.executable, "-m", "kaldi_kev"]


@dataclass(frozen=True)
class Cost:
    """What running a program took."""

    seconds: float
    megabytes: float
    cpu: float = 0.0  # seconds, with those of its children

    def __add__(self, other: "Cost") -> "Cost":
        """Of one program after the other."""
        return Cost(self.seconds + other.seconds, max(self.megabytes, other.megabytes), self.cpu + other.cpu)


def measure(command: Sequence[object]) -> Cost:
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    with tempfile.TemporaryFile() as log:
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode, seconds = os.waitstatus_to_exitcode(status), time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            sys.exit(f"{' '.join(map(str, command))} failed:\n{log.read().decode()[-2000:]}")
    return Cost(seconds, usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime)


def quickest(turns: Iterable[Sequence[Cost]], by: str = "cpu") -> list[Cost]:
    """Give each side's quickest run, from turns that have one run of every side."""
    return [min(costs, key=lambda cost: getattr(cost, by)) for costs in zip(*turns, strict=True)]


def mfa_options(work: Path) -> list[str]:
    """For one job from scratch. Given a relative path for its temporary files, MFA 3 loses its alignments."""
    scratch = work.resolve() / "tmp"
    return ["--clean", "--no_use_postgres", "--num_jobs=1", "--no_use_mp", f"--temporary_directory={scratch}"]
