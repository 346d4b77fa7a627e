"""Tokens that the lexicon lacks, in many scripts. In what is expected, + joins the parts of one word."""

import pickle
import unicodedata

import pytest

from kaldi_kev.audio.aligner.lexicon import PAUSE, Dictionary, Pauses, Phones, parts_of
from kaldi_kev.audio.corpus.formats.textgrid import Interval
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.core.account import Account

BUCKWALTER = "<ilY >ab ab ha*A *ahab Hub kitAb $ams sa>al <in"
CASES = {
    "Korean particles": ("나 는 학교 학 교 에 에서", "나는 학교에. TED에서 철수는", "나+는 학교+에 TED+에서 철수+는"),
    "Korean, by whole syllables": ("가 ㄴ \u11ab 다", "간다", "간+다"),
    "Thai vowel sign": ("ผม ครับ บ ต", "ผมบัตครับ", "ผม บัต ครับ"),
    "Thai leading vowel": ("ผม มา", "ผมเมา", "ผม เมา"),
    "Thai following vowel": ("ผม คน", "ผมคนา", "ผม คนา"),
    "Thai final consonant": ("ผม กา น", "ผมกาน", "ผม กาน"),
    "Thai repetition sign": ("ดี มาก ๆ", "ดีมากๆ", "ดี มาก ๆ"),
    "Japanese small kana": ("き は 行っ た", "きゃくは行った", "きゃく は 行っ た"),
    "Latin among Chinese": ("我 用 i phone", "我用iPhone。", "我 用 iPhone"),
    "Chinese that has spaces": ("我们 喜欢 山 水", "我们 喜欢 山水", "我们 喜欢 山+水"),
    "Devanagari": ("घर में कम ल क या", "घरमें कमल कमी क्या घरेलू घरवाला।", "घर+में कमल कमी क्या घरेलू घरवाला"),
    "Arabic vowel points": ("كتب في ال", "كَتَبَ، فـي الكتب", "كتب في الكتب"),
    "stacked clitics": ("qu' l' on", "Qu\u2019l'on l'Zorblat", "qu'+l'+on l'+Zorblat"),
    "Catalan": ("dóna -me 'l porta ho", "Dóna-me'l porta-ho", "dóna+-me+'l porta+ho"),
    "compounds": ("well known", "well-known well\u2011zor-blat well--known", "well+known well+zor-blat well known"),
    "a quoted part": ("rock n roll", "rock-'n'-roll", "rock+n+roll"),
    "English names": ("ann a bell car son s o", "Annabell Carson Ann's O'Car", "Annabell Carson Ann's O'Car"),
    "possessives": ("ann 's", "Ann's Carson's", "ann+'s Carson+'s"),
    "wide letters and ligatures": ("fine ok", "\ufb01ne \uff2f\uff2b", "fine ok"),
    "brackets as letters": (BUCKWALTER, "<ilY kitAb >ab. [a]", "<ilY kitAb >ab [a]"),
    "unknown words with such letters": (BUCKWALTER, "ka*ab <ab sa>ab, hub", "ka*ab <ab sa>ab hub"),
    "rare brackets": (" ".join(["<ab", "ba>", *map(str, range(50))]), "<ab 1 ba>. <2>", "<ab 1 ba> <2>"),
    "X-SAMPA": ("{t k{t b}k a: ?a a", "{t a:, b}k! ?a a? ta:k", "{t a: b}k ?a a ta:k"),
}


@pytest.mark.parametrize("form", ["NFC", "NFD"])
@pytest.mark.parametrize(("lexicon", "text", "expected"), CASES.values(), ids=list(CASES))
def test_where_tokens_are_cut(lexicon, text, expected, form):
    words = TextReader(lexicon.split()).words(unicodedata.normalize(form, text), Account())
    assert " ".join("+".join(parts_of(word)) for word in words) == expected


def test_a_cut_token_is_one_word_and_only_its_unknown_part_is_counted():
    reader, account = TextReader(["l'", "well", "known"]), Account()
    words = pickle.loads(pickle.dumps(reader.words("L'Zorblat, Well-known!", account)))
    assert words == ["l'Zorblat", "well-known"] and parts_of(words[1]) == ("well", "known")
    assert account.unknown_words == {"Zorblat": 1} and "well + known" in "\n".join(account.warnings())
    reader.require_speech(words)


@pytest.mark.parametrize(("lexicon", "text", "_"), CASES.values(), ids=list(CASES))
def test_the_words_of_our_textgrid_are_read_back_as_they_were(lexicon, text, _):
    reader = TextReader(lexicon.split())
    words = reader.words(text, Account())
    again = reader.words_of_each([Interval(at, at + 1, str(word)) for at, word in enumerate(words)])
    assert [(label.start, parts_of(word)) for word, label in again] == list(enumerate(map(parts_of, words)))


def paths(graph, state=0):
    """List every way through a graph, as (phone, word) pairs."""
    onward = (
        (((arc.phone, arc.word),) if arc.phone else ()) + rest
        for arc in graph.arcs[state]
        for rest in paths(graph, arc.target)
    )
    return {*onward, *([()] if state in graph.finals else [])}


@pytest.mark.parametrize(("between", "count"), [(0.5, 8), (0, 1)])
def test_pauses_come_only_between_words_and_only_if_the_model_has_them(between, count):
    phones = Phones.guess(dict(enumerate(["sil", "spn", "a", "b"], 1)), "phones")
    lexicon = Dictionary(["l' a", "b 1.0 0.3 1.0 1.0 b"], "it", phones, Pauses(between), Account())
    ways = paths(lexicon.graph(TextReader(lexicon.words).words("l'Zorblat b", Account())))
    assert len(ways) == count
    assert {tuple(step for step in way if step[1] != PAUSE) for way in ways} == {((3, 0), (2, 0), (4, 1))}
