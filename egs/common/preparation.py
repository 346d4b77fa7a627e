"""What the recipes' data preparation shares: data folders, dictionaries, grammars and lists."""

import itertools
import math
import shlex
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

LOCAL = Path("data/local")


@dataclass(frozen=True)
class Utterance:
    key: str
    speaker: str
    wav: Path | None  # None in a corpus of features
    words: Sequence[str]


def corpus_folder(*expected: str) -> Path:
    """The folder named on the command line, which must hold the `expected` entries."""
    if len(sys.argv) != 2:
        sys.exit(f"Usage: {sys.argv[0]} CORPUS-DIR")
    folder = Path(sys.argv[1]).resolve()
    for name in expected:
        if not (folder / name).exists():
            sys.exit(f"ERROR {folder}: it has no {name}; give the top folder of the corpus")
    return folder


def arabic_commands(corpus: Path) -> list[Utterance]:
    """The recordings of Arabic Speech Commands, which are dataset/WORD/SPEAKER_NO_TAKE.wav."""
    utterances = []
    for path in sorted(corpus.glob("dataset/*/*.wav")):
        number, _, take = path.stem.split("_")
        speaker, word = f"s{int(number):02}", path.parent.name.replace(" ", "")
        utterances.append(Utterance(f"{speaker}-{word}-{take}", speaker, path, [word]))
    return utterances


def write_lines(path: Path, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")


def read_pairs(path: Path) -> dict[str, str]:
    return dict(line.split(None, 1) for line in map(str.strip, path.read_text().splitlines()) if line)


def write_pairs(path: Path, pairs: Mapping[str, str]) -> None:
    write_lines(path, (f"{key} {pairs[key]}" for key in sorted(pairs)))


def write_data(name: str, utterances: Sequence[Utterance], **attributes: Mapping[str, str]) -> None:
    """data/NAME. An attribute such as `gender` becomes `spk2gender`."""
    folder = Path("data", name)
    folder.mkdir(parents=True, exist_ok=True)
    for stale in ("wav.scp", "feats.scp", "cmvn.scp", "utt2dur", "utt2num_frames"):
        (folder / stale).unlink(missing_ok=True)
    if paths := {one.key: str(one.wav) for one in utterances if one.wav}:
        sources = {key: f"cat {shlex.quote(path)} |" if " " in path else path for key, path in paths.items()}
        write_pairs(folder / "wav.scp", sources)
    write_pairs(folder / "text", {one.key: " ".join(one.words) for one in utterances})
    write_pairs(folder / "utt2spk", {one.key: one.speaker for one in utterances})
    write_pairs(
        folder / "spk2utt", {own[0].speaker: " ".join(one.key for one in own) for own in speakers_of(utterances)}
    )
    for attribute, values in attributes.items():
        write_pairs(folder / f"spk2{attribute}", {one.speaker: values[one.speaker] for one in utterances})


def write_dictionary(lexicon: Iterable[tuple[str, str]], silences: Sequence[str] = ("SIL",)) -> None:
    """The word <sil> is the first silence phone; the last one is the optional silence."""
    entries = sorted(set(lexicon))
    write_lines(LOCAL / "dict/lexicon.txt", (f"{word} {phones}" for word, phones in [("<sil>", silences[0]), *entries]))
    write_lines(
        LOCAL / "dict/nonsilence_phones.txt", sorted({phone for _, phones in entries for phone in phones.split()})
    )
    write_lines(LOCAL / "dict/silence_phones.txt", silences)
    write_lines(LOCAL / "dict/optional_silence.txt", silences[-1:])
    write_lines(LOCAL / "dict/extra_questions.txt", [])


def write_whole_words(words: Sequence[str], silences: Mapping[str, int]) -> None:
    """A dictionary in which each word is a phone of 16 states. `silences` gives those phones' states."""
    write_dictionary(((word, word) for word in words), list(silences))
    write_lines(
        LOCAL / "states", (f"{phone} {size}" for phone, size in {**dict.fromkeys(words, 16), **silences}.items())
    )


def write_grammar(arcs: Iterable[tuple[int, int, str, float]], finals: Mapping[int, float]) -> None:
    """From arcs (source, target, word, probability), the first of which leaves the start."""
    lines = [f"{a} {b} {word} {'<eps>' if word == '#0' else word} {-math.log(p):.6f}" for a, b, word, p in arcs]
    write_lines(LOCAL / "grammar.txt", lines + [f"{state} {-math.log(p):.6f}" for state, p in finals.items()])


def write_bigram(utterances: Sequence[Utterance], words: Iterable[str]) -> None:
    """Witten-Bell interpolation with the unigram, written out in full: vocabularies here are small."""
    edge, vocabulary = "", ["", *sorted(set(words))]
    pairs = Counter(pair for one in utterances for pair in itertools.pairwise([edge, *one.words, edge]))
    unigram = {word: 1 + sum(pairs[before, word] for before in vocabulary) for word in vocabulary}
    total, arcs, finals = sum(unigram.values()), [], {}
    for source, before in enumerate(vocabulary):
        counts = [pairs[before, word] for word in vocabulary]
        kinds = max(1, sum(map(bool, counts)))
        for target, (word, count) in enumerate(zip(vocabulary, counts, strict=True)):
            probability = (count + kinds * unigram[word] / total) / (sum(counts) + kinds)
            if word == edge:
                finals[source] = probability
            else:
                arcs.append((source, target, word, probability))
    write_grammar(arcs, finals)


def write_backoff_bigram(sentences: Iterable[Sequence[str]]) -> None:
    """Witten-Bell as above, for a large vocabulary: a pair that was not seen goes through the unigram's state."""
    edge, following = "", defaultdict[str, Counter[str]](Counter)
    for sentence in sentences:
        for before, word in itertools.pairwise([edge, *sentence, edge]):
            following[before][word] += 1
    unigram = sum(following.values(), Counter[str]())
    state = {word: number for number, word in enumerate(following)}
    lower, total = len(state), unigram.total()
    choices = [(lower, word, count / total) for word, count in unigram.items()]
    arcs = []
    for before, counts in following.items():
        mass = counts.total() + len(counts)
        arcs.append((state[before], lower, "#0", len(counts) / mass))
        for word, count in counts.items():
            choices.append((state[before], word, (count + len(counts) * unigram[word] / total) / mass))
    arcs += [(source, state[word], word, p) for source, word, p in choices if word != edge]
    write_grammar(arcs, {source: p for source, word, p in choices if word == edge})


def write_lists(folder: str, lists: Mapping[str, Iterable[Utterance]], split: str = "") -> None:
    for name, utterances in lists.items():
        write_lines(Path(f"lists{split}", folder, name), sorted(one.key for one in utterances))


def speakers_of(utterances: Iterable[Utterance]) -> list[list[Utterance]]:
    ordered = sorted(utterances, key=lambda one: (one.speaker, one.key))
    return [list(own) for _, own in itertools.groupby(ordered, lambda one: one.speaker)]
