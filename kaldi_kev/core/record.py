"""Knows which files in a folder we wrote, sets the others aside, and locks the folder.

A hidden record in each folder says which files are ours. Each line is a JSON list of a file's name, its checksum and
a note. A line is added before its file is put in place, so a run that is killed leaves nothing of ours unrecorded. A
lost or damaged line does no harm: the file then counts as the user's, and is set aside where it would be replaced.
"""

import contextlib
import fcntl
import itertools
import json
import logging
import os
import shutil
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from kaldi_kev.core.errors import KevError

logger = logging.getLogger(__name__)

PREFIX = ".kev-"  # of all our hidden files
FILE = f"{PREFIX}record"
SET_ASIDE = ".set-aside"
_ATTRIBUTE = "user.kaldi_kev.checksum"
_EMPTY = "0:00000000"  # the checksum of an empty file


def scratch_name(middle: str = "") -> str:
    """Make a new name for an unfinished file or folder. With `middle` as *, it is the glob of all such names."""
    return f"{PREFIX}{middle or os.urandom(6).hex()}.part"


def is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def is_inner(name: str) -> bool:
    """Tell whether a name that was read from a file stays within its folder."""
    return not (Path(name).is_absolute() or ".." in Path(name).parts)


@contextlib.contextmanager
def taking_turns(folder: Path) -> Iterator[None]:
    """Let one process at a time look at a file of `folder` and then replace it."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        unlock(descriptor)
        os.close(descriptor)


def unlock(descriptor: int) -> None:
    """Give up a lock. Closing its file is not enough, since another thread's forked workers may have it open too."""
    with contextlib.suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_UN)


def checksum(path: Path) -> str:
    """Identify a file's content by its size and its CRC-32."""
    size, crc = 0, 0
    with path.open("rb", buffering=0) as stream:
        while chunk := stream.read(1 << 20):
            size, crc = size + len(chunk), zlib.crc32(chunk, crc)
    return f"{size}:{crc:08x}"


def lock(descriptor: int, folder: object, *, shared: bool = False) -> bool:
    """Lock a folder through its open record. Return False if the file system has no locks, as some networked ones."""
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        raise KevError(f"{folder}: another run is writing there; wait for it to end, or give another folder") from None
    except OSError:
        return False
    return True


def _entry(line: bytes) -> tuple[str, str, Any] | None:
    """Parse a line of a record into a name, a checksum and a note. Return None for any other line."""
    with contextlib.suppress(ValueError, TypeError, RecursionError):
        name, value, note = json.loads(line)
        if isinstance(value, str) and is_inner(name):
            return name, value, note
    return None


class Record:
    """The list of files that we wrote under `folder`, named by their paths from there."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._path = folder, folder / FILE
        self._files: dict[str, dict[str, Any]] = {}  # the notes by checksum, the latest last
        self._size = 0  # of the record, as far as it has been read

    def _current(self) -> dict[str, dict[str, Any]]:
        """Read any lines that were added since the last call, and return all entries."""
        with contextlib.suppress(OSError), self._path.open("rb") as lines:
            lines.seek(self._size)
            for line in itertools.takewhile(lambda line: line.endswith(b"\n"), lines):
                self._size += len(line)
                if entry := _entry(line):
                    name, value, note = entry
                    self._files.setdefault(name, {}).pop(value, None)
                    self._files[name][value] = note
        return self._files

    def notes(self) -> dict[str, Any]:
        """Look up the latest note on each file that we wrote and that is still there, changed or not."""
        files = self._current().items()
        return {name: list(notes.values())[-1] for name, notes in files if os.path.isfile(self.folder / name)}

    def names(self) -> Collection[str]:
        """List the files that we wrote, whatever became of them."""
        return self._current().keys()

    def owns(self, name: str, *, is_lone: bool = False) -> bool:
        """Tell whether the file is there, as we wrote it.

        A file that is an output on its own carries its checksum. If it has taken the place of one in the record, it
        is no result of this folder's runs, and only another such lone output may replace it.
        """
        path, known = self.folder / name, set(self._current().get(name, ()))
        if is_lone or not known:
            with contextlib.suppress(OSError, AttributeError):  # Only Linux has getxattr.
                known.add(os.getxattr(path, _ATTRIBUTE).decode(errors="replace"))
        return bool(known) and is_plain_file(path) and checksum(path) in known

    def add(self, name: str, value: str, note: Any = None) -> None:
        """Enter a file by its checksum."""
        if self._current().get(name, {}).get(value, ()) != note:
            with self._path.open("ab") as lines:
                lines.write(b"\n%s\n" % json.dumps([name, value, note]).encode())

    def put_lone(self, name: str, source: Path, loaded: str | None) -> None:
        """Give `source`, which is an output on its own, its name by one rename. `loaded` is as for `keep_copy`.

        Where the file system allows it, the file itself carries its checksum, so that no record appears beside it.
        A file in a stage is recorded later, when its folder publishes it.
        """
        if not any(part.startswith(PREFIX) for part in self.folder.parts):
            if place := self.keep_copy(name, source, is_lone=True, loaded=loaded):
                logger.warning(
                    "Set aside %s as %s: we did not write it, or it changed since", self.folder / name, place
                )
            value = checksum(source)
            try:
                os.setxattr(source, _ATTRIBUTE, value.encode())
            except (OSError, AttributeError):
                with contextlib.suppress(OSError):
                    self.add(name, value)
        os.replace(source, self.folder / name)

    def compact(self) -> None:
        """Drop the lines of files that are gone or were replaced. Only the holder of the lock may do this."""
        lines = [line for line in self._path.read_bytes().split(b"\n") if line and not _entry(line)]  # not ours
        for name, notes in sorted(self._current().items()):
            path = self.folder / name
            if os.path.isfile(path):
                value = checksum(path) if len(notes) > 1 else None
                value = value if value in notes else list(notes)[-1]
                lines.append(json.dumps([name, value, notes[value]]).encode())
        content = b"".join(line + b"\n" for line in lines)
        # The file stays in place, since the lock is on it. A copy at its end serves until its start is whole again.
        with self._path.open("ab") as stream:
            stream.write(b"\n" + content)
        with self._path.open("r+b") as stream:
            stream.write(content)
            stream.truncate()
        self._files, self._size = {}, 0

    def keep_copy(
        self, name: str, successor: Path | None = None, *, is_lone: bool = False, loaded: str | None = None
    ) -> Path | None:
        """Put a copy of a file aside, unless its going loses nothing, and return where the copy is.

        Nothing is lost with a file of our own, an empty one, or one with the same bytes as its `successor`. If the
        successor was grown from the file when that had the checksum `loaded`, no other version counts as our own.
        """
        path = self.folder / name
        if not os.path.lexists(path) or (loaded is None and self.owns(name, is_lone=is_lone)):
            return None
        if is_plain_file(path) and checksum(path) in (_EMPTY, loaded, successor and checksum(successor)):
            return None
        (self.folder / SET_ASIDE).mkdir(exist_ok=True)
        for number in itertools.count(1):
            place = self.folder / SET_ASIDE / str(number) / name
            with contextlib.suppress(FileExistsError, NotADirectoryError):
                place.parent.mkdir(parents=True, exist_ok=True)
                if not os.path.lexists(place):
                    try:
                        os.link(path, place, follow_symlinks=False)
                    except OSError:
                        copy_over(path, place)
                    break
                if is_plain_file(place) and is_plain_file(path) and checksum(place) == checksum(path):
                    break  # An interrupted run made this copy.
        return place


def copy_over(source: Path, target: Path) -> None:
    """Copy a file or a link, so that `target` is never partly written."""
    partial = target.with_name(scratch_name())
    try:
        shutil.copy2(source, partial, follow_symlinks=False)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
