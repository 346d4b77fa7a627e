"""Stops or fails a run at each call that changes the file system, as SQLite's tests do, and checks what is left."""

import builtins
import errno
import io
import itertools
import os
import random
import re
import shutil
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev import KevError
from tests.support import visible

KILL, INTERRUPT, FULL_DISK = FAULTS = ("kill", "interrupt", "full disk")
# How a run ended, as the status of its process.
SUCCEEDED, FAILED, KILLED, CRASHED, NO_FAULT = range(5)

_CHANGE = re.compile(r"os\.(rename|remove|link|symlink|mkdir|rmdir|truncate|setxattr|chmod|utime)")  # audit events
_SCRATCH = re.compile(rb"\.kev-[0-9a-f]+\.part")


class Fuse:
    """Counts the calls that change something under `folder`, and lets `fault` happen at the one with that `number`.

    It cannot be taken out again, so it is for a forked process.
    """

    def __init__(self, folder, fault, number):
        self.folder, self.fault, self.left = os.path.abspath(folder), fault, number
        self.random = random.Random(number)

    def install(self):
        sys.addaudithook(self._audit)
        self._plain_open = io.open
        builtins.open = io.open = self._open
        Path.open = lambda *arguments, **more: self._open(*arguments, **more)
        time.monotonic = lambda: 0.0  # What a run writes must not depend on how fast it is.

    def is_due(self):
        """Count a call."""
        self.left -= 1
        return self.left == 0

    def blow(self):
        if self.fault == KILL:
            os._exit(KILLED)
        raise KeyboardInterrupt if self.fault == INTERRUPT else OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _watches(self, path):
        return not isinstance(path, int) and os.path.abspath(path).startswith(self.folder)

    def _is_change(self, event, arguments):
        if event == "open":
            path, _, flags = arguments
            is_change = flags & os.O_TRUNC or (flags & os.O_CREAT and not os.path.lexists(path))
            return is_change and self._watches(path)
        if not _CHANGE.fullmatch(event):
            return False
        if event in ("os.remove", "os.rmdir") and arguments[1] != -1:  # rmtree names files from an open folder.
            return True
        path = arguments[0]
        if event == "os.rmdir" and os.path.isdir(path) and os.listdir(path):
            return False
        return self._watches(path) and os.path.lexists(path) != (event == "os.mkdir")

    def _audit(self, event, arguments):
        if self._is_change(event, arguments) and self.is_due():
            self.blow()

    def _open(self, path, mode="r", buffering=-1, encoding=None, errors=None, newline=None, **more):
        """Open a file as `open` does. Audit hooks do not see writes, so those go through a `FusedFile`."""
        if not (set(mode) & set("wax+") and self._watches(path)):
            return self._plain_open(path, mode, buffering, encoding, errors, newline, **more)
        raw = FusedFile(self, path, mode.replace("t", ""))
        if buffering == 0:
            return raw
        stream = io.BufferedRandom(raw) if "+" in mode else io.BufferedWriter(raw)
        return stream if "b" in mode else io.TextIOWrapper(stream, encoding, errors, newline)


class FusedFile(io.FileIO):
    """A file whose writes count. A kill or a full disk cuts a write short, at a seeded place."""

    def __init__(self, fuse, path, mode):
        self._fuse, self._is_full = fuse, False
        super().__init__(path, mode)

    def write(self, data):
        fuse = self._fuse
        if self._is_full:
            fuse.blow()
        if not (len(data) and fuse.is_due()):
            return super().write(data)
        if fuse.fault == INTERRUPT:
            fuse.blow()
        written = super().write(bytes(data)[: fuse.random.randrange(len(data))])
        self._is_full = True
        if fuse.fault == KILL or not written:
            fuse.blow()
        return written  # As the system does it: only the next write fails.

    def truncate(self, size=None):
        if self._fuse.is_due():
            self._fuse.blow()
        return super().truncate(size)


def run_with_fault(run, folder, fault, number):
    """Call `run` in a forked process, with a fault at the change of that `number`, and return how it ended."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    ending, fuse = CRASHED, Fuse(folder, fault, number)
    try:
        fuse.install()
        ending = FAILED if run() else SUCCEEDED
    except (KevError, KeyboardInterrupt):
        ending = FAILED
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(NO_FAULT if ending == SUCCEEDED and fuse.left > 0 else ending)


def files_in(folder):
    """The contents of all files in a folder, hidden ones too, by their paths from there."""
    paths = (Path(root, name) for root, _, names in os.walk(folder) for name in names)
    return {os.path.relpath(path, folder): path.read_bytes() for path in paths}


def set_aside(folder):
    """The names and contents of the files that were set aside anywhere in a folder."""
    found = ((re.subn(r"\.set-aside/\d+/", "", name), content) for name, content in files_in(folder).items())
    return sorted((name, content) for (name, count), content in found if count)


def state_of(folder):
    """All that a later run can see in a folder, but for the random names of scratch files."""
    paths = [os.fsencode(root) for root, _, _ in os.walk(folder)]
    paths += [os.fsencode(name) + b"\0" + content for name, content in files_in(folder).items()]
    return hash(tuple(sorted(_SCRATCH.sub(b"", one) for one in paths)))


@dataclass
class Scenario:
    """A run into a `folder` that has an earlier run's results, and some files of the user's."""

    folder: str
    run: Callable  # It fails by returning a status other than 0, or by raising KevError.
    users: tuple = ()  # the files that the user wrote. Like all names here, they are paths from the folder.
    models: tuple = ()  # the folders whose files belong together
    refusal: Callable | None = None  # It reads one of those as an input, and returns the error.
    indexes: tuple = ()  # files that are rewritten as the run goes on, and so have more versions than two
    scratch: str | tuple = ()  # how the names start of files that are no results
    rerun: Callable | None = None  # if it is not just `run`

    def results(self):
        return {name: content for name, content in visible(self.folder).items() if not name.startswith(self.scratch)}

    def prove(self):
        """Check the run with each fault at each of its changes, and return how many changes it makes."""
        start = shutil.copytree(self.folder, "start")
        self._rerun, self._seen = self.rerun or self.run, set()
        self._theirs = {name: Path(self.folder, name).read_bytes() for name in self.users}
        self._old = self.results()
        assert not self.run()
        self._new, self._aside = self.results(), set_aside(self.folder)
        for number in itertools.count(1):
            for fault in FAULTS:
                shutil.rmtree(self.folder)
                shutil.copytree(start, self.folder)
                ending = run_with_fault(self.run, self.folder, fault, number)
                if ending == NO_FAULT:
                    return number - 1
                self._check(ending, fault, f"{fault} at change {number}")

    def _check(self, ending, fault, where):
        found = self.results()
        assert ending in ([KILLED] if fault == KILL else [SUCCEEDED, FAILED]), f"{where}: it crashed"
        assert ending != SUCCEEDED or found == self._new, f"{where}: it failed in silence"
        if (state := state_of(self.folder)) not in self._seen:  # Many faults leave the same.
            self._seen.add(state)
            self._check_nothing_is_lost(found, where)
            self._check_mixtures_are_refused(found, where)
            self._check_rerun(found, where)

    def _check_nothing_is_lost(self, found, where):
        for name in {*self._old, *found}:
            is_version = found.get(name) in (self._old.get(name), self._new.get(name))
            assert is_version or (name in self.indexes and name in found), f"{where}: {name} is neither old nor new"
        kept = [*files_in(self.folder).items(), *set_aside(self.folder)]
        assert not [name for name, content in self._theirs.items() if (name, content) not in kept], where

    def _check_mixtures_are_refused(self, found, where):
        for model in self.models:
            now, old, new = (
                {name: content for name, content in files.items() if Path(name).is_relative_to(model)}
                for files in (found, self._old, self._new)
            )
            if now not in (old, new):
                assert "replaced only some of its files" in self.refusal(Path(self.folder, model)), where

    def _check_rerun(self, found, where):
        assert not self._rerun(), where
        again = self.results()
        others = {name for name in (*again, *self._new) if again.get(name) != self._new.get(name)}
        # After a run that had in fact finished, the account may say that the speech was there already.
        assert others <= ({"account.txt"} if found == self._new else set()), f"{where}: the rerun differs in {others}"
        aside = set_aside(self.folder)
        assert aside == self._aside, f"{where}: it set aside {[name for name, _ in aside]}"
        assert not [path for path in Path(self.folder).rglob(".kev-*.part") if path.is_dir()], where
