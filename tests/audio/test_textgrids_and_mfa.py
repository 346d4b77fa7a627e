import types
import zipfile
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from praatio import textgrid as praat

import kaldi_kev
from kaldi_kev.audio import mfa
from kaldi_kev.audio.corpus.formats import textgrid
from kaldi_kev.audio.corpus.formats.textgrid import Interval, Tier
from kaldi_kev.audio.timing import TimedPhones
from tests.recording_fixtures import RATE


def means(path):
    return kaldi_kev.load_model(path).means


def test_words_are_written_where_they_were_said(enrol, takes):
    enrol("--write-textgrids=out/grids")
    for take in takes:
        grid = praat.openTextgrid(f"out/grids/{take.speaker}/{take.name}.TextGrid", False)
        words, phones = (grid.getTier(name).entries for name in ("words", "phones"))
        assert [one.label for one in words] == take.words and words == phones  # A word is one phone here.
        assert grid.maxTimestamp == len(take.samples) / RATE
        # The synthesiser leaves 0.15 to 0.3 s at each end, and a little of its own.
        assert 0.1 < words[0].start < 0.45 and 0.1 < grid.maxTimestamp - words[-1].end < 0.6


def test_a_corrected_phone_tier_is_the_alignment(enrol, takes, monkeypatch):
    given = [Interval(0.2, 0.5, "ONE"), Interval(0.5, 0.75, "two"), Interval(0.9, 1.2, "oh")]
    content = textgrid.render([Tier("words", given), Tier("phones", given)], len(takes[0].samples) / RATE)
    Path("corpus/ann/take0.TextGrid").write_text(content)
    found, timed = [], TimedPhones.of
    monkeypatch.setattr(TimedPhones, "of", lambda *words: (found.append(timed(*words)), found[-1])[1])
    enrol("--write-textgrids=grids")
    assert_allclose(found[0].edges[1:6], [0.2, 0.5, 0.75, 0.9, 1.2], atol=0.005)
    assert found[0].words.tolist() == [-1, 0, 1, -1, 2, -1]
    assert Path("grids/ann/take0.TextGrid").read_text() == content
    assert "overwrite an input" in enrol("--write-textgrids=corpus", "--overwrite", status=255).err
    Path("corpus/ann/take0.TextGrid").write_text(content.replace('"oh"', '"zz"'))
    assert "a phone that the model lacks" in enrol("--overwrite").err


def test_text_stays_text():
    awkward = 'a "b"\n    item [2]:\n class = "IntervalTier" ! xmin = 3 <absent>'
    written = [Tier('x" 5', [Interval(0.5, 1.0, "w"), Interval(1.0, 2.0, awkward)])]
    assert textgrid.parse(textgrid.render(written, 3.0), "it") == written


def test_a_zip_in_and_a_zip_out(enrol, pack):
    enrol(out="plain")
    enrol(model=pack())
    assert_allclose(means("out/ann/final.mdl"), means("plain/ann/final.mdl"), atol=1e-3)
    with zipfile.ZipFile("model.zip") as before, zipfile.ZipFile("out/ann/ann.zip") as after:
        assert sorted(after.namelist()) == sorted(name.replace("digits", "ann") for name in before.namelist())
        assert after.read("ann/meta.json") == before.read("digits/meta.json")
        enrol("--transform", model="model.zip", out="folded")
        assert (
            after.read("ann/final.mdl") == after.read("ann/final.alimdl") == Path("folded/ann/final.mdl").read_bytes()
        )
        assert after.read("ann/lda.mat") == Path("folded/ann/final.mat").read_bytes() != before.read("digits/lda.mat")
        assert Path("out/ann/final.mat").read_bytes() == before.read("digits/lda.mat")
        before.extractall()
    enrol(model="digits", out="unpacked")
    assert Path("unpacked/ann/ann.zip").read_bytes() == Path("out/ann/ann.zip").read_bytes()


def test_the_zip_or_the_folder_and_a_disk_too_small(enrol, pack, monkeypatch):
    for output in ("both", "zip", "folder"):
        enrol(f"--output={output}", model=pack(), out=output)
    both, zipped, folder = ({path.name for path in Path(out, "ann").iterdir()} for out in ("both", "zip", "folder"))
    assert (
        zipped == {"ann.zip"} and folder == both - zipped and "ann zip/ann/ann.zip" in Path("zip/spk2mdl").read_text()
    )
    size = sum(path.stat().st_size for path in Path("both").rglob("*"))
    for share, status in ((1.3, 0), (0.8, 255)):
        monkeypatch.setattr("shutil.disk_usage", lambda _, free=share * size: types.SimpleNamespace(free=free))
        said = enrol(model="model.zip", out=str(share), status=status).err
    assert "MB free" in said and "--output=zip" in said and not Path("0.8").exists()


@pytest.mark.parametrize(
    ("more", "features", "cause"),
    [
        ({"digits/../../x": "x"}, {}, "leads outside"),
        ({"/tmp/x": "x"}, {}, "leads outside"),
        ({"digits/big": bytes(1 << 25)}, {}, "too large"),
        ({"digits/meta.json": "[" * 100000}, {}, "meta.json is damaged"),
        ({"digits/tree": "junk"}, {}, "model.zip/tree"),
        ({}, {"type": "plp"}, "plp"),
        ({}, {"frame_shift": "soon"}, "frame_shift has a wrong value"),
        ({}, {"use_pitch": True}, "dimension 15"),
    ],
)
def test_a_zip_is_not_trusted(enrol, pack, more, features, cause):
    assert cause in enrol(model=pack(more, **features), status=255).lines("ERROR")[0] and not Path("out").exists()


def test_the_old_layout(tmp_path):
    for name in ("final.mdl", "tree"):
        (tmp_path / name).touch()
    (tmp_path / "meta.yaml").write_text(
        "features: mfcc+deltas\nphones: [no, a, ON, '1']\nversion: 1.0.0\nx: !!python/name:os.system\n"
    )
    model = mfa.MfaModel(tmp_path)
    names = model.phone_table(3 * 5 + 4 * 4).decode().split()[::2]
    assert names[:8] == ["<eps>", "sil", "sil_B", "sil_E", "sil_I", "sil_S", "sp", "sp_B"]
    assert names[16::4] == ["1_B", "ON_B", "a_B", "no_B"] and "final.mat" not in model.kaldi_files()
    options = model.front_end().options
    assert (options.high_freq, options.use_energy, options.snip_edges) == (7800, False, True)
