"""Prepare the ten digits of Arabic Speech Commands, split five ways by speaker so that everyone is tested once."""

import sys
from pathlib import Path

from folds import FOLDS, write_folds
from preparation import LOCAL, arabic_commands, speakers_of, write_data, write_grammar, write_lines, write_whole_words

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
SPLITS = 5


def is_in(corpus: Path) -> bool:
    return (corpus / "dataset/zero").is_dir()


def prepare(corpus: Path) -> None:
    utterances = [one for one in arabic_commands(corpus) if one.words[0] in DIGITS]
    speakers = speakers_of(utterances)
    if missing := [word for word in DIGITS if all(one.words[0] != word for one in utterances)]:
        sys.exit(f"ERROR {corpus}: it has no recordings in dataset/{missing[0]}; copy the corpus again")
    if len(speakers) < SPLITS or min(map(len, speakers)) < FOLDS:
        sys.exit(f"ERROR {corpus}: it has too few speakers or recordings for the folds; copy the corpus again")
    if len(utterances) != 3000:
        print(f"WARNING {corpus}: it has {len(utterances)} digits, not 3000; is the copy whole?", file=sys.stderr)

    write_data("all", utterances)
    splits = [f"_{number + 1}" for number in range(SPLITS)]
    for number, split in enumerate(splits):
        tested = [own[0].speaker for own in speakers[number::SPLITS]]
        write_lines(LOCAL / f"test{split}", tested)
        write_lines(LOCAL / f"train{split}", (own[0].speaker for own in speakers if own[0].speaker not in tested))
        write_folds([one for one in utterances if one.speaker in tested], split)
    write_whole_words(DIGITS, {"sil": 3})
    write_grammar(((0, 1, word, 1 / len(DIGITS)) for word in DIGITS), {1: 1.0})
    write_lines(LOCAL / "splits", splits)
    write_lines(LOCAL / "source", ["Arabic Speech Commands"])
