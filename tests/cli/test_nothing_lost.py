"""Failures, full disks and kills leave no partial output, and harm no other file."""

import contextlib
import gzip
import os
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from kaldi_kev import KevError
from kaldi_kev.core.outputs import staged_folder
from tests.support import (
    FEATS,
    MODEL,
    POST,
    PROGRAM,
    SPACE,
    SPK2UTT,
    capped,
    models,
)

pytestmark = pytest.mark.usefixtures("files")


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("ark:| cat >/dev/null; exit 3", "status 3"),
        ("ark:| exit 3", "status 3"),
        ("ark:/dev/full", "No space"),
        ("ark:{}/no/x", "folder"),
    ],
)
def test_failing_outputs(refused, output, cause):
    assert cause in refused("adapt", SPK2UTT, MODEL, FEATS, POST, output=output)


def test_a_late_error_leaves_no_folder_of_models(refused):
    assert "status 3" in refused(
        "adapt", "--output=mdl", SPK2UTT, MODEL, FEATS, "ark:cat formats/post.ark; exit 3 |", output="{}/x"
    )


def test_a_failed_job_leaves_what_another_wrote_in_its_folder(tmp_path):
    with pytest.raises(KevError), staged_folder(tmp_path / "new") as stage:
        Path(stage, "ours").touch()
        (tmp_path / "new/theirs").touch()
        raise KevError
    assert os.listdir(tmp_path / "new") == ["theirs"]


def test_two_outputs_with_one_name(refused, tmp_path):
    assert "two outputs" in refused("adapt", SPK2UTT, MODEL, FEATS, POST, output="ark,scp:{0}/x,{0}/x")
    weights = f"--write-weights=ark:{tmp_path}/out/x"
    assert "two outputs" in refused("adapt", f"--space={SPACE}", weights, MODEL, FEATS, POST)


def test_a_disk_that_fills_keeps_the_old_output(tmp_path):
    (tmp_path / "out").write_text("old")
    command = [*PROGRAM, "adapt", SPK2UTT, MODEL, FEATS, POST, f"ark:{tmp_path}/out"]
    run = subprocess.run(command, capture_output=True, text=True, preexec_fn=capped(resource.RLIMIT_FSIZE, 6000))
    assert run.returncode == 255 and "out: cannot be written" in run.stderr and "Traceback" not in run.stderr
    assert os.listdir(tmp_path) == ["out"] and (tmp_path / "out").read_text() == "old"


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_job_leaves_no_output(tmp_path, how):
    (tmp_path / "out").mkdir()
    command = [*PROGRAM, "adapt", "--method=map", MODEL, "ark:-", POST, f"ark:{tmp_path}/out/models"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as job:
        job.stdin.write(Path(FEATS[4:]).read_bytes() + b"\n" * 70000)  # and then it waits for more
        job.stdin.flush()
        deadline = time.monotonic() + 60
        while not os.listdir(tmp_path / "out") and time.monotonic() < deadline:
            time.sleep(0.02)
        assert os.listdir(tmp_path / "out")
        job.send_signal(how)
        job.wait()
    left = os.listdir(tmp_path / "out")
    assert all(name.startswith(".kev-") for name in left) and (how == signal.SIGKILL or not left)


def children(parent):
    found = []
    for status in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(OSError):
            found += [int(status.parent.name)] * (f"PPid:\t{parent}\n" in status.read_text())
    return found


@pytest.mark.parametrize("victim", ["parent", "worker"])
def test_killing_one_process_of_a_job_ends_them_all(victim):
    command = [*PROGRAM, "adapt", "--method=map", "--num-threads=2", MODEL, "ark:-", POST, "ark:-"]
    first, second, rest = Path(FEATS[4:]).read_bytes().partition(b"spkY-0 ")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as job:
        job.stdin.write(first + b"\n" * 70000)
        job.stdin.flush()
        next(line for line in job.stderr if b"Speaker spkX" in line)
        workers = children(job.pid)
        os.kill(job.pid if victim == "parent" else workers[0], signal.SIGKILL)
        _, log = job.communicate(second + rest, timeout=60)  # The pipes close only when all have gone.
    assert len(workers) == 2 and b"Traceback" not in log
    assert victim == "parent" or (job.returncode == 255 and b"a worker process was killed" in log)


@pytest.mark.parametrize("victim", ["final.mdl", "post.ark", "link", "space"])
def test_inputs_are_never_overwritten(kev, tmp_path, victim):
    for source, name in ((MODEL, "final.mdl"), (POST[4:], "post.ark"), (SPACE, "space")):
        shutil.copy(source, tmp_path / name)
    (tmp_path / "link").symlink_to("final.mdl")
    before = (tmp_path / victim).read_bytes()
    arguments = [f"--space={tmp_path}/space", tmp_path / "final.mdl", FEATS, f"ark:cat {tmp_path}/p*.ark |"]
    assert "overwrite an input" in kev("adapt", *arguments, f"ark:{tmp_path / victim}", status=255).lines("ERROR")[0]
    assert (tmp_path / victim).read_bytes() == before


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_cut_archive_gives_its_whole_entries_only_if_asked(kev, tmp_path, pack):
    content = pack(Path(FEATS[4:]).read_bytes())
    (tmp_path / "cut").write_bytes(content[: len(content) // 2])
    arguments = (f":{tmp_path}/cut", POST, f"ark:{tmp_path}/out")
    kev("adapt", "--method=map", MODEL, "ark" + arguments[0], *arguments[1:], status=255)
    assert (
        "whole entries"
        in kev("adapt", "--method=map", MODEL, "ark,p" + arguments[0], *arguments[1:]).lines("WARNING")[0]
    )
    assert list(models(tmp_path / "out")) == ["spkX-0", "spkX-1", "spkX-2"]


def test_parallel_jobs_share_one_spk2mdl(tmp_path):
    keys = [f"spk{who}-{number}" for who in "XY" for number in range(3)]
    common = [*PROGRAM, "adapt", "--method=map", "--output=mdl"]
    jobs = [
        subprocess.Popen([*common, f"--spk2utt=ark:echo {key} {key} |", MODEL, FEATS, POST, tmp_path]) for key in keys
    ]
    assert not any(job.wait() for job in jobs)
    assert (tmp_path / "spk2mdl").read_text() == "".join(f"{key} {tmp_path}/{key}/final.mdl\n" for key in keys)


@pytest.mark.parametrize("line", ["spkX,spkX-0,spkX-1", "spkX spkX-0,spkX-1", ""])
def test_a_comma_separated_or_empty_spk2utt_is_named(refused, tmp_path, line):
    (tmp_path / "s").write_text(line)
    assert ("commas" if line else "empty") in refused(
        "adapt", f"--spk2utt=ark:{tmp_path}/s", MODEL, FEATS, POST, status=(1, 255)
    )


@pytest.mark.parametrize("has_attributes", [True, False])
def test_a_named_output_replaces_ours_and_sets_any_other_aside(kev, tmp_path, monkeypatch, has_attributes):
    if not has_attributes:
        monkeypatch.delattr(os, "setxattr")

    def adapt(tau):
        return kev("adapt", "--method=map", f"--mean-tau={tau}", MODEL, FEATS, POST, f"ark:{tmp_path}/out").err

    (tmp_path / "out").write_text("mine")
    assert f"as {tmp_path}/.set-aside/1/out" in adapt(1) and "Set aside" not in adapt(2)
    (tmp_path / "out").write_text("mine again")
    adapt(3)
    assert [path.read_text() for path in sorted(tmp_path.glob(".set-aside/*/out"))] == ["mine", "mine again"]
