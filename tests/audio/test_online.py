"""A speaker's folder from `export --online=true`, in Kaldi's online decoder."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.tables import read_dict
from tests.real_kaldi import sh

NARROW = "--lattice-beam=0.2"  # Noise fits every word, so wide lattices of it take minutes to determinise.


def decode_live(folder, graph):
    """Write the lattices to the file `live`, and return the log, which has the words."""
    options = f"--config='{folder}/conf/online_decoding.conf' --word-symbol-table={graph}/words.txt {NARROW}"
    return sh(f"online2-wav-gmm-latgen-faster {options} {graph}/HCLG.fst ark:spk2utt scp:wav.scp ark:live")


def list_recordings(paths):
    Path("wav.scp").write_text("".join(f"{path.stem} {path.resolve()}\n" for path in paths))
    Path("spk2utt").write_text(" ".join(["ann", *(path.stem for path in paths)]) + "\n")


@pytest.fixture
def export(recipe, kev):
    """Enrol `ann` on noise, with one of the tiny systems, and export her for the online decoder."""
    Path("rec/ann").mkdir(parents=True)
    for number, sound in enumerate(0.1 * np.random.default_rng(0).normal(size=(3, 48000))):
        soundfile.write(f"rec/ann/u{number}.wav", sound, 16000)
        Path(f"rec/ann/u{number}.lab").write_text("ab cab ba acc")
    list_recordings(sorted(Path("rec/ann").glob("*.wav")))

    def run(system="tri1", out="my ann", mfcc="", told=True, status=0):
        Path("mfcc.conf").write_text(f"--num-ceps=4\n--dither=0\n{mfcc}")
        common = "--mfcc-config=mfcc.conf", f"exp/{system}"
        kev(
            "enrol", "--lang=data/lang", "--output=profile", "--keep-suspects", "--num-threads=1", *common, "rec", "all"
        )
        return kev("export", "--online", *common[not told :], "all/ann.profile", out, status=status).err

    return run


@pytest.mark.parametrize("system", ["tri1", "tri2", "tri3"])
@pytest.mark.parametrize("variances", ["false", "true"])
def test_the_online_decoder_scores_as_the_offline_one_does_with_the_same_folder(export, system, variances):
    Path("exp", system, "cmvn_opts").write_text(f"--norm-vars={variances}\n")
    export(system)
    graph = f"exp/{system}/graph"
    decode_live("my ann", graph)
    sh(f"""set -e
        compute-mfcc-feats --config=mfcc.conf scp:wav.scp ark:raw
        compute-cmvn-stats ark:raw stats
        apply-cmvn $(cat 'my ann/cmvn_opts') stats ark:raw ark:- |
          splice-feats $(cat 'my ann/splice_opts') ark:- ark:- | transform-feats 'my ann/final.mat' ark:- ark:- |
          gmm-latgen-faster {NARROW} 'my ann/final.mdl' {graph}/HCLG.fst ark:- ark:whole
        for name in live whole; do
          lattice-1best --acoustic-scale=0.1 ark:$name ark:- |
            nbest-to-linear ark:- ark:/dev/null ark:/dev/null ark:/dev/null ark,t:$name.cost
        done""")
    live, whole = (np.loadtxt(f"{name}.cost", usecols=1) for name in ("live", "whole"))
    assert live == pytest.approx(whole, rel=0.005)


def test_the_running_normalisation_starts_from_the_enrolment(export):
    export()
    sh("""compute-mfcc-feats --config=mfcc.conf scp:wav.scp ark:raw && compute-cmvn-stats ark:raw stats &&
        apply-cmvn $(cat exp/tri1/cmvn_opts) stats ark:raw ark:whole &&
        apply-cmvn-online --config='my ann/conf/online_cmvn.conf' 'my ann/conf/speaker_cmvn.stats' ark:raw ark:live""")
    live, whole = (read_dict(f"ark:{name}", read_features)["u0"] for name in ("live", "whole"))
    assert np.abs(live - whole).max() < 0.05 * whole.std()


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"out": "ann.zip"}, "an MFA zip holds no such set-up"),
        ({"out": "ann#1"}, "a # in its path"),
        ({"told": False}, "give --mfcc-config"),
        ({"mfcc": "--subtract-mean=true"}, "it has no --subtract-mean"),
    ],
)
def test_what_the_online_decoder_cannot_do_is_refused(export, given, reason):
    assert reason in export(**given, status=255)
    assert not Path(given.get("out", "my ann")).exists()


def test_an_export_for_offline_use_leaves_no_earlier_online_set_up(export, kev):
    export()
    kev("export", "--overwrite", "--mfcc-config=mfcc.conf", "exp/tri1", "all/ann.profile", "my ann")
    assert Path("my ann/final.mdl").exists() and not Path("my ann/conf").exists()


def test_kaldis_online_script_takes_the_folder(export, kaldi_scripts):
    export("tri3", out="ann")
    Path("live").mkdir()
    for name in ("wav.scp", "spk2utt"):
        shutil.copy(name, "live")
    sh("utils/spk2utt_to_utt2spk.pl spk2utt >live/utt2spk")
    sh("steps/online/decode.sh --nj 1 --lattice-beam 0.2 --skip-scoring true exp/tri3/graph live ann/decode")
    assert "Done 3 lattices" in sh("lattice-best-path 'ark:gunzip -c ann/decode/lat.1.gz |' ark:/dev/null")


def test_an_enrolled_synthetic_voice_is_recognised_live(kaldi, enrol, kev, home, takes):
    enrol("--output=profile", out="store")
    kev("export", "--online", "exp", "store/ann.profile", "ann")
    list_recordings(sorted(Path("corpus/ann").glob("*.wav")))
    said = decode_live("ann", home / "exp/graph")
    for take in takes[:3]:
        assert " ".join([take.name, *take.words]) in said.replace("<sil> ", "")
