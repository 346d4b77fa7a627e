"""Prepare TIDIGITS, in the layout of LDC93S10: its own training and test sets, and a loop of digits."""

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import soundfile
from desphere import transcode_bytes
from folds import write_folds
from lang import write_lang
from preparation import LOCAL, Utterance, speakers_of, write_data, write_grammar, write_lines

DIGITS = ("oh", "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
WORDS = dict(zip("oz123456789", DIGITS, strict=True))
PLACE = re.compile(r"/(train|test)/(man|woman|boy|girl)/(\w+)/([oz1-9]+)([ab])(\.(wav|sph|flac))+$")


def recordings(corpus: Path) -> Iterator[tuple[Path, re.Match[str]]]:
    """Find the recordings, in capitals or not, and through links to the discs."""
    seen = set()
    for folder, below, names in os.walk(corpus, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:  # a link to a folder above, or a second one to a disc
            below.clear()
            continue
        seen.add(real)
        below.sort()
        for path in (Path(folder, name) for name in sorted(names)):
            if match := PLACE.search(path.as_posix().lower()):
                yield path, match


def is_in(corpus: Path) -> bool:
    return any(recordings(corpus))


def convert(source: Path, target: Path) -> None:
    """Write a WAV file for Kaldi, from SPHERE as on the discs, FLAC as in the later release, or WAV."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        content = source.read_bytes()
        if content.startswith(b"NIST"):
            target.write_bytes(transcode_bytes(content))
        else:
            soundfile.write(target, *soundfile.read(source, dtype="int16"))
    except Exception as error:  # The decoders have no one class for their errors.
        sys.exit(
            f"ERROR {source}: it is not readable SPHERE, FLAC or WAV audio ({error}); copy it from the corpus again"
        )


def prepare(corpus: Path) -> None:
    parts: dict[str, list[Utterance]] = {"train": [], "test": []}
    genders, ages, keys, twice = {}, {}, set(), 0
    for path, match in recordings(corpus):
        part, group, name, string, production = match.groups()[:5]
        speaker = f"{group}_{name}"
        key = f"{speaker}-{string}{production}"
        if (part, key) in keys:
            twice += 1
            continue
        keys.add((part, key))
        convert(path, wav := Path("wav", part, f"{key}.wav").resolve())
        parts[part].append(Utterance(key, speaker, wav, ["<sil>", *map(WORDS.__getitem__, string), "<sil>"]))
        genders[speaker] = "m" if group in ("man", "boy") else "f"
        ages[speaker] = "child" if group in ("boy", "girl") else "adult"
    if twice:
        print(f"WARNING {corpus}: skipping {twice} second copies of its recordings", file=sys.stderr)

    synthetic = (corpus / "SYNTHETIC").exists()
    for part, utterances in parts.items():
        if not utterances:
            sys.exit(f"ERROR {corpus}: it has no {part}/man/XX/1a.wav or the like; give the top folder of LDC93S10")
        if (count := len(speakers_of(utterances))) != 163 and not synthetic:
            print(f"WARNING {corpus}: {part} has {count} speakers, not 163; is a disc missing?", file=sys.stderr)
        write_data(part, utterances, gender=genders, age=ages)
    write_folds(parts["test"])
    write_data("all", parts["train"] + parts["test"])
    write_lang(DIGITS, 16, {"sil": 3, "sp": 1}, 0.5)
    loop = [(source, 2, word, share / len(DIGITS)) for source, share in ((1, 1), (2, 0.5)) for word in DIGITS]
    write_grammar([(0, 1, "<sil>", 1), *loop, (2, 3, "<sil>", 0.5)], {3: 1})
    write_lines(LOCAL / "splits", [""])
    write_lines(LOCAL / "source", ["Synthetic stand-in" if synthetic else "TIDIGITS"])
