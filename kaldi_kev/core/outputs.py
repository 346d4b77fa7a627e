"""Writes files and folders under the one rule for outputs.

We replace or remove only what we wrote and nobody has changed since. Anything else in the way is set aside, and named.
An input is never touched, and a file appears whole or not at all.
"""

from __future__ import annotations

import contextlib
import errno
import glob
import json
import logging
import os
import re
import shlex
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any, TypeVar

from kaldi_kev.core.account import counted, some
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.record import (
    FILE,
    PREFIX,
    Record,
    checksum,
    copy_over,
    is_inner,
    is_plain_file,
    lock,
    scratch_name,
    taking_turns,
    unlock,
)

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
            if is_plain_file(self.path / name):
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
