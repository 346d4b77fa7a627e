"""Prepare the ten digits of Arabic Speech Commands, split five ways by speaker so that everyone is tested once."""

import sys
from pathlib import Path

from folds import DIGITS, FOLDS, write_isolated
from preparation import arabic_commands, speakers_of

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
    write_isolated("Arabic Speech Commands", utterances, SPLITS, 16, 0.5)
