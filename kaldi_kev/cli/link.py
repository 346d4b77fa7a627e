"""`kaldi-kev link` installs the recipe steps."""

from __future__ import annotations

import logging
import os
import shlex
import sys
from pathlib import Path

from kaldi_kev.cli.parser import Call
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.outputs import claim
from kaldi_kev.kaldi.streams import write_file

logger = logging.getLogger(__name__)


STEPS = Path(__file__).resolve().parent.parent / "steps"
_HEAD = "#!/bin/sh\n# Written by kaldi-kev link.\n"
# A queue's job has no PYTHONPATH. And Python would search the working folder, where any random.py hides its own.
_LAUNCHER = f"""{_HEAD}linked={{}}
export PYTHONPATH="${{{{PYTHONPATH-$linked}}}}"
exec {{}} -c 'import sys; sys.path = list(filter(None, sys.path)); import kaldi_kev.__main__' "$@"
"""


def link(call: Call) -> None:
    """Put the recipe steps into a Kaldi recipe folder, as kev/.

    Usage: kaldi-kev link [RECIPE-DIR]

    The steps are links into this installation. kev/kaldi-kev runs it too, so that cluster jobs need
    no virtual environment on their PATH.
    """
    recipe = Path(*call.arguments(0, 1))
    if not recipe.is_dir():
        raise KevError(f"{recipe}: not a folder; give the folder that the steps will be run from")
    folder = recipe / "kev"
    links = {script: folder / script.name for script in sorted(STEPS.glob("*.sh"))}
    launcher = folder / "kaldi-kev"
    theirs = [path for path in links.values() if path.exists() and not path.is_symlink()]
    if launcher.exists() and not launcher.read_bytes().startswith(_HEAD.encode()):
        theirs.append(launcher)
    if theirs:
        raise KevError(f"{theirs[0]}: a file of your own is in the way; move it, and link again")
    with claim(folder) as out:
        for script, path in links.items():
            if path.is_symlink() and path.readlink().parts[-3:] != script.parts[-3:]:
                out.remove(script.name)  # It leads to a script of the user's.
            with out.stage() as stage:
                new = stage / script.name
                new.symlink_to(script)
                new.replace(path)
    write_file(launcher, _LAUNCHER.format(*map(shlex.quote, (os.environ.get("PYTHONPATH", ""), sys.executable))))
    launcher.chmod(0o755)
    logger.info("Linked %s into %s", ", ".join(script.name for script in links), folder)
