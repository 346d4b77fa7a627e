"""The papers' five-fold cross-validation: which of a test speaker's utterances adapt, and which are scored."""

import random
from collections.abc import Sequence

from preparation import Utterance, speakers_of, write_lists

FOLDS = 5
AMOUNTS = (5, 10, 20)  # digits


def length(utterance: Utterance) -> int:
    return sum(word != "<sil>" for word in utterance.words)


def take(utterances: Sequence[Utterance], digits: int) -> list[Utterance]:
    """Utterances in order, passing over those that would make more than `digits`."""
    chosen = []
    for one in utterances:
        if length(one) <= digits:
            chosen.append(one)
            digits -= length(one)
    return chosen or [min(utterances, key=length)]


def write_folds(test: Sequence[Utterance], split: str = "") -> None:
    """Each fifth of a speaker's utterances supplies the adaptation speech once; the rest is then scored."""
    generator = random.Random(1)
    shuffled = [generator.sample(own, len(own)) for own in speakers_of(test)]
    for fold in range(FOLDS):
        lists = {
            f"adapt{size}.{fold + 1}": [one for own in shuffled for one in take(own[fold::FOLDS], size)]
            for size in AMOUNTS
        }
        lists["eval"] = [one for own in shuffled for index, one in enumerate(own) if index % FOLDS != fold]
        write_lists(str(fold + 1), lists, split)
