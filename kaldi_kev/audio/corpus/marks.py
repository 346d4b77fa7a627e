"""What the user marked in an utterance, words or phones, as limits on its alignment."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from kaldi_kev.audio.aligner.lexicon import PAUSE, Arc, Lexicon, PhoneGraph, Phones
from kaldi_kev.audio.corpus.formats.textgrid import Interval
from kaldi_kev.audio.corpus.segments import Segment
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.audio.corpus.utterances import touch
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError, require

DISAGREE = "Transcripts that disagree with the words of their TextGrid; the TextGrid's words are used"
_LACKING = "Phone tiers that are mostly not in the model's phones, where the words are aligned instead"
_OWN_LABELS = "Labels for a phone that the model lacks, which are kept"
_SOME_PHONES = "Phone tiers that mark only part of the transcript, which is aligned instead"
_SOME_WORDS = "Word tiers that mark only part of the transcript, which is aligned instead"
_NO_WORDS = "only single phones are marked in it, and no words; add its transcript"

_SHORTEST_PAUSE = 0.03  # seconds: a silence model needs three frames
_LEAST_COVER = 0.6  # of a transcript's phones or words, for a tier to be its alignment


@dataclass(frozen=True)
class Transcript:
    """An utterance's words, and as much of their timing as the user gave."""

    words: Sequence[str]
    word_spans: Sequence[Interval] = ()  # for each word, the interval that it must stay inside
    phones: Sequence[Interval] = ()  # a whole alignment, which is kept as it is
    word_tier: Sequence[Interval] = ()  # the words of that alignment
    chain: PhoneGraph | None = None  # those phones, with pauses between them
    chain_spans: Sequence[tuple[float, float]] = ()

    @property
    def has_word_boundaries(self) -> bool:
        """Whether `word_spans` are the words' own edges, and not loose marks around them."""
        return len(set(self.word_spans)) == len(self.words) and touch(self.word_spans)

    @property
    def is_corrected(self) -> bool:
        """Whether it gives boundaries that our own alignment of its words can be compared with."""
        return bool(self.words) and (bool(self.phones) or self.has_word_boundaries)

    def span_of(self, arc: Arc) -> tuple[float, float]:
        """Give the seconds that a phone of the utterance's graph must lie within."""
        if self.chain:
            return self.chain_spans[arc.target - 1]
        return (-math.inf, math.inf) if arc.word == PAUSE else self.word_spans[arc.word][:2]


def model_name(label: str, phones: Phones) -> str:
    """Find the model's name for a phone's label, which may differ in case, stress or word position."""
    bare = phones.plain_name(phones.numbers[label]) if label in phones.numbers else label
    forms = (form for text in (bare, bare.rstrip("012")) for form in (text, text.upper(), text.lower()))
    return next((form for form in forms if form in phones.plain_names), label)


def _stand_in(label: str, phones: Phones) -> str:
    """Choose the model's phone for any label: the longest that it starts with, as t for t_h, or else that of noise."""
    name = model_name(label, phones)
    if name in phones.plain_names:
        return name
    starts = (model_name(label[:size], phones) for size in range(len(label) - 1, 0, -1))
    return next(filter(phones.is_spoken, starts), phones.plain_name(phones.unknown))


def is_whole(marked: Sequence[str], words: Sequence[str], marks: Sequence[Interval], *, has_phones: bool) -> bool:
    """Tell whether a word tier, with the words `marked`, is a version of the transcript `words` and not just a part."""
    if len(marked) >= len(words):
        return True
    is_excerpt = f" {' '.join(marked)} " in f" {' '.join(words)} "
    return touch(marks) and len(marked) >= _LEAST_COVER * len(words) and (has_phones or not is_excerpt)


def _by_word(places: Sequence[int], phones: Sequence[Interval]) -> Iterator[tuple[int, list[Interval]]]:
    """Group the phones of each word. `places` gives each phone's word, as its place in the transcript."""
    for place, group in itertools.groupby(zip(places, phones, strict=True), lambda pair: pair[0]):
        yield place, [one for _, one in group]


def word_tier(places: Sequence[int], phones: Sequence[Interval], words: Sequence[str]) -> list[Interval]:
    """Give each of the `words` the time of its phones. `places` gives each phone's word."""
    return [Interval(own[0].start, own[-1].end, words[place]) for place, own in _by_word(places, phones)]


def _chain(segment: Segment, places: Sequence[int], phones: Phones) -> tuple[PhoneGraph, list[tuple[float, float]]]:
    """Chain the marked phones into a graph, with pauses in their gaps, and return it with each phone's times.

    `places` gives each phone's word. KeyError names a phone that the model lacks.
    """
    graph = PhoneGraph()
    edges = [segment.start]

    def add(phone: int, end: float, word: int) -> None:
        graph.finals = {graph.add_chain(len(edges) - 1, [phone], 0.0, word): 0.0}
        edges.append(end)

    def pause_until(time: float) -> None:
        if phones.pause and time - edges[-1] >= _SHORTEST_PAUSE:
            add(phones.pause, time, PAUSE)

    for place, own in _by_word(places, segment.phones):
        for one, phone in zip(own, phones.spell([_stand_in(one.text, phones) for one in own]), strict=True):
            pause_until(one.start)
            add(phone, one.end, place)
    pause_until(segment.end or 0.0)
    return graph, list(itertools.pairwise([-math.inf, *edges[1:-1], math.inf]))


def edit_steps(names: list[str], marks: Sequence[Interval], phones: Phones) -> Iterator[tuple[int, int, bool]]:
    """Align some phones' `names` with a person's `marks`, by the least edit distance.

    For each mark, yield its index, that of the last name reached (-1 before the first), and whether the two are paired.
    """
    reached = -1
    index = 0
    for name, label in require("kaldialign", "host").align(names, [model_name(one.text, phones) for one in marks], ""):
        reached += bool(name)
        if label:
            yield index, reached, bool(name)
            index += 1


def _with_phones(
    segment: Segment, words: Sequence[str], marks: Sequence[Interval], lexicon: Lexicon
) -> Transcript | None:
    """Make a transcript of the phone tier; None if that leaves out much. `marks` is the word tier, if it is whole."""
    phones = segment.phones
    spoken = list(map(lexicon.pronunciation, words))
    if marks:
        starts = [mark.start for mark in marks]
        places = [max(bisect.bisect(starts, one.middle) - 1, 0) for one in phones]
    elif words:
        owners = [place for place, own in enumerate(spoken) for _ in own]
        steps = edit_steps(list(itertools.chain(*spoken)), phones, lexicon.phones)
        places = [owners[reached] if reached >= 0 else 0 for _, reached, _ in steps]
    elif touch(phones):  # With no words at all, a word is whatever lies between two pauses.
        places = [0, *itertools.accumulate(b.start - a.end >= _SHORTEST_PAUSE for a, b in itertools.pairwise(phones))]
    else:
        raise BadUtteranceError(_NO_WORDS)
    if len(phones) < _LEAST_COVER * sum(map(len, spoken)):
        return None
    if words and not marks:
        marks = word_tier(places, phones, words)
    if len(set(places)) < len(marks) or len(marks) < _LEAST_COVER * len(words):
        return None
    return Transcript(words, (), phones, marks, *_chain(segment, places, lexicon.phones))


def transcript_of(segment: Segment, lexicon: Lexicon, reader: TextReader, account: Account) -> Transcript:
    """Look up a segment's words, and keep the user's marks if they cover the transcript."""
    # Fewer marks do not count, since the speech around a lone marked vowel is not silence.
    counted = Account(word_list=account.word_list)
    words = reader.words(segment.text or "", counted)
    marked = reader.words_of_each(segment.words)
    said = [word for word, _ in marked]
    marks = segment.words if is_whole(said, words, segment.words, has_phones=bool(segment.phones)) else ()
    if marks and words and said != words:
        account.remark(segment.key, DISAGREE)
    if segment.phones:
        names = lexicon.phones
        lacking = [one.text for one in segment.phones if model_name(one.text, names) not in names.plain_names]
        try:
            if 2 * len(lacking) > len(segment.phones):
                raise KeyError(lacking[0])
            if whole := _with_phones(segment, said if marks else words, marks, lexicon):
                for label in dict.fromkeys(lacking):
                    account.remark(f"{label} in {segment.key}", _OWN_LABELS)
                return whole
            account.remark(segment.key, _SOME_PHONES)
        except KeyError as error:
            account.remark(f"{segment.key} ({error.args[0]})", _LACKING)
    account.add(counted)
    reader.require_speech(words)
    if segment.words and not marks:
        account.remark(segment.key, _SOME_WORDS)
    return Transcript(said, [mark for _, mark in marked]) if marks else Transcript(words)
