"""The papers' five-fold cross-validation: which of a test speaker's utterances adapt, and which are scored."""

import random
from collections.abc import Mapping, Sequence

from lang import write_lang
from preparation import LOCAL, Utterance, speakers_of, write_data, write_grammar, write_lines, write_lists

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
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


def write_isolated(
    source: str, utterances: Sequence[Utterance], count: int, states: int, pause: float, **attributes: Mapping[str, str]
) -> None:
    """Prepare a corpus of isolated digits in `count` splits by speaker, so that everyone is tested once."""
    write_data("all", utterances, **attributes)
    speakers, splits = speakers_of(utterances), [f"_{number + 1}" for number in range(count)]
    for number, split in enumerate(splits):
        tested = {own[0].speaker for own in speakers[number::count]}
        test = [one for one in utterances if one.speaker in tested]
        write_data(f"train{split}", [one for one in utterances if one.speaker not in tested], **attributes)
        write_data(f"test{split}", test, **attributes)
        write_folds(test, split)
    write_lang(DIGITS, states, {"sil": 3}, pause)
    write_grammar(((0, 1, word, 1 / len(DIGITS)) for word in DIGITS), {1: 1.0})
    write_lines(LOCAL / "splits", splits)
    write_lines(LOCAL / "source", [source])
