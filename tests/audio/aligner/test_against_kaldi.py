"""Features and alignments, against those that Kaldi's programs wrote."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kaldi_kev
from kaldi_kev.adapt.speaker_model import SpeakerModel, UtteranceScores
from kaldi_kev.audio.aligner import transcribed as aligner
from kaldi_kev.audio.aligner.graphs import GraphCompiler
from kaldi_kev.audio.aligner.lexicon import Dictionary, LangLexicon, Pauses, Phones
from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.audio.corpus.formats.audio import Audio
from kaldi_kev.audio.corpus.sound import Sound
from kaldi_kev.audio.timing import TimedPhones
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder, read_phones
from kaldi_kev.kaldi.folders.lang import Lang
from kaldi_kev.kaldi.mfcc_options import MfccOptions
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.tables import read_dict
from tests.support import matrices

pytestmark = pytest.mark.usefixtures("files")

ENTRIES = ["ab a b", "acc a c c", "ba b a", "c c", "cab c a b"]


@pytest.mark.parametrize("config", ["usual", "other", "channel"])
def test_features_as_compute_mfcc_feats(config):
    front_end, expected = (
        FrontEnd(MfccOptions.read(f"audio/{config}.conf")),
        matrices(f"ark:expected/mfcc.{config}.ark"),
    )
    assert len(expected) == (1 if config == "channel" else 3)
    for rate, theirs in expected.items():
        assert_allclose(front_end.features(*Audio(f"audio/{rate}.wav").read()), theirs, atol=0.02)


def test_pitch_as_process_kaldi_pitch_feats():
    pitch = {"max_f0": 800, "add_pov_feature": True, "add_normalized_log_pitch": True, "add_delta_pitch": False}
    ours = FrontEnd(MfccOptions(), pitch).features(*Audio("audio/16000.wav").read())
    assert_allclose(ours[:, 13:], matrices("ark:expected/pitch.ark")["16000"], atol=1e-3)


def test_digital_silence_gets_kaldis_dither_and_runs_repeat():
    first, second = (FrontEnd(MfccOptions(use_energy=False)).features(np.zeros((1, 16000)), 16000) for _ in range(2))
    assert_array_equal(first, second)
    assert 26 < first[:, 0].mean() < 32  # Kaldi gives about 29, and -76 without dither.


@pytest.mark.parametrize(
    "line", ["--num-ceps=30", "--high-freq=9000", "--window-type=x", "--frame-length=2", "--vtln-map=a"]
)
def test_options_that_would_end_the_process(tmp_path, line):
    (tmp_path / "conf").write_text(line)
    with pytest.raises(kaldi_kev.KevError, match="conf: "):
        MfccOptions.read(tmp_path / "conf")


def setting(name, source):
    system = ExperimentFolder(f"exp/{name}")
    names = read_phones("data/lang/phones.txt", system.final_model)
    lexicon = LangLexicon(Lang("data/lang"), system.si_model)
    if source == "dictionary":
        lexicon = Dictionary(ENTRIES, "entries", Phones.guess(names, "phones"), Pauses(), Account())
    return aligning(system, lexicon), dict(DataFolder("data/test").features(system.pipeline))


def aligning(system, lexicon):
    transitions, scorer = system.si_model.transitions, SpeakerModel(system.si_model.gmm).log_likelihoods
    compiler = GraphCompiler(system.tree, transitions)
    return lambda words, features: aligner.align(
        compiler.compile(lexicon.graph(words)), UtteranceScores(scorer, features), transitions
    )


@pytest.mark.parametrize("source", ["lang", "dictionary"])
@pytest.mark.parametrize("name", ["mono", "tri1", "tri2", "tri3"])
def test_alignments_as_gmm_align_compiled(name, source, monkeypatch):
    monkeypatch.setattr(aligner, "_CELLS", 1000)  # A long recording is scored in blocks.
    (align, features), text = setting(name, source), DataFolder("data/test").text
    for key, theirs in read_dict(f"ark:expected/{name}.aligned.ark", read_alignment).items():
        ours = align(text[key], features[key])
        assert_array_equal(ours.ids, theirs)
        assert set(ours.words) - {-1} == set(range(len(text[key])))


def test_beams_widen_until_only_length_is_in_the_way(monkeypatch):
    align, features = setting("tri1", "lang")
    words = ["cab"] * (len(features["spkX-1"]) // 9)
    monkeypatch.setattr(aligner, "align", functools.partial(aligner.align, first_beam=1.0))
    monkeypatch.setattr(aligner, "_WIDE_BEAMS", ())
    with pytest.raises(BadUtteranceError):
        align(words, features["spkX-1"])
    monkeypatch.setattr(aligner, "_WIDE_BEAMS", (1e9,))
    assert len(align(words, features["spkX-1"]).ids) == len(features["spkX-1"])
    with pytest.raises(BadUtteranceError, match="too short"):
        align(words * 2, features["spkX-1"])


def test_a_dictionarys_forms_and_its_alternatives():
    phones, account = Phones.guess(ExperimentFolder("exp/tri1").phones, "phones"), Account()
    lines = [";;; note", "w\t0.3\t0.2 1.1 0.9\tb a", "w(2) a c c # rare", "x 1.0 c", "y q"]
    lexicon = Dictionary(lines, "entries", phones, Pauses(), account)
    assert list(lexicon.words) == ["w", "x"] and "y (q)" in next(account.warnings())
    system, features = ExperimentFolder("exp/tri1"), matrices("ark:expected/tri1.feats.ark")["spkX-0"]
    path = aligning(system, lexicon)(["w", "w", "x", "unknown"], features)
    sound = Sound(features, None, 0, 0, 0, start=0, end=9, lead=0.0075, shift=0.01)
    found = TimedPhones.of(path, system.final_model.transitions, sound)
    spoken = found.phones[np.isin(found.words, (0, 3))]
    assert [phones.names[phone] for phone in spoken] == ["a_B", "c_I", "c_E", "SIL_S"]


@pytest.mark.parametrize("source", [{}, {"lang": "data/lang", "graph": "absent"}])
def test_align_speakers_needs_no_grammar(source):
    assert [one.frames for one in kaldi_kev.align_speakers("exp/tri3", "data/test", **source)] == [
        sum(len(ids) for key, ids in read_dict("ark:formats/ali.ark", read_alignment).items() if name in key)
        for name in ("spkX", "spkY")
    ]
