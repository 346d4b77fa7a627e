"""Calls of the API in several threads share no state."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import kaldi_kev
from tests.support import MODEL, visible

PATIENCE = 120  # seconds; only a test that hangs waits so long


class Gate(logging.Filter):
    """Holds one thread's call at its first message, until it is opened."""

    def __init__(self):
        super().__init__()
        self.thread, self.reached, self.opened = None, threading.Event(), threading.Event()

    def filter(self, record):
        if threading.current_thread() is self.thread:
            self.reached.set()
            assert self.opened.wait(PATIENCE)
        return True

    def align(self, out):
        self.thread = threading.current_thread()
        return align(out)


def align(out):
    return kaldi_kev.align("exp/tri1", "data/test", out, lang="data/lang", num_threads=1)


def levels():
    return {name: logging.getLogger(name).level for name in list(logging.root.manager.loggerDict)}


def test_calls_that_overlap_leave_nothing_behind(copy, caplog, monkeypatch):
    """The call that began first also ends first, so neither lies within the other."""
    caplog.set_level(logging.INFO, "kaldi_kev")
    rows, gates = align("alone"), {"first": Gate(), "second": Gate()}
    monkeypatch.setattr(caplog.handler, "filters", list(gates.values()))
    before, calls = levels(), {}
    with ThreadPoolExecutor(2) as pool:
        for name, gate in gates.items():
            calls[name] = pool.submit(gate.align, name)
            assert gate.reached.wait(PATIENCE)
        for name, gate in gates.items():
            gate.opened.set()
            assert calls[name].result() == rows
    assert visible("first") == visible("second") == visible("alone") and levels() == before
    # Only a run protects the files that it reads, and none is going on.
    kaldi_kev.load_model(MODEL).save("mine.mdl")
    saved = Path("mine.mdl").read_bytes()
    kaldi_kev.load_model("mine.mdl").save("mine.mdl")
    assert Path("mine.mdl").read_bytes() == saved
