"""Untidy input gives the clean result, and an unusable utterance is skipped."""

import dataclasses
import gzip
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.posteriors import read_alignment, read_posterior, write_alignment, write_posterior
from kaldi_kev.kaldi.tables import read_dict
from kaldi_kev.kaldi.writer import Writer
from tests.support import ALI, FEATS, MODEL, POST, SPK2UTT, matrices, write_table

pytestmark = pytest.mark.usefixtures("files")


UNTIDY = {
    "crlf": lambda text: text.replace(b"\n", b"\r\n"),
    "bom": lambda text: b"\xef\xbb\xbf" + text,
    "tabs": lambda text: text.replace(b" ", b"\t"),
    "blank lines": lambda text: b"\n" + text.replace(b"\n", b"\n \n"),
    "trailing spaces": lambda text: text.replace(b"\n", b"   \n"),
    "no final newline": bytes.rstrip,
    "gzip": gzip.compress,
}


@pytest.mark.parametrize("change", UNTIDY)
def test_untidy_text(kev, tmp_path, change):
    sources = ["data/test/spk2utt", "formats/tri1.txt.mdl", "formats/post.txt", "formats/ali.txt"]
    write_table(f"ark,t,scp:{tmp_path}/feats.txt,{tmp_path}/feats.scp", Writer.matrix, matrices(FEATS))
    sources += [f"{tmp_path}/feats.txt", f"{tmp_path}/feats.scp"]
    (tmp_path / "a folder").mkdir()
    changed = [tmp_path / "a folder" / Path(source).name for source in sources]
    for source, target in zip(sources, changed, strict=True):
        target.write_bytes(UNTIDY[change](Path(source).read_bytes()))
    results = []
    for speakers, model, post, ali, text, script in (sources, changed):
        common = ["adapt", "--method=map", f"--spk2utt=ark:{speakers}"]
        kev(*common, model, f"ark:{text}", f"ark:{post}", f"ark:{tmp_path}/1")
        kev(*common, "--input=ali", model, f"scp:{script}", f"ark:{ali}", f"ark:{tmp_path}/2")
        results.append((tmp_path / "1").read_bytes() + (tmp_path / "2").read_bytes())
    assert results[0] == results[1]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be"])
def test_utf_16_is_named(refused, tmp_path, encoding):
    (tmp_path / "wide").write_text(Path("data/test/spk2utt").read_text(), encoding)
    assert "wide: the text is UTF-16" in refused("adapt", f"--spk2utt=ark:{tmp_path}/wide", MODEL, FEATS, POST)


def test_any_ids_in_any_order(adapt, tmp_path):
    features, alignments = matrices(FEATS), read_dict(ALI, read_alignment)
    names = dict(
        zip(
            features,
            ["utt1266", "utt985", "ü\u00a0ber", "说\u3000话", "utt1267", "utt986", "ü\u00a0c", "\udcff"],
            strict=True,
        )
    )
    keys = list(features)
    feats = write_table(
        f"ark:{tmp_path}/f", Writer.matrix, {names[key]: features[key] for key in keys[1::2] + keys[::2]}
    )
    write_table(f"ark,t:{tmp_path}/it's a", write_alignment, {names[key]: alignments[key] for key in keys[::-1]})
    lines = [
        f"{speaker} {' '.join(names[key] for key in keys[::-1] if speaker in key)}\n" for speaker in ("spkY", "spkX")
    ]
    (tmp_path / "s").write_text("".join(lines), errors="surrogateescape")
    run = adapt(speakers=f"--spk2utt=ark:{tmp_path}/s", feats=feats, ali=f'ark,s,cs:cat "{tmp_path}/it\'s a" | gzip |')
    assert run.bytes == adapt().bytes


@pytest.mark.parametrize("fault", ["nan", "inf", "empty", "no alignment", "no features", "length"])
def test_a_bad_utterance_is_skipped_and_counted(adapt, tmp_path, fault):
    features, alignments = matrices(FEATS), read_dict(ALI, read_alignment)
    if fault in ("nan", "inf"):
        features["spkX-1"] = np.where(np.arange(8) == 3, float(fault), features["spkX-1"])
    elif fault in ("empty", "length"):
        features["spkX-1"] = features["spkX-1"][: -1 if fault == "length" else 0]
    else:
        del (features if fault == "no features" else alignments)["spkX-1"]
    run = adapt(
        feats=write_table(f"ark:{tmp_path}/f", Writer.matrix, features),
        ali=write_table(f"ark:{tmp_path}/a", write_alignment, alignments),
    )
    (warning,) = run.lines("WARNING")
    assert "spkX-1" in warning and "Used 7 utterances, and skipped 1" in run.err
    (tmp_path / "s").write_text(Path("data/test/spk2utt").read_text().replace(" spkX-1", ""))
    assert run.bytes == adapt(speakers=f"--spk2utt=ark:{tmp_path}/s").bytes


def test_a_nan_weight_skips_its_utterance(kev, tmp_path):
    soft = read_dict(POST, read_posterior)
    soft["spkY-0"] = dataclasses.replace(soft["spkY-0"], weights=soft["spkY-0"].weights * np.nan)
    table = write_table(f"ark:{tmp_path}/p", write_posterior, soft)
    assert "skipped 1" in kev("adapt", SPK2UTT, MODEL, FEATS, table, f"ark:{tmp_path}/x").err


def test_speakers_without_speech_get_the_unadapted_model(adapt, tmp_path):
    (tmp_path / "s").write_text("absent u1\nspkX spkX-0\nwordless\n")
    run = adapt(speakers=f"--spk2utt=ark:{tmp_path}/s")
    assert list(run.models) == ["absent", "spkX", "wordless"]
    for name in ("absent", "wordless"):
        assert_array_equal(run.models[name].means, open_model(MODEL).means)
        assert f"No speech for speaker {name}" in run.err
