"""Writes files and folders under the one rule for outputs.

We replace or remove only what we wrote and nobody has changed since. Anything else in the way is set aside, and named.
An input is never touched, and a file appears whole or not at all.

A hidden record in each folder says which files are ours. Each line is a JSON list of a file's name, its checksum and
a note. A line is added before its file is put in place, so a run that is killed leaves nothing of ours unrecorded. A
lost or damaged line does no harm: the file then counts as the user's, and is set aside where it would be replaced.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import glob
import itertools
import json
import logging
import os
import re
import shlex
import shutil
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any, TypeVar

from kaldi_kev.core.account import counted, some
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import KevError

logger = logging.getLogger(__name__)

# Devices and inodes. Each thread has its own, so that runs in several threads know nothing of one another.
_protected: ContextVar[set[tuple[int, int]] | None] = ContextVar("protected", default=None)


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
    """While this lasts, no output may replace a file that has been read or named as an input."""
    token = _protected.set(set(_protected.get() or ()))
    try:
        yield
    finally:
        _protected.reset(token)


def _identity(path: str | Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        if os.path.isfile(path):
            status = os.stat(path)
            return status.st_dev, status.st_ino
    return None


def protect(path: str) -> None:
    inputs = _protected.get()
    if inputs is None:
        return
    if identity := _identity(path):
        inputs.add(identity)


def protect_named(command: str) -> None:
    """Protect the files that a command names, by a pattern or after `ark:` or `--option=` too."""
    if _protected.get() is None:
        return
    with contextlib.suppress(ValueError):
        for word in shlex.split(command):
            for name in {word, re.split("[:=]", word)[-1]}:
                for path in (name, *glob.glob(name)):
                    protect(path)


def is_protected(path: str | Path) -> bool:
    return _identity(path) in (_protected.get() or ())


PREFIX = ".kev-"  # of all our hidden files
FILE = f"{PREFIX}record"
SET_ASIDE = ".set-aside"
_ATTRIBUTE = "user.kaldi_kev.checksum"
_EMPTY = "0:00000000"  # the checksum of an empty file


def scratch_name(middle: str = "") -> str:
    """Make a new name for an unfinished file or folder. With `middle` as *, it is the glob of all such names."""
    return f"{PREFIX}{middle or os.urandom(6).hex()}.part"


def _is_plain_file(path: Path) -> bool:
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
        return bool(known) and _is_plain_file(path) and checksum(path) in known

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
        if _is_plain_file(path) and checksum(path) in (_EMPTY, loaded, successor and checksum(successor)):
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
                if _is_plain_file(place) and _is_plain_file(path) and checksum(place) == checksum(path):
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


_LONGEST_NAME = 250  # bytes: file systems allow 255, and an ending may follow
_unfinished: ContextVar[frozenset[Path]] = ContextVar("unfinished", default=frozenset())  # the files being written


def cannot_write(name: object, error: OSError) -> KevError:
    remedy = "check the folder, its permissions and its free space"
    if isinstance(error, BrokenPipeError):
        remedy = "see why the program that reads it stopped"
    return KevError(f"{name}: cannot be written ({error.strerror or error}); {remedy}")


@contextlib.contextmanager
def naming_failure(name: object) -> Iterator[None]:
    """Report a failure of the file system as a failure to write `name`."""
    try:
        yield
    except OSError as error:
        raise cannot_write(name, error) from None


def _is_device(path: str) -> bool:
    return os.path.exists(path) and (not os.path.isfile(path) or path.startswith(("/dev/std", "/dev/fd/")))


def check_file(path: str) -> None:
    """Refuse now a file that would be refused after the work is done."""
    if is_protected(path):
        raise KevError(f"{path}: the output would overwrite an input; choose another name")
    if os.path.isdir(path):
        raise KevError(f"{path}: it is a folder; give the name of a file")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise KevError(f"{path}: its folder does not exist; make the folder first")
    if not _is_device(path) and not os.access(os.path.dirname(os.path.realpath(path)), os.W_OK | os.X_OK):
        raise KevError(f"{path}: its folder cannot be written; check its permissions, or choose another")


@contextlib.contextmanager
def _opened(path: str | Path, name: str) -> Iterator[IO[bytes]]:
    with naming_failure(name):
        stream = open(path, "wb")  # noqa: SIM115
    try:
        yield stream
        check_file(name)
        with naming_failure(name):
            stream.close()
    finally:
        with contextlib.suppress(OSError):
            stream.close()


@contextlib.contextmanager
def writing_file(path: str, loaded: str | None = None) -> Iterator[IO[bytes]]:
    """Open a file that gets the name `path` once it is whole. `loaded` is as for `Record.keep_copy`."""
    check_file(path)
    if _is_device(path):
        with _opened(path, path) as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    partial = target.with_name(scratch_name())
    if target in _unfinished.get():
        raise KevError(f"{path}: two outputs have this name; give each its own")
    try:  # A signal may come while the file is being made.
        _unfinished.set(_unfinished.get() | {target})
        with _opened(partial, path) as stream:
            yield stream
        with naming_failure(path), taking_turns(target.parent) if loaded else contextlib.nullcontext():
            Record(target.parent).put_lone(target.name, partial, loaded)
    finally:
        _unfinished.set(_unfinished.get() - {target})
        with contextlib.suppress(OSError):
            os.unlink(partial)


def make_folder(path: str | os.PathLike[str]) -> None:
    with naming_failure(path):
        os.makedirs(path, exist_ok=True)


def file_name(key: str, suffix: str = "") -> str:
    """Turn a speaker's or utterance's id into a file name of its own, safe in paths and in a shell."""
    unsafe = r"^[.-]|[^\w.-]"
    name = re.sub(unsafe, lambda match: "".join(f"%{byte:02X}" for byte in encode(match[0])), key)
    if len(encode(name + suffix)) <= _LONGEST_NAME:
        return name + suffix
    import hashlib

    return f"{encode(name)[:200].decode(errors='ignore')}%-{hashlib.sha256(encode(key)).hexdigest()[:16]}{suffix}"


F = TypeVar("F", bound="OutputFolder")

_PUBLISHING = f"{PREFIX}publishing"
_claimed: ContextVar[tuple[OutputFolder, ...]] = ContextVar("claimed", default=())


def files_under(folder: Path, inner: str = "") -> list[str]:
    """List the files and links in `folder`, or in its subfolder `inner`, by their paths from `folder`.

    Those of subfolders come first, so that an index is put in place after what it lists.
    """
    found = [inner] if inner and (folder / inner).is_file() else []
    for root, folders, names in os.walk(folder / inner, topdown=False):
        links = [name for name in folders if os.path.islink(os.path.join(root, name))]
        found += [os.path.relpath(os.path.join(root, name), folder) for name in sorted(names + links)]
    return found


def _unfinished_publishing(folder: Path) -> tuple[str, str, list[str]]:
    """Read what is being published in `folder`: the stage's name, the part of it, and the stale files.

    All are empty if nothing is. A note that was cut short counts as none, since no file had been touched by then.
    """
    with contextlib.suppress(OSError, ValueError, TypeError):
        stage, inner, stale = json.loads((folder / _PUBLISHING).read_bytes())
        if Path(stage).match(scratch_name("*")) and all(map(is_inner, (stage, inner, *stale))):
            return stage, inner, stale
    return "", "", []


def require_whole(path: Path) -> None:
    """Refuse to read a folder whose files are partly those of one run, and partly those of the next."""
    real = Path(os.path.realpath(path))
    for folder in (real, *real.parents[:2]):
        stage, inner, _ = _unfinished_publishing(folder)
        if stage and real.is_relative_to(folder / inner) and (folder / stage / real.relative_to(folder)).exists():
            raise KevError(
                f"{path}: a run has replaced only some of its files; if it has stopped, run it again into {folder}"
            )


class OutputFolder:
    """Puts results into a folder, and removes stale ones. Get one from `claim`, unless the lock is already held.

    On leaving the context it says what was set aside. Files are named by their paths from the folder.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.record = path, Record(path)
        self._set_aside: list[str] = []

    def __enter__(self: F) -> F:
        return self

    def __exit__(self, *_: object) -> None:
        if self._set_aside:
            amount = counted(len(self._set_aside), "file")
            logger.warning(
                "Set aside %s that we did not write, or that changed since: %s", amount, some(self._set_aside)
            )

    @property
    def is_empty(self) -> bool:
        return all(name.startswith(PREFIX) for name in os.listdir(self.path))

    def check(self, name: str) -> None:
        """Refuse now a file that could not be written later."""
        path = self.path / name
        if is_protected(path) and not path.is_symlink():
            raise KevError(f"{path}: the output would overwrite an input; give another folder")
        if path.is_dir():
            raise KevError(f"{path}: it is a folder, where a file is to be written; move it")
        above = next(filter(os.path.lexists, path.parents))
        if not (above.is_dir() and os.access(above, os.W_OK | os.X_OK)):
            raise KevError(f"{above}: it is not a folder that can be written; move it, or check its permissions")

    def is_changed(self, name: str) -> bool:
        """Tell whether we wrote the file, and someone has changed it since."""
        return name in self.record.names() and (self.path / name).is_file() and not self.record.owns(name)

    def _keep_copy(self, name: str, successor: Path | None = None, loaded: str | None = None) -> bool:
        place = self.record.keep_copy(name, successor, loaded=loaded)
        if place:
            self._set_aside.append(f"{self.path / name} as {place}")
        return place is not None

    def remove(self, name: str) -> None:
        """Take a file away: for good if it is ours, and else to the folder of what is set aside."""
        path = self.path / name
        if is_protected(path) and not path.is_symlink():
            return
        self._keep_copy(name)
        path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # Only empty folders go.
            for above in list(Path(name).parents)[:-1]:
                (self.path / above).rmdir()

    def _replace(self, name: str, source: Path, note: Any = None, loaded: str | None = None) -> None:
        """Put `source` in the place of a file, by one rename, so that one of the two is always there."""
        path, value = self.path / name, checksum(source)
        # A file of the user's must never pass for a changed one of ours, so its successor is recorded afterwards.
        if not self._keep_copy(name, source, loaded):
            self.record.add(name, value, note)
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            os.replace(source, path)
        except OSError as error:
            if error.errno != errno.EXDEV:  # A subfolder may be a link to another disk.
                raise
            copy_over(source, path)
        self.record.add(name, value, note)

    def adopt(self, names: Iterable[str]) -> None:
        """Record files that other programs have just written for us."""
        for name in names:
            if _is_plain_file(self.path / name):
                self.record.add(name, checksum(self.path / name))

    @contextlib.contextmanager
    def stage(self) -> Iterator[Path]:
        """Provide a scratch folder on the same disk, in which to write results before they are published."""
        stage = self.path / scratch_name()
        try:
            make_folder(stage)
            yield stage
        finally:
            try:
                self._discard(stage)
            except KeyboardInterrupt:  # A signal may come just now, and must not leave the folder behind.
                self._discard(stage)
                raise

    def _discard(self, stage: Path) -> None:
        if _unfinished_publishing(self.path)[0] != stage.name:
            shutil.rmtree(stage, ignore_errors=True)

    def publish(
        self, stage: Path, inner: str = "", *, stale: Iterable[str] = (), note: Any = None, loaded: str | None = None
    ) -> None:
        """Move the files of `stage`, or its file or subfolder `inner`, to the same places here.

        `stale` are earlier results that must not stay beside these. Several files cannot change at once, so the
        intention is written down first. If this run cannot carry it out, the next one does, and until then
        `require_whole` refuses the mixture. A single file may have a `note` for the record, and `loaded` as for
        `Record.keep_copy`.
        """
        names = files_under(stage, inner)
        stale = sorted(set(stale).difference(names))
        for name in names:
            self.check(name)
        try:
            if len(names) == 1 and not stale:
                with taking_turns(self.path) if loaded else contextlib.nullcontext():
                    return self._replace(names[0], stage / names[0], note, loaded)
            try:
                (self.path / _PUBLISHING).write_text(json.dumps([stage.name, inner, stale]))
                self._finish_publishing()
            except KeyboardInterrupt:  # Kaldi's own programs would not notice a mixture, and the rest is quick.
                self._finish_publishing()
                raise
        except OSError as error:
            raise cannot_write(error.filename or self.path, error) from None

    def _finish_publishing(self) -> None:
        stage, inner, stale = _unfinished_publishing(self.path)
        for name in stale:
            self.remove(name)
        if stage:
            for name in files_under(self.path / stage, inner):
                self._replace(name, self.path / stage / name)
        (self.path / _PUBLISHING).unlink(missing_ok=True)

    def recover(self) -> None:
        """Finish what a killed run had begun to publish, and clear away its stages. The caller holds the lock."""
        if _unfinished_publishing(self.path)[0]:
            logger.info("Putting in place the files that an interrupted run had made for %s", self.path)
        try:
            self._finish_publishing()
        except OSError as error:
            raise cannot_write(error.filename or self.path, error) from None
        for left in filter(Path.is_dir, self.path.glob(scratch_name("*"))):
            shutil.rmtree(left, ignore_errors=True)

    def write(self, name: str, content: bytes | str, note: Any = None) -> None:
        """Publish one file. Its record keeps `note`."""
        with self.stage() as stage:
            make_folder((stage / name).parent)
            with naming_failure(stage / name):
                (stage / name).write_bytes(encode(content) if isinstance(content, str) else content)
            self.publish(stage, note=note)


@contextlib.contextmanager
def _locked(path: Path, *, shared: bool) -> Iterator[bool]:
    """Make the folder and lock it, and say whether we have it to ourselves. If nothing is written, it goes again."""
    if os.path.lexists(path) and not path.is_dir():
        raise KevError(f"{path}: it is a file; give a new folder")
    made = [folder for folder in (path, *path.parents) if not os.path.lexists(folder)]
    make_folder(path)
    with naming_failure(path):
        descriptor = os.open(path / FILE, os.O_RDWR | os.O_CREAT, 0o666)
    with open(descriptor, "rb"):
        is_alone = lock(descriptor, path, shared=shared) and not shared
        try:
            yield is_alone
        finally:
            with contextlib.suppress(OSError, KevError):
                lock(descriptor, path)
                if not os.fstat(descriptor).st_size:
                    (path / FILE).unlink()
                    for folder in made:
                        folder.rmdir()
            unlock(descriptor)


@contextlib.contextmanager
def claim(path: str | os.PathLike[str], *, shared: bool = False) -> Iterator[OutputFolder]:
    """Take a folder for this run. Do it before the work: it fails if the folder cannot be written, or is in use.

    Jobs that each write other files may have it `shared`. Within a claim, claiming the same folder again is free.
    """
    path = Path(path)
    for held in _claimed.get():
        if path.is_dir() and path.samefile(held.path):
            yield held
            return
    with _locked(path, shared=shared) as is_alone, OutputFolder(path) as folder:
        if not shared:
            folder.recover()
        token = _claimed.set((*_claimed.get(), folder))
        try:
            yield folder
        finally:
            _claimed.reset(token)
            if is_alone:
                with contextlib.suppress(OSError):
                    folder.record.compact()


@contextlib.contextmanager
def staged_folder(path: str | os.PathLike[str], is_stale: Callable[[str], object] = lambda _: False) -> Iterator[Path]:
    """Provide a scratch folder whose files are published in `path` once all are written.

    `is_stale` says by its name whether a file at the top of `path` is an earlier result, which must then go.
    """
    with claim(path) as folder, folder.stage() as stage:
        yield stage
        folder.publish(stage, stale=[one.name for one in folder.path.iterdir() if one.is_file() and is_stale(one.name)])
