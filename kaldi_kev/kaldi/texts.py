"""Text tables: `spk2utt`, `utt2spk`, `text` and symbol tables."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from pathlib import Path

from kaldi_kev.core.encoding import decode, encode
from kaldi_kev.core.errors import KevError, NothingDoneError
from kaldi_kev.kaldi.inputs import PathName, fields, read_lines
from kaldi_kev.kaldi.outputs import write_file
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import duplicate_key, read_dict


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
    pairs: dict[str, str] = {}
    for line in read_lines(path):
        key, *rest = fields(line, 1)
        if key in pairs:
            raise duplicate_key(str(path), key)
        pairs[key] = "".join(rest)
    return pairs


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
