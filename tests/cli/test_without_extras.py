"""The help and the public names need none of the optional packages."""

import subprocess
import sys

from tests.support import ROOT

PROGRAM = """
import sys

HOST = "kaldifst kaldi_decoder kaldi_native_fbank kaldialign soundfile yaml"
sys.modules.update(dict.fromkeys([*HOST.split(), "lhotse", "k2", "torch"]))  # None makes an import fail.
from kaldi_kev import *
from kaldi_kev.cli.main import COMMANDS, main

assert not any(main([name, "--help"]) for name in COMMANDS if name != "step")
sys.exit(main(["align", "model", "corpus", "grids"]))
"""


def test_help_works_and_the_work_names_the_extra(tmp_path):
    program = f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{PROGRAM}"
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 255 and done.stderr.endswith("pip install 'kaldi_kev[host]'\n"), done.stderr[-2000:]
