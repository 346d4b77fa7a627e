"""Who speaks, when, and on which channel, in folders of recordings."""

import logging
from pathlib import Path

import numpy as np
import pytest
import soundfile

from kaldi_kev import KevError
from kaldi_kev.audio.aligner.lexicon import Dictionary, Pauses, Phones
from kaldi_kev.audio.corpus.formats import textgrid
from kaldi_kev.audio.corpus.formats.textgrid import Interval, Tier
from kaldi_kev.audio.corpus.marks import transcript_of
from kaldi_kev.audio.corpus.options import ReadingOptions
from kaldi_kev.audio.corpus.reading import read_corpus
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.core.account import Account

PHONES = Phones.guess(dict(enumerate(["sil", "a", "b", "c", "pau"], 1)), "phones")
LEXICON = Dictionary(["ab a b", "cab c a b", "pau pau a", "<sil> sil"], "it", PHONES, Pauses(), Account())
NOISE = np.random.default_rng(0).normal(0, 0.1, (32000, 2))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "rec").mkdir()
    monkeypatch.chdir(tmp_path / "rec")


def write(name, text=None, samples=NOISE[:, 0], **tiers):
    """Four seconds, with a .lab file, or a TextGrid of tiers of (start, end, text)."""
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(name, samples, 8000)
    if text is not None:
        Path(name).with_suffix(".lab").write_text(text)
    if tiers:
        grid = [Tier(tier, [Interval(*one) for one in own]) for tier, own in tiers.items()]
        Path(name).with_suffix(".TextGrid").write_text(textgrid.render(grid, 4))


def read(**options):
    account = Account()
    segments = read_corpus(Path(), LEXICON, ReadingOptions(**options), account, stored=False).segments
    return segments, "\n".join(account.warnings())


def speakers(**options):
    return [one.speaker for one in read(**options)[0]]


def transcript():
    (segment,), account = read()[0], Account()
    return transcript_of(segment, LEXICON, TextReader(LEXICON.words), account), "\n".join(account.warnings())


@pytest.mark.parametrize(
    ("rule", "names"),
    [
        ("auto", "kids kids"),
        ("folder", "ann bob"),
        ("folder:2", "ann bob"),
        ("file", "s01_a s02_b"),
        ("name:3", "s01 s02"),
        ("name:_(.)", "a b"),
    ],
)
def test_what_names_the_speaker(rule, names, caplog):
    caplog.set_level(logging.INFO)
    write("kids/ann/s01_a.wav", "ab")
    write("kids/bob/s02_b.wav", "ab")
    assert speakers(speaker=rule) == names.split() and f"Found {len(set(names.split()))} speaker" in caplog.text
    assert ("--speaker=folder: 2 (kids/ann, kids/bob)" in read(speaker=rule)[1]) == (rule == "auto")


def test_a_lone_tier_names_the_speaker_where_that_is_plain_and_else_says_so():
    write("day1/a.wav", Ann=[(0, 1, "ab")])
    assert speakers() == ["day1"] and "--speaker=tier: 1 (Ann (in day1))" in read()[1]
    assert speakers(speaker="tier") == ["Ann"]
    write("day1/b.wav", Bob=[(0, 1, "ab")])
    assert speakers() == ["Ann", "Bob"]


def test_files_at_the_top_whose_names_fall_into_groups():
    for name in ("ann_1", "ann_2", "bob_1"):
        write(f"{name}.wav", "ab")
    assert speakers() == ["rec"] * 3 and "--speaker=name:^[^_-]+" in read()[1]
    assert speakers(speaker="name:^[^_-]+") == ["ann", "ann", "bob"]


@pytest.mark.parametrize(
    ("speech", "other"),
    [
        ("tx@Ann", "ft@Ann"),
        ("tx@Ann", "xyz@Ann"),
        ("Ann", "Ann (free translation)"),
        ("Ann - utterances", "Notes_Ann"),
        ("Ann_phrase-txt-tur", "Ann_phrase-gls-en"),
        ("Ann", "English"),
    ],
)
def test_translations_and_notes_are_not_speakers(speech, other):
    write("u.wav", **{speech: [(0, 1, "ab"), (2, 3, "ab")], other: [(0, 1, "cab"), (2, 3, "cab")]})
    segments, said = read()
    assert [(one.speaker, one.text) for one in segments] == [("Ann", "ab")] * 2 and f"tier {other}" in said
    assert [one.text for one in read(tiers=other)[0]] == ["cab"] * 2


def test_whose_tiers_they_are():
    names = {"Zoe Lee": 0, "Zoe Lee - words": 0, "Bob_phones": 1, "Edwords": 2}
    write("u.wav", **{name: [(at, at + 0.5, "ab")] for name, at in names.items()})
    assert [(one.tier, len(one.words), len(one.phones)) for one in read()[0]] == [
        ("Zoe Lee", 1, 0),
        ("Bob", 0, 1),
        ("Edwords", 0, 0),
    ]


@pytest.mark.parametrize(
    ("gains", "times", "option", "channels"),
    [
        ([[0.1, 1], [1, 0.1]], (2, 2), "auto", [1, 0]),
        ([[1, 0.02], [1, 0.5]], (2, 2), "auto", [0, 1]),
        ([[0.1, 1], [1, 0.1]], (2, 2), "tiers", [0, 1]),
        ([[1, 1], [1, 1]], (4, 0), "auto", [0, 1]),
        ([[1, 1], [1, 1]], (2, 2), "auto", [None, None]),
        ([[0, 1], [0, 1]], (4, 0), "auto", [None, None]),
    ],
    ids=["crossed", "unequal microphones", "by order", "both talk throughout", "one room", "a dead side"],
)
def test_each_speakers_channel(gains, times, option, channels):
    write(
        "u.wav", samples=NOISE * np.repeat(gains, 16000, axis=0), Ann=[(0, times[0], "ab")], Bob=[(times[1], 4, "ab")]
    )
    segments, said = read(channel=option)
    assert [one.channel for one in segments] == channels
    assert ("Bob on channel" in said) == (option == "auto" and None not in channels)


SHIPPED = {
    "LibriSpeech": ("dev/19/198/19-198-0001.flac", "dev/19/198/19-198.trans.txt", "19-198-0001 AB CAB\n", "19"),
    "LibriTTS": ("dev/19/198/19_198_0_1.wav", "dev/19/198/19_198_0_1.normalized.txt", "Ab (cab).", "19"),
    "VCTK 0.80": ("wav48/p225/p225_001.wav", "txt/p225/p225_001.txt", "Ab cab.\n", "p225"),
    "VCTK 0.92": ("wav48_silence_trimmed/p225/p225_001_mic1.flac", "txt/p225/p225_001.txt", "Ab cab.\n", "p225"),
    "LJSpeech": ("LJ/wavs/LJ001-0001.wav", "LJ/metadata.csv", 'LJ001-0001|"1 2|"Ab cab\n', "LJ"),
}


@pytest.mark.parametrize("name", SHIPPED)
def test_well_known_corpora_as_shipped(name):
    sound, listing, text, speaker = SHIPPED[name]
    write(sound)
    Path(listing).parent.mkdir(parents=True, exist_ok=True)
    Path(listing).write_text(text)
    Path("README.txt").write_text("About this corpus")
    assert (speakers(), read()[1], transcript()[0].words) == ([speaker], "", ["ab", "cab"])


def test_other_peoples_files():
    write("ann/u.wav", "ab", marks=[(0, 1, "")])
    Path("recordings_info.json").write_text('{"room": "booth", "id": 3}')
    Path("bob").symlink_to("elsewhere")
    write("ann/v.wav", "cab")
    Path("ann/v.TextGrid").touch()
    segments, said = read()
    assert (
        [one.text for one in segments] == ["ab", "cab"]
        and "v.TextGrid" in said
        and "(bob (to elsewhere)): it is a link to nothing" in said
    )


def test_marked_words_keep_their_intervals():
    write("ann/u.wav", words=[(2, 3.5, "ab cab")])
    assert [(one.start, one.end) for one in read()[0]] == [(1.7, 3.8)]
    assert [span[:2] for span in transcript()[0].word_spans] == [(2, 3.5)] * 2


@pytest.mark.parametrize(
    "marks",
    [
        {"sentence": [(0, 4, "ab cab ab")], "segment": [(1, 1.1, "a")]},
        {"text": "ab cab ab", "phones": [(1, 1.1, "a")]},
        {"text": "ab cab ab", "words": [(1, 1.4, "cab")], "phones": [(1, 1.1, "c"), (1.1, 1.2, "a"), (1.2, 1.4, "b")]},
        {"words": [(0, 1, "ab"), (1, 2, "cab"), (2, 3, "ab")], "phones": [(1, 1.1, "a")]},
    ],
)
def test_a_marked_sound_or_word_does_not_displace_the_transcript(marks):
    write("ann/u.wav", **marks)
    found, said = transcript()
    assert (found.words, found.chain) == (["ab", "cab", "ab"], None) and "only part of the transcript" in said


def test_a_lone_phone_without_any_words_is_refused():
    write("ann/u.wav", phones=[(1, 1.1, "a")])
    with pytest.raises(KevError, match="add its transcript"):
        transcript()


def test_a_phone_tier_gets_its_words_from_the_transcript():
    write("ann/u.wav", "ab cab", phones=[(n / 4, n / 4 + 0.25, name) for n, name in enumerate("abcb")])
    assert transcript()[0].word_tier == [(0, 0.5, "ab"), (0.5, 1, "cab")]


def test_a_pause_mark_may_be_a_word_or_a_phone():
    words = [(0, 1, "<sil>"), (1, 2, "Pau"), (2, 3, "sp")]
    write("ann/u.wav", words=words, phones=[(0, 1, "sil"), (1, 1.5, "pau"), (1.5, 2, "a"), (2, 3, "sp")])
    found, _ = transcript()
    assert (found.words, [one.text for one in found.phones]) == (["pau"], ["pau", "a"])


@pytest.mark.parametrize(("start", "end", "expected"), [(10, 14, 0.5), (1, 3.5, 1.5)])
def test_a_textgrid_that_starts_after_0(start, end, expected):
    write("ann/u.wav")
    head = f'"ooTextFile" "TextGrid" {start} {end} <exists> 1 "IntervalTier" "text" {start} {end} 1'
    Path("ann/u.TextGrid").write_text(f'{head} {start + 0.5} {start + 2} "ab"')
    segments, said = read()
    assert segments[0].start == expected and ("start after 0" in said) == (start == 10)


def test_a_lone_tier_may_share_its_name_with_the_file():
    for name in ("day1/Ann", "day1/Bob", "cy/take1", "cy/take2"):
        write(f"{name}.wav", **{Path(name).name: [(0, 1, "ab")]})
    assert speakers() == ["cy", "cy", "Ann", "Bob"] and "--speaker=tier: 2 (take1 (in cy)" in read()[1]


def test_codes_over_speech_are_no_speaker_but_a_listener_is():
    write("u.wav", STYLE=[(0, 4, "ab")], Ann=[(0.2, 1.8, "ab cab"), (2, 3.8, "cab ab")], Bob=[(1, 1.3, "ab")])
    assert speakers() == ["Ann", "Ann", "Bob"] and "tier STYLE" in read()[1]
    assert "STYLE" in speakers(tiers="*")


@pytest.mark.parametrize("given", [{"text": "ab ab cab ab"}, {"sentence": [(0, 4, "ab ab cab ab")]}])
def test_corrected_words_may_be_fewer_than_the_transcripts(given):
    write("ann/u.wav", **given, words=[(0, 1, "ab"), (1, 2, "ab"), (2, 3, "ab")])
    found, said = transcript()
    assert found.words == ["ab"] * 3 and "the TextGrid's words are used" in said + read()[1]
