"""Long recordings, whose sound and transcript may part ways. The speech is synthetic, so its true times are known."""

import csv
import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio import textgrid

import kaldi_kev
from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.audio.corpus.sound import in_blocks, sound_of
from kaldi_kev.core.account import Account
from kaldi_kev.evaluation.demo.synthesis import DIGITS, Synthesiser, Voice
from kaldi_kev.kaldi.mfcc_options import MfccOptions
from tests.recording_fixtures import RATE


@pytest.fixture(scope="module")
def sentences():
    synthesiser, random = Synthesiser(), np.random.default_rng(3)
    voice, texts = Voice.draw("man", random), random.choice(DIGITS, (30, 5)).tolist()
    return [(words, synthesiser.speak(voice, words, RATE, random)) for words in texts]


def music(like):
    times, random = np.arange(RATE // 2) / RATE, np.random.default_rng(0)
    chords = 220 * 2 ** (random.integers(0, 13, (20, 3, 1)) / 12)
    tones = sum(np.sin(2 * np.pi * chords * harmonic * times) / harmonic for harmonic in range(1, 7))
    samples = (tones.sum(axis=1) * np.exp(-3 * times)).ravel()
    return [], (samples * like.std() / samples.std()).astype(like.dtype)


@pytest.fixture
def write(corpus):
    def run(heard, written):
        """Write the recording, and return the times between its parts."""
        Path("long/ann").mkdir(parents=True)
        soundfile.write("long/ann/talk.wav", np.concatenate([samples for _, samples in heard]), RATE)
        Path("long/ann/talk.txt").write_text("\n".join(" ".join(words) for words, _ in written))
        return np.cumsum([0, *(len(samples) / RATE for _, samples in heard)])

    return run


def align(kev):
    kev("align", "--lexicon=exp/lexicon.txt", "--num-threads=1", "exp", "long", "grids")
    rows = csv.DictReader(Path("grids/utterances.csv").read_text().splitlines())
    words = textgrid.openTextgrid("grids/ann/talk.TextGrid", includeEmptyIntervals=False).getTier("words").entries
    return words, [row for row in rows if row["reason"].startswith("not aligned")]


def by_part(words, edges):
    return [[word for start, end, word in words if a <= (start + end) / 2 < b] for a, b in pairwise(edges)]


def test_every_word_of_a_long_recording_is_in_its_own_sentence(kev, write, sentences):
    edges = write(sentences, sentences)
    words, doubts = align(kev)
    assert edges[-1] > 60
    assert by_part(words, edges) == [said for said, _ in sentences]
    assert not doubts


def test_music_before_the_speech_gets_no_words(kev, write, sentences):
    heard = [music(sentences[0][1]), *sentences[:10]]
    edges = write(heard, heard)
    words, (doubt,) = align(kev)
    assert by_part(words, edges) == [said for said, _ in heard]
    assert (float(doubt["start"]), float(doubt["end"])) == pytest.approx((0, 10), abs=0.6)


def test_a_paragraph_that_the_transcript_lacks_gets_no_words(kev, write, sentences):
    edges = write(sentences, sentences[:10] + sentences[20:])
    words, (doubt,) = align(kev)
    assert by_part(words, edges) == [[] if 10 <= place < 20 else said for place, (said, _) in enumerate(sentences)]
    assert (float(doubt["start"]), float(doubt["end"])) == pytest.approx(edges[[10, 20]], abs=0.6)
    assert "transcript lacks" in doubt["reason"]


def test_a_paragraph_that_nobody_speaks_takes_no_speech(kev, write, sentences):
    heard = sentences[:10] + sentences[20:]
    edges = write(heard, sentences)
    words, (doubt,) = align(kev)
    found, spoken = by_part(words, edges), [said for said, _ in heard]
    del found[10][0]  # The word at the join may be taken from either end of the paragraph.
    assert found == [*spoken[:10], spoken[10][1:], *spoken[11:]]
    assert float(doubt["start"]) == pytest.approx(edges[10], abs=0.6)
    assert "50 words" in doubt["reason"]
    assert "50 words" in Path("grids/account.txt").read_text()


def test_the_api_cuts_a_long_recording_too(write, sentences):
    heard = [music(sentences[0][1]), *sentences[:10]]
    edges, speaker = write(heard, heard), kaldi_kev.load_system("exp", lexicon="exp/lexicon.txt").speaker("ann")
    found = speaker.align("long/ann/talk.wav", Path("long/ann/talk.txt").read_text())
    assert by_part(found.words, edges) == [said for said, _ in heard]


def test_enrol_learns_from_the_transcribed_stretches_alone(enrol, write, sentences, caplog):
    edges = write(sentences, sentences[:10] + sentences[20:])
    enrol(source="long")
    (seconds,) = re.findall(r"ann: ([0-9.]+) s", caplog.text)
    transcribed = edges[-1] - (edges[20] - edges[10])
    assert transcribed / 2 < float(seconds) < transcribed + 1


def test_overlapping_utterances_of_one_speaker_are_reported(kev, corpus):
    (data := Path("data")).mkdir()
    files = {
        "wav.scp": "talk corpus/ann/take0.wav",
        "segments": "a talk 0 1\nb talk 0.5 1",
        "utt2spk": "a ann\nb ann",
        "text": "a one\nb two",
    }
    for name, text in files.items():
        (data / name).write_text(text + "\n")
    kev("align", "--lexicon=exp/lexicon.txt", "--num-threads=1", "exp", "data", "grids")
    assert "overlap" in Path("grids/account.txt").read_text()


def test_features_in_blocks_are_those_of_the_whole_even_past_a_block_of_zeros():
    front_end = FrontEnd(MfccOptions(sample_frequency=RATE, dither=0))
    samples = np.random.default_rng(0).normal(0, 3000, (1, 200 * RATE)).astype(np.float32)
    samples[:, 115 * RATE : 185 * RATE] = 0

    def between(start, end, account):
        return sound_of(samples[:, round(start * RATE) : round(end * RATE)], RATE, start, front_end, "a", account)

    whole, joined = between(0, 200, Account()), in_blocks(between, 0, 200, front_end, Account())
    assert (joined.start, joined.end, len(joined.static)) == (whole.start, whole.end, len(whole.static))
    assert np.sum(joined.is_real != whole.is_real) <= 4
    np.testing.assert_allclose(joined.static[joined.is_real], whole.static[joined.is_real], atol=1e-3)
