"""A small demo, and its model adapted from lhotse manifests."""

import json
import subprocess
import wave

import numpy as np
import pytest

import kaldi_kev
from kaldi_kev.evaluation.demo.synthesis import DIGITS, Synthesiser, Voice
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.tables import read_spk2utt
from tests.support import demo, matrices, models

RATE = 8000


@pytest.mark.slow
def test_the_demo_adapts_and_repeats_itself(home):
    results = json.loads((home / "report/results.json").read_text())
    assert results["conditions"][-1]["systems"]["gp"]["error"] < 0.7 * results["unadapted"]["error"]
    before = (home / "exp/models.ark").read_bytes()
    demo(home)
    assert (home / "exp/models.ark").read_bytes() == before
    assert json.loads((home / "report/results.json").read_text()) == results
    assert kaldi_kev.load_model(home / "adapted/test000/final.mdl").means.shape == (180, 13)


def test_the_demo_keeps_out_of_other_folders(kev, tmp_path):
    (tmp_path / "mine").touch()
    assert "did not write" in kev("demo", tmp_path, status=255).err


@pytest.mark.slow
def test_kaldi_decodes_the_demos_files(home, kaldi):
    data, exp = home / "data/test", home / "exp"
    command = ["gmm-latgen-map", f"--utt2spk=ark:{data}/utt2spk", exp / "final.mdl", f"ark:{exp}/models.ark"]
    command += [exp / "graph/HCLG.fst", f"scp:{data}/feats.scp", "ark:/dev/null", "ark,t:-"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    right = [
        [DIGITS[int(n) - 1] for n in numbers] == DataFolder(data).text[key] for key, *numbers in map(str.split, lines)
    ]
    assert len(right) == 48 and np.mean(right) > 0.4


@pytest.fixture(scope="module")
def manifests(tmp_path_factory):
    """One long recording a speaker, with ids that do not start with the speaker's."""
    import lhotse

    folder, synthesiser, random = tmp_path_factory.mktemp("audio"), Synthesiser(), np.random.default_rng(3)
    recordings, supervisions = [], []
    for number, group in enumerate(["man", "woman", "girl", "man"]):
        voice, texts = Voice.draw(group, random), [list(random.choice(DIGITS, 4)) for _ in range(6)]
        sounds = [synthesiser.speak(voice, words, RATE, random) for words in texts]
        with wave.open(str(folder / f"{number}.wav"), "wb") as audio:
            audio.setparams((1, 2, RATE, 0, "NONE", ""))
            audio.writeframes(np.concatenate(sounds).tobytes())
        recordings.append(lhotse.Recording.from_file(folder / f"{number}.wav"))
        starts = np.cumsum([0, *map(len, sounds)]) / RATE
        for i, words in enumerate(texts):
            span = (str(number), float(starts[i]), len(sounds[i]) / RATE)
            gender = "male" if group == "man" else "female"
            supervisions.append(
                lhotse.SupervisionSegment(
                    f"take {i}.{number}", *span, text=" ".join(words), speaker=f"voice {9 - number}", gender=gender
                )
            )
    lhotse.RecordingSet.from_recordings(recordings).to_file(folder / "recordings.jsonl.gz")
    lhotse.SupervisionSet.from_segments(supervisions).to_file(folder / "supervisions.jsonl.gz")
    (folder / "mfcc.conf").write_text(f"--sample-frequency={RATE}\n--use-energy=true\n--dither=0\n")
    return folder


def cuts_of(manifests):
    import lhotse

    return lhotse.CutSet.from_manifests(
        *(lhotse.load_manifest(manifests / f"{name}.jsonl.gz") for name in ("recordings", "supervisions"))
    )


def export(kev, manifests, folder):
    kev(
        "from-lhotse",
        f"--mfcc-config={manifests}/mfcc.conf",
        manifests / "recordings.jsonl.gz",
        manifests / "supervisions.jsonl.gz",
        folder,
    )


@pytest.mark.lhotse
def test_train_adapt_and_evaluate_from_manifests(kev, home, manifests, tmp_path):
    export(kev, manifests, data := tmp_path / "data")
    speakers = read_spk2utt(f"ark:{data}/spk2utt")
    assert list(speakers) == [f"voice_{n}" for n in (6, 7, 8, 9)] and (data / "spk2gender").read_text().count(" f") == 2
    model = kaldi_kev.load_model(home / "exp/final.mdl")
    space = kaldi_kev.train(model, kaldi_kev.align_speakers(home / "exp", data), method="ev", silence_phones=[1, 2])
    adapter = kaldi_kev.Adapter(model, space)
    kaldi_kev.save_models(
        f"ark:{tmp_path}/m",
        {one.name: adapter.adapt(one).model for one in kaldi_kev.align_speakers(home / "exp", data)},
    )
    assert list(models(tmp_path / "m")) == list(speakers)
    for name, share in (("eval", slice(3)), ("three", slice(3, 6))):
        (tmp_path / name).write_text("".join(f"{key}\n" for keys in speakers.values() for key in keys[share]))
    kev(
        "evaluate",
        f"--train-data={data}",
        "--ali-dir=none",
        f"--output-dir={tmp_path}/out",
        home / "exp",
        data,
        tmp_path / "eval",
        tmp_path / "three",
    )
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert (
        sum(results["words"]) == 48
        and results["conditions"][0]["systems"]["gp"]["error"] < results["unadapted"]["error"]
    )


@pytest.mark.lhotse
def test_a_cut_sets_own_features(manifests, tmp_path):
    import lhotse

    cuts = cuts_of(manifests).trim_to_supervisions().to_eager()
    with pytest.raises(kaldi_kev.KevError, match="no features"):
        kaldi_kev.export_cuts(cuts, tmp_path / "data")
    assert not (tmp_path / "data").exists()
    extractor = lhotse.Mfcc(lhotse.MfccConfig(sampling_rate=RATE))
    cuts = cuts.compute_and_store_features(extractor, tmp_path / "features", storage_type=lhotse.NumpyFilesWriter)
    keys = kaldi_kev.export_cuts(cuts, tmp_path / "data")
    written = matrices(f"scp:{tmp_path}/data/feats.scp")
    assert len(written) == 24
    assert all(np.array_equal(written[keys[cut.supervisions[0].id]], cut.load_features()) for cut in cuts)


@pytest.mark.lhotse
def test_kaldi_finds_the_folder_valid_and_the_features_its_own(kev, manifests, kaldi_scripts):
    export(kev, manifests, "data/cuts")
    subprocess.run(["utils/validate_data_dir.sh", "--no-wav", "data/cuts"], check=True)
    command = ["compute-mfcc-feats", f"--config={manifests}/mfcc.conf", "--dither=0", "scp:-", "ark:theirs"]
    subprocess.run(command, input=f"u {manifests}/0.wav\n", text=True, check=True)
    ours = matrices("scp:data/cuts/feats.scp")["voice_9-take_0.0"]
    np.testing.assert_allclose(ours, matrices("ark:theirs")["u"][: len(ours)], atol=5e-3)
