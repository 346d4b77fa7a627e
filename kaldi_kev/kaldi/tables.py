"""Reads and writes Kaldi's tables: those behind `ark` and `scp` specifiers, and text files such as `utt2spk`."""

from __future__ import annotations

import contextlib
import logging
import re
from collections.abc import Callable, Collection, Container, Generator, Mapping
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from kaldi_kev.core.encoding import decode, encode
from kaldi_kev.core.errors import KevError, NothingDoneError
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.streams import (
    Output,
    PathName,
    check_output,
    fields,
    open_input,
    open_output,
    read_lines,
    read_object,
    split_offset,
    write_file,
)
from kaldi_kev.kaldi.writer import Writer

T = TypeVar("T")
Entries = Generator[tuple[str, T], None, None]
logger = logging.getLogger(__name__)

_FLAGS = {"ark", "scp", "t", "b", "s", "ns", "cs", "ncs", "o", "no", "p", "np", "bg", "f", "nf"}
_RANGE = re.compile(r"(.+)\[([^\[\]]*)\]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def _parse(specifier: str) -> tuple[list[str], str]:
    """Take an rspecifier or a wspecifier, such as `ark,t:file`, apart into its flags and its name."""
    if not is_specifier(specifier):
        raise KevError(f"{specifier}: not a table specifier; write ark:FILE or scp:FILE")
    flags, _, name = specifier.partition(":")
    return flags.split(","), name


def is_specifier(text: str) -> bool:
    flags, colon, _ = text.partition(":")
    found = set(flags.split(","))
    return bool(colon and found <= _FLAGS and found & {"ark", "scp"})


def _pairs(path: PathName) -> Entries[str]:
    for line in read_lines(path):
        key, *rest = fields(line, 1)
        yield key, "".join(rest)


def read_script(source: str) -> Entries[str]:
    """Read the keys and locations in an `.scp` file."""
    for key, location in _pairs(source):
        if not location:
            raise KevError(f"{source}: the line {key[:60]!r} has no location; write 'key file' on each line")
        yield key, location


def _select(value: T, selection: str, location: str) -> T:
    """Apply a range such as `3:5` or `3:5,0:12`, whose ends are included."""
    parts = [re.fullmatch(r"([0-9]{1,9}):([0-9]{1,9})|:", part) for part in selection.split(",")]
    if not isinstance(value, np.ndarray) or len(parts) > value.ndim or not all(parts):
        raise KevError(f"{location}: the range cannot be applied; write [first:last] after a matrix")
    slices = []
    for axis, part in enumerate(parts):
        assert part
        size = value.shape[axis]
        first, last = (int(part[1]), int(part[2])) if part[1] else (0, size - 1)
        slack = 3 if axis == 0 else 0  # As in Kaldi: segment times overshoot by a frame or two.
        if first > last or first >= size or last >= size + slack:
            raise KevError(f"{location}: the range is outside the shape {value.shape}; correct the .scp file")
        slices.append(slice(first, last + 1))
    return value[tuple(slices)]  # type: ignore[return-value]


class Locations(Generic[T]):
    """Reads what `.scp` lines point to, keeping the last archive open."""

    def __init__(self, read: Callable[[Reader], T], *, permissive: bool = False) -> None:
        self._read = read
        self._permissive = permissive
        self._stack = contextlib.ExitStack()
        self._open: tuple[str, Reader] | None = None

    def get(self, key: str, location: str) -> T | None:
        try:
            ranged = _RANGE.fullmatch(location)
            value = self._object(key, ranged[1] if ranged else location)
            return _select(value, ranged[2], location) if ranged else value
        except KevError as error:
            if not self._permissive:
                raise
            logger.warning("Passing over %s, as the 'p' flag asks: %s", key, error)
            return None

    def _object(self, key: str, location: str) -> T:
        path, offset = split_offset(location)
        if offset is None:
            return read_object(location, self._read)
        if self._open is None or self._open[0] != path:
            self.close()
            self._open = path, self._stack.enter_context(open_input(path))
        reader = self._open[1]
        reader.key = key
        reader.seek(offset)
        reader.begin()
        if not reader.peek(1):
            reader.truncated()
        return self._read(reader)

    def close(self) -> None:
        self._open = None
        self._stack.close()


def read_table(rspecifier: str, read: Callable[[Reader], T], wanted: Container[str] | None = None) -> Entries[T]:
    """Read a table's entries in order: all of them, or only the `wanted` ones."""
    flags, name = _parse(rspecifier)
    if "scp" in flags:
        with contextlib.closing(Locations(read, permissive="p" in flags)) as locations:
            for key, location in read_script(name):
                found = locations.get(key, location) if wanted is None or key in wanted else None
                if found is not None:
                    yield key, found
        return
    whole = 0
    try:
        with open_input(name) as reader:
            for key, value in read_entries(reader, read):
                whole += 1
                if wanted is None or key in wanted:
                    yield key, value
    except KevError as error:
        if "p" not in flags or not whole:
            raise
        logger.warning("Keeping the %d whole entries before a fault, as the 'p' flag asks: %s", whole, error)


def read_entries(reader: Reader, read: Callable[[Reader], T]) -> Entries[T]:
    """Read the entries of an open archive."""
    while not reader.at_end():
        reader.key = None
        key = reader.token().removeprefix("\ufeff")
        if not key or _CONTROL.search(key):
            reader.fail(
                f"expected the key of a table entry, found {key[:20]!r}", "give an archive, or check its writer"
            )
        reader.key = key
        reader.begin()
        yield key, read(reader)


def duplicate_key(source: object, key: str) -> KevError:
    return KevError(f"{source}: the key {key!r} appears twice; remove one of the entries")


def once_each(entries: Entries[T], source: object) -> Entries[T]:
    """Pass on the entries of the table `source`, and refuse a key that comes again."""
    seen = set()
    with contextlib.closing(entries):
        for key, value in entries:
            if key in seen:
                raise duplicate_key(source, key)
            seen.add(key)
            yield key, value


def read_dict(rspecifier: str, read: Callable[[Reader], T], wanted: Container[str] | None = None) -> dict[str, T]:
    return dict(once_each(read_table(rspecifier, read, wanted), rspecifier))


class Lookup(Generic[T]):
    """A table whose entries are taken by key, each once, in any order.

    An archive is read only as far as needed. Wanted entries passed on the way wait on a shelf,
    so memory stays flat and the order of keys never matters, whatever the `s` and `cs` flags say.
    Leaving the context reads to the end, to find a truncation or a failed command.
    """

    def __init__(
        self, source: str | Mapping[str, str], read: Callable[[Reader], T], wanted: Container[str] | None = None
    ) -> None:
        """`source` is an rspecifier, or else the locations by key, as an `.scp` file would give them."""
        rspecifier = source if isinstance(source, str) else "scp:"
        flags, name = _parse(rspecifier)
        self._locations = Locations(read, permissive="p" in flags)
        self._entries = once_each(read_table(rspecifier, read, wanted), rspecifier)
        self._shelf = Shelf[T]()
        self._script = None
        if "scp" in flags:
            self._script = dict(once_each(read_script(name), source) if isinstance(source, str) else source)

    def take(self, key: str) -> T | None:
        if self._script is not None:
            return self._locations.get(key, self._script[key]) if key in self._script else None
        if key in self._shelf:
            return self._shelf.pop(key)
        for found, value in self._entries:
            if found == key:
                return value
            self._shelf[found] = value
        return None

    def __enter__(self) -> Lookup[T]:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with contextlib.closing(self._entries), contextlib.closing(self._locations), contextlib.closing(self._shelf):
            if kind is None and self._script is None:
                for _entry in self._entries:
                    pass


class TableWriter(contextlib.ExitStack):
    """Writes `ark:`, `ark,scp:` or `scp:` tables. Nothing is opened before the first entry."""

    def __init__(self, wspecifier: str) -> None:
        super().__init__()
        flags, name = _parse(wspecifier)
        self.binary, self._permissive = "t" not in flags, "p" in flags
        self._script = None if "ark" in flags else dict(read_script(name))
        self._names = [name]
        self._outputs: list[Output] = []
        if "ark" not in flags:
            return
        if "scp" in flags:
            self._names = name.split(",", 1)
            if len(self._names) < 2 or flags.index("scp") < flags.index("ark"):
                raise KevError(f"{wspecifier}: an archive with a script needs two names; write ark,scp:A.ark,A.scp")
        for name in self._names:
            check_output(name)

    def write(self, key: str, write: Callable[[Writer, T], None], value: T) -> int:
        """Add an entry, and return the offset of its value in the file."""
        return self.put(key, serialise(write, value, binary=self.binary))

    def put(self, key: str, content: bytes) -> int:
        """Add an entry whose value is already serialised, and return the offset of that value."""
        if not key or " " in key or _CONTROL.search(key):
            raise KevError(f"{self._names[0]}: {key!r} cannot be a table key; use a name without white space")
        if self._script is not None:
            if key in self._script:
                write_file(self._script[key], content)
            elif self._permissive:
                logger.warning("Not writing %s, as the 'p' flag asks: %s has no line for it", key, self._names[0])
            else:
                raise KevError(f"{self._names[0]}: no line for {key!r}; add one that names its output file")
            return 0
        if not self._outputs:
            # The script is opened first and so is put in place last: it never points into a missing archive.
            self._outputs = [self.enter_context(open_output(name)) for name in self._names[::-1]][::-1]
        archive, *scripts = self._outputs
        archive.write(encode(key) + b" ")
        for script in scripts:
            script.write(encode(f"{key} {archive.name}:{archive.position}\n"))
            script.flush()
        archive.write(content)
        archive.flush()
        return archive.position - len(content)


def serialise(write: Callable[[Writer, T], None], value: T, *, binary: bool = True) -> bytes:
    writer = Writer(binary=binary)
    write(writer, value)
    return writer.getvalue()


def read_words(reader: Reader) -> list[str]:
    """Read the rest of a line as words, as in `spk2utt` and `text`."""
    if reader.binary:
        reader.fail("expected a line of words, found binary data", "give a text table such as spk2utt")
    return [decode(word) for word in reader.line().split()]


def read_spk2utt(rspecifier: str) -> dict[str, list[str]]:
    """Read speakers and their utterances, and sort both in byte order, as Kaldi needs them."""
    table = read_dict(rspecifier, read_words)
    if not table or (not any(table.values()) and all("," in speaker for speaker in table)):
        remedy = "write 'speaker utterance utterance ...' on each line"
        if table:
            raise KevError(f"{rspecifier}: commas separate its fields, and only spaces can; {remedy}")
        raise NothingDoneError(f"{rspecifier}: it is empty; {remedy}")
    owner: dict[str, str] = {}
    for speaker, utterances in table.items():
        for utterance in utterances:
            if utterance in owner:
                raise KevError(
                    f"{rspecifier}: utterance {utterance!r} is listed under {owner[utterance]!r} and again under "
                    f"{speaker!r}; list it once, and check that this is spk2utt and not utt2spk"
                )
            owner[utterance] = speaker
    return {speaker: sorted(table[speaker], key=encode) for speaker in sorted(table, key=encode)}


def read_pairs(path: PathName) -> dict[str, str]:
    """Read a text table such as `utt2spk`: each key with the rest of its line."""
    return dict(once_each(_pairs(path), path))


def pairs_as_text(pairs: Mapping[str, str]) -> str:
    return "".join(f"{key} {pairs[key]}\n" for key in sorted(pairs, key=encode))


def write_pairs(path: PathName, pairs: Mapping[str, str]) -> None:
    write_file(path, pairs_as_text(pairs))


def write_speakers(folder: Path, utt2spk: Mapping[str, str]) -> None:
    """Write `utt2spk` and `spk2utt`."""
    write_pairs(folder / "utt2spk", utt2spk)
    write_pairs(folder / "spk2utt", {name: " ".join(keys) for name, keys in by_speaker(utt2spk, utt2spk).items()})


def by_speaker(utterances: Collection[str], utt2spk: Mapping[str, str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for utterance in sorted(utterances, key=lambda key: (encode(utt2spk[key]), encode(key))):
        groups.setdefault(utt2spk[utterance], []).append(utterance)
    return groups


def read_symbols(path: PathName) -> dict[int, str]:
    """Read `words.txt` or `phones.txt` into names by number."""
    pairs = read_pairs(path)
    for symbol, number in pairs.items():
        if not re.fullmatch(r"[0-9]{1,10}", number):
            raise KevError(f"{path}: {symbol!r} has no number; write 'symbol number' on each line")
    return {int(number): symbol for symbol, number in pairs.items()}
