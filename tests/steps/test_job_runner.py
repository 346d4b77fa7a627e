"""Our stand-in for run.pl."""

from pathlib import Path


def test_jobs_run_side_by_side_each_with_its_log(kev, tmp_path, monkeypatch):
    """Each job waits for the other at a named pipe, so one at a time would time out."""
    monkeypatch.chdir(tmp_path)
    kev("step", "run", "log", "mkfifo", "meeting")
    meet = "if [ JOB = 1 ]; then echo -h >meeting; else cat meeting; fi"
    kev("step", "run", "--max-jobs-run", 2, "JOB=1:2", "logs/JOB", "timeout", 60, "bash", "-c", meet)
    assert Path("logs/2").read_text().splitlines()[1] == "-h"


def test_a_failed_job_is_named_and_the_others_finish(kev, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = kev("step", "run", "JOB=1:3", "--mem", "1G", "JOB.log", "test", "JOB", "-ne", 2, status=255)
    assert "1 of 3 jobs failed; see 2.log" in outcome.err and "# Ended (code 0)" in Path("3.log").read_text()
