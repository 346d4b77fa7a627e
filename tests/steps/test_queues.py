"""A job needs only the shared disk and its command line, and one that is lost is named."""

import os
import shutil
from pathlib import Path

import pytest

from tests.real_kaldi import sh

# It refuses an array of one job, as PBS does, and loses the job whose log has $LOSE. It passes on only the PATH,
# and any choice of OpenBLAS's kernels, since other kernels round differently.
QUEUE = """#!/usr/bin/env bash
for word; do
  if [[ $word =~ ^JOB=1(:1)?$ ]]; then echo "an array needs two jobs" >&2 && exit 1; fi
  if [[ $word == *$TMPDIR* ]]; then echo "$word is on another host" >&2 && exit 1; fi
done
for word; do
  if [[ -n $LOSE && $word == *$LOSE*.log ]]; then
    mkdir -p "${word%/*}" && printf '# started\\nLOG all is well\\n' >"${word/JOB/1}"
    echo "queue: the job has vanished" >&2 && exit 1
  fi
done
exec env -i $(env | grep -E '^OPENBLAS_(CORETYPE|L2_SIZE)=') PATH="$PATH" LANG=en_US.UTF-8 kev/kaldi-kev step run "$@"
"""


@pytest.fixture
def queue(recipe, tmp_path, monkeypatch):
    Path("queue").write_text(QUEUE)
    Path("queue").chmod(0o755)
    (tmp_path / "local").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "local"))


@pytest.mark.slow
def test_a_strict_queue_gives_the_same_results_beside_a_users_random_py(queue):
    Path("random.py").write_text("raise SystemExit('usage: random.py LIST')")
    for cmd, name in (("./queue", "queued"), ("run.pl", "here")):
        sh(f"kev/decode.sh --cmd {cmd} --nj 2 --skip-scoring true exp/tri1/graph data/test exp/tri1/{name}")
    for name in ("lat.1.gz", "lat.2.gz", "trans.1"):
        assert Path("exp/tri1/queued", name).read_bytes() == Path("exp/tri1/here", name).read_bytes()
    assert "LC_ALL=C OPENBLAS_NUM_THREADS=1" in Path("exp/tri1/queued/log/cohort.1.log").read_text()


@pytest.mark.parametrize(("job", "said"), [("plan", "failed without saying why"), ("graphs", "killed or lost")])
def test_a_lost_job_leaves_a_line_and_its_log(queue, monkeypatch, job, said):
    monkeypatch.setenv("LOSE", job)
    shown = sh("kev/align.sh --cmd ./queue --nj 1 data/test data/lang exp/tri1 exp/ali", ok=False)
    error = shown.splitlines()[-1]
    assert "queue: the job has vanished" in shown and said in error
    assert "all is well" in Path(error.split(") ")[1].split(":")[0]).read_text()


def test_nothing_is_written_into_the_working_folder(queue):
    shutil.copytree("data/test", "exp/test")
    before = os.stat(".").st_mtime_ns
    sh("kev/align.sh --cmd ./queue --nj 1 exp/test data/lang exp/tri1 exp/ali")
    assert os.stat(".").st_mtime_ns == before and Path("exp/ali/ali.1.gz").exists()
