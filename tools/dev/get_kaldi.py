"""Find Kaldi's programs for the tests, and install them from conda-forge if there are none: get_kaldi.py

They are looked for under KALDI_ROOT, on the PATH, and in .kaldi/, which is where they are installed.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

PACKAGE = "kaldi=5.5.1172=cpu*"
PREFIX = Path(__file__).resolve().parents[2] / ".kaldi"
INSTALLERS = ("micromamba", "mamba", "conda")
_NEEDED = ("gmm-latgen-map", "apply-cmvn", "compile-train-graphs", "lattice-best-path")  # one of each src/*bin


def search_path(environment: Mapping[str, str], prefix: Path = PREFIX) -> str | None:
    """A PATH that has Kaldi's programs; None if they are nowhere.

    A conda environment comes last on it, because it may have a Python of its own.
    """
    path, root = environment.get("PATH", ""), Path(environment.get("KALDI_ROOT") or os.devnull).absolute()
    built = [*root.glob("src/*bin"), root / "tools/openfst/bin"]
    choices: list[tuple[list[Path], list[Path]]] = [(built, []), ([], [root / "bin"]), ([], []), ([], [prefix / "bin"])]
    for before, after in choices:
        own = os.pathsep.join(map(str, [*before, *after])) or path
        if all(shutil.which(program, path=own) for program in _NEEDED):
            return os.pathsep.join(map(str, [*before, path, *after]))
    return None


def scripts(environment: Mapping[str, str]) -> Path | None:
    """The folder with Kaldi's steps/ and utils/, which only a checkout has. It need not be built."""
    folder = Path(environment.get("KALDI_ROOT") or os.devnull, "egs/wsj/s5").absolute()
    return folder if (folder / "utils/parse_options.sh").is_file() else None


def install(environment: Mapping[str, str], prefix: Path = PREFIX) -> None:
    """Install Kaldi with the first installer that succeeds. If none does, the tests report what they skip."""
    for name in INSTALLERS:
        if search_path(environment, prefix):
            return
        if installer := shutil.which(name, path=environment.get("PATH", "")):
            print(f"Installing {PACKAGE} into {prefix} with {name}", file=sys.stderr)
            action = "install" if (prefix / "conda-meta/history").exists() else "create"
            options = ["--yes", "--quiet", "--prefix", str(prefix), "--override-channels", "--channel", "conda-forge"]
            subprocess.run([installer, action, *options, PACKAGE], env=environment, check=False)


if __name__ == "__main__":
    install(os.environ)
