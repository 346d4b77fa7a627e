"""What was said: transcripts and dictionaries as people write them."""

from pathlib import Path

import pytest

from kaldi_kev import KevError
from kaldi_kev.audio.aligner.lexicon import Dictionary, Pauses, Phones
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.audio.mfa import dictionary_named_by
from kaldi_kev.core.account import Account

ENGLISH = ["HELLO", "WORLD", "MR.", "DON'T", "WELL-KNOWN", "'EM", "C'", "EST", "[NOISE]", "NEW YORK", "NEW", "R&B"]
MOUNTAIN, WATER, VERY, STOP = "\u5c71", "\u6c34", "\u5f88", "\u3002"


@pytest.mark.parametrize(
    ("lexicon", "text", "words"),
    [
        (ENGLISH, "\u201cHello, Mr. World!\u201d", "HELLO|MR.|WORLD"),
        (ENGLISH, "don\u2019t - hello\u2014world... well-known 'em 'hello'", "DON'T|HELLO|WORLD|WELL-KNOWN|'EM|HELLO"),
        (ENGLISH, "C'est [noise] [world] Zebra.", "C'EST|[NOISE]|[world]|Zebra"),
        (ENGLISH, "hello (new\n world), {est} <a b>world", "HELLO|(new world)|{est}|<a b>|WORLD"),
        (ENGLISH, "((hello world)) hello) [world", "((hello world))|HELLO|WORLD"),
        (ENGLISH, "hello & world 5% $hello R&B, est+est *", "HELLO|&|WORLD|5|%|$|HELLO|R&B|EST|+|EST"),
        (ENGLISH, "\u201cNew York,\u201d new world", "NEW YORK|NEW|WORLD"),
        (ENGLISH, "hello," * 600, "|".join(["HELLO"] * 600)),
        (
            ["busse", "bu\u00dfe", "stra\u00dfe"],
            "Busse Bu\u00dfe STRASSE Strasse",
            "busse|bu\u00dfe|stra\u00dfe|Strasse",
        ),
        (["STRASSE"], "Stra\u00dfe", "STRASSE"),
        (["US", "us", "Polish"], "US Us polish", "US|us|Polish"),
        (["\u0131rmak", "irmak", "izmir"], "Irmak \u0130zmir \u0130RMAK IZMIR", "\u0131rmak|izmir|irmak|izmir"),
        (["\u0130ZM\u0130R", "IRMAK"], "izmir \u0131rmak", "\u0130ZM\u0130R|IRMAK"),
        (
            [MOUNTAIN, WATER, MOUNTAIN + WATER],
            f"{WATER}{MOUNTAIN}{WATER}{VERY}{VERY}{STOP}",
            f"{WATER}|{MOUNTAIN}{WATER}|{VERY}{VERY}",
        ),
        ([MOUNTAIN, WATER], f"{MOUNTAIN}{WATER}{STOP}" * 150, "|".join([MOUNTAIN, WATER] * 150)),
    ],
    ids=lambda value: str(value)[:20],
)
def test_the_words_of_a_transcript(lexicon, text, words):
    assert TextReader(lexicon).words(text, Account()) == words.split("|")


def test_what_was_guessed_or_unknown_is_said():
    account = Account()
    TextReader([*ENGLISH, MOUNTAIN]).words(f"hello & (world) {MOUNTAIN * 2}", account)
    said = "\n".join(account.warnings())
    assert account.unknown_words == {"&": 1} and "--notes" in said and "without spaces" in said
    assert TextReader(ENGLISH, "[]").words("(hello) [hello]", Account()) == ["HELLO", "[hello]"]


@pytest.mark.parametrize(("text", "cause"), [(" ", "empty"), ("[laughs]", "only notes"), ("zebra", "this language")])
def test_why_nothing_can_be_learnt(text, cause):
    reader = TextReader(ENGLISH)
    with pytest.raises(KevError, match=cause):
        reader.require_speech(reader.words(text, Account()))


def test_a_headword_ends_at_its_tab():
    phones = Phones.guess(dict(enumerate(["sil", "a", "b", "c"], 1)), "phones")
    lexicon = Dictionary(["plan c\ta b", "ab 0.5\ta b", "c  c\t# rare", "plan 9\tb"], "it", phones, Pauses(), Account())
    found = {word: lexicon.pronunciation(word) for word in lexicon.words}
    assert found == {"plan c": ["a", "b"], "ab": ["a", "b"], "c": ["c"], "plan 9": ["b"]}


def test_mfas_list_of_dictionaries(tmp_path):
    (tmp_path / "a.dict").touch()
    (listing := tmp_path / "speakers.yaml").write_text("default: a.dict\nann: a.dict\n")
    assert Path(dictionary_named_by(str(listing))) == tmp_path / "a.dict"
    listing.write_text("default: a.dict\nann: b.dict\n")
    with pytest.raises(KevError, match=r"dictionary for each speaker.*a\.dict, b\.dict"):
        dictionary_named_by(str(listing))
