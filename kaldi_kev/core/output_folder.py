"""A folder that a run writes its results into, under the one rule for outputs.

We replace or remove only what we wrote and nobody has changed. Anything else in the way is set aside, and named. An
input is never touched. `core/record.py` knows which files are ours.
"""

from __future__ import annotations

import contextlib
import logging
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from kaldi_kev.core import record
from kaldi_kev.core.account import counted, some
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.output_file import cannot_write, make_folder, scratch_name
from kaldi_kev.core.protection import is_protected
from kaldi_kev.core.record import Record, checksum

F = TypeVar("F", bound="OutputFolder")
logger = logging.getLogger(__name__)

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
        if moved := self._set_aside:
            amount = counted(len(moved), "file")
            logger.warning("Set aside %s that we did not write, or that changed since: %s", amount, some(moved))

    @property
    def is_empty(self) -> bool:
        return all(name.startswith(record.PREFIX) for name in os.listdir(self.path))

    def check(self, name: str) -> None:
        """Refuse now a file that could not be written later."""
        path = self.path / name
        if is_protected(str(path)) and not path.is_symlink():
            raise KevError(f"{path}: the output would overwrite an input; give another folder")
        if path.is_dir():
            raise KevError(f"{path}: it is a folder, where a file is to be written; move it")
        above = next(filter(os.path.lexists, path.parents))
        if not (above.is_dir() and os.access(above, os.W_OK | os.X_OK)):
            raise KevError(f"{above}: it is not a folder that can be written; move it, or check its permissions")

    def is_changed(self, name: str) -> bool:
        """Tell whether we wrote the file, and someone has changed it since."""
        return name in self.record.names() and (self.path / name).is_file() and not self.record.owns(name)

    def remove(self, name: str, successor: Path | None = None) -> None:
        """Take a file away: for good if it is ours, and else to the folder of what is set aside."""
        if is_protected(str(path := self.path / name)) and not path.is_symlink():
            return
        if place := self.record.make_room(name, successor):
            self._set_aside.append(f"{path} as {place}")
        path.unlink(missing_ok=True)
        if not successor:
            with contextlib.suppress(OSError):  # Only empty folders go.
                for above in list(Path(name).parents)[:-1]:
                    (self.path / above).rmdir()

    def adopt(self, names: Iterable[str]) -> None:
        """Record files that other programs have just written for us."""
        for name in names:
            if (path := self.path / name).is_file() and not path.is_symlink():
                self.record.add(name, checksum(path))

    @contextlib.contextmanager
    def stage(self) -> Iterator[Path]:
        """Provide a scratch folder on the same disk, in which to write results before they are published."""
        stage = self.path / scratch_name()
        try:
            make_folder(stage)
            yield stage
        finally:
            shutil.rmtree(stage, ignore_errors=True)

    def publish(self, stage: Path, inner: str = "", *, stale: Iterable[str] = (), note: Any = None) -> list[str]:
        """Move the files of `stage`, or of its subfolder `inner`, to the same places here, and return their names.

        `stale` are earlier results that must not stay beside these. All the old files go before the first new one
        comes, so that no interruption leaves a mixture of two runs.
        """
        names = files_under(stage, inner)
        for name in names:
            self.check(name)
        try:
            for name in sorted(set(stale).difference(names)):
                self.remove(name)
            for name in names:
                self.remove(name, stage / name)
            for name in names:
                self.record.add(name, checksum(stage / name), note)
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(stage / name, self.path / name)
        except OSError as error:
            raise cannot_write(error.filename or self.path, error) from None
        return names

    def write(self, name: str, content: bytes | str, note: Any = None) -> None:
        """Publish one file. Its record keeps `note`."""
        with self.stage() as stage:
            make_folder((stage / name).parent)
            try:
                (stage / name).write_bytes(encode(content) if isinstance(content, str) else content)
            except OSError as error:
                raise cannot_write(stage / name, error) from None
            self.publish(stage, note=note)


@contextlib.contextmanager
def _locked(path: Path, *, shared: bool) -> Iterator[bool]:
    """Make the folder and lock it, and say whether we have it to ourselves. If nothing is written, it goes again."""
    if os.path.lexists(path) and not path.is_dir():
        raise KevError(f"{path}: it is a file; give a new folder")
    made = [folder for folder in (path, *path.parents) if not os.path.lexists(folder)]
    make_folder(path)
    try:
        descriptor = os.open(path / record.FILE, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise cannot_write(path, error) from None
    with open(descriptor, "rb"):
        is_alone = record.lock(descriptor, path, shared=shared) and not shared
        try:
            yield is_alone
        finally:
            with contextlib.suppress(OSError, KevError):
                record.lock(descriptor, path)
                if not os.fstat(descriptor).st_size:
                    (path / record.FILE).unlink()
                    for folder in made:
                        folder.rmdir()


@contextlib.contextmanager
def claim(path: str | os.PathLike[str], *, shared: bool = False) -> Iterator[OutputFolder]:
    """Take a folder for this run. Do it before the work: it fails if the folder cannot be written, or is in use.

    Jobs that each write other files may have it `shared`. Within a claim, claiming the same folder again is free.
    """
    path = Path(path)
    if held := [one for one in _claimed.get() if path.is_dir() and path.samefile(one.path)]:
        yield held[0]
        return
    with _locked(path, shared=shared) as is_alone, OutputFolder(path) as folder:
        for left in path.glob(scratch_name("*")) if is_alone else ():
            shutil.rmtree(left, ignore_errors=True)  # It is the stage of a run that was killed.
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
