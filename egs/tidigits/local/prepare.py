"""Data folders, the digit loop and five folds of lists, from LDC93S10 or its stand-in."""

import random
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from desphere import transcode_bytes
from preparation import (
    LOCAL,
    Utterance,
    corpus_folder,
    speakers_of,
    write_data,
    write_grammar,
    write_lines,
    write_lists,
    write_whole_words,
)

DIGITS = ("oh", "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
WORDS = dict(zip("oz123456789", DIGITS, strict=True))
PLACE = re.compile(r"/(train|test)/(man|woman|boy|girl)/(\w+)/([oz1-9]+)([ab])\.(wav|sph)$")
FOLDS = 5


def convert(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    content = source.read_bytes()
    try:
        target.write_bytes(content if content.startswith(b"RIFF") else transcode_bytes(content))
    except Exception as error:  # The decoder has no one class for its errors.
        sys.exit(f"ERROR {source}: it is not readable SPHERE audio ({error}); copy it from the corpus again")


def take(utterances: Sequence[Utterance], digits: int) -> list[Utterance]:
    """Utterances in order, passing over those that would make more than `digits`."""
    chosen = []
    for one in utterances:
        if (size := len(one.words) - 2) <= digits:
            chosen.append(one)
            digits -= size
    return chosen or [min(utterances, key=lambda one: len(one.words))]


corpus = corpus_folder()
parts: dict[str, list[Utterance]] = {"train": [], "test": []}
genders, ages = {}, {}
for path in sorted(corpus.rglob("*")):
    if match := PLACE.search(path.as_posix().lower()):
        part, group, name, string, production, _ = match.groups()
        speaker = f"{group}_{name}"
        key = f"{speaker}-{string}{production}"
        convert(path, wav := Path("wav", part, f"{key}.wav").resolve())
        parts[part].append(Utterance(key, speaker, wav, ["<sil>", *map(WORDS.__getitem__, string), "<sil>"]))
        genders[speaker] = "m" if group in ("man", "boy") else "f"
        ages[speaker] = "child" if group in ("boy", "girl") else "adult"

synthetic = (corpus / "SYNTHETIC").exists()
for part, utterances in parts.items():
    if not utterances:
        sys.exit(f"ERROR {corpus}: it has no {part}/man/XX/1a.wav or the like; give the top folder of LDC93S10")
    if (count := len(speakers_of(utterances))) != 163 and not synthetic:
        print(f"WARNING {corpus}: {part} has {count} speakers, not 163; is a disc missing?", file=sys.stderr)
    write_data(part, utterances, gender=genders, age=ages)
write_lines(LOCAL / "source", ["Synthetic stand-in" if synthetic else "TIDIGITS"])
write_whole_words(DIGITS, {"sil": 3, "sp": 1})
loop = [(source, 2, word, share / len(DIGITS)) for source, share in ((1, 1), (2, 0.5)) for word in DIGITS]
write_grammar([(0, 1, "<sil>", 1), *loop, (2, 3, "<sil>", 0.5)], {3: 1})

# Each fifth of a speaker's utterances supplies the adaptation speech once; the rest is then scored.
generator = random.Random(1)
shuffled = [generator.sample(own, len(own)) for own in speakers_of(parts["test"])]
for fold in range(FOLDS):
    lists = {
        f"adapt{size}.{fold + 1}": [one for own in shuffled for one in take(own[fold::FOLDS], size)]
        for size in (5, 10, 20)
    }
    lists["eval"] = [one for own in shuffled for index, one in enumerate(own) if index % FOLDS != fold]
    write_lists(str(fold + 1), lists)
