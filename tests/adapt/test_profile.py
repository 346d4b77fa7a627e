"""Profiles: growing, folding into statistics, and their files."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kaldi_kev import KevError
from kaldi_kev.adapt.files.container import read_container, write_container
from kaldi_kev.adapt.files.profiles import FORMAT, read_profile, write_profile
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.profile import Profile
from kaldi_kev.adapt.repeats import UNTRANSCRIBED, Heard
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.folders.pipeline import cmvn_statistics
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.tables import read_dict
from tests import support
from tests.support import RELEASED, matrices

pytestmark = pytest.mark.usefixtures("files")

SYSTEMS = ["mono", "tri1", "tri2", "tri3"]


def system_of(name):
    return AdaptableSystem.of(ExperimentFolder(f"exp/{name}"), range(1, 6), MethodConfig(), Settings.usual(Task.ENROL))


def utterances(name, count):
    """Raw features with their alignments."""
    raw, paths = matrices("scp:data/train/feats.scp"), read_dict(f"ark:exp/{name}/ali.1.gz", read_alignment)
    return [(raw[key], ids) for key, ids in list(paths.items())[:count]]


def grown(profile, speech, transcript=1):
    support.grown(profile, speech, transcript)
    return profile


@pytest.mark.parametrize("name", SYSTEMS)
def test_two_enrolments_give_the_model_of_all_the_speech_at_once(name):
    system, speech = system_of(name), utterances(name, 12)
    whole, cmvn = LabelledSpeech(system.si_model), sum(cmvn_statistics(raw) for raw, _ in speech)
    for raw, ids in speech:
        whole.add(system.pipeline.apply(raw, cmvn), ids)
    direct = AdaptingSpeaker(system, "ann", 1)
    direct = direct.learn([direct.accumulate(whole.utterances)])
    model = grown(grown(Profile(system, "ann"), speech[:5]), speech[3:]).speaker().model
    assert_array_equal(model.gmm.means, direct.model.gmm.means)
    assert_array_equal(model.transform, direct.model.transform)


@pytest.mark.parametrize("name", SYSTEMS)
def test_folded_statistics_follow_the_normalisation(name):
    """Sums over a pdf's Gaussians do not depend on how its frames were divided, so they must be those of the frames."""
    system, speech = system_of(name), utterances(name, 6)
    (profile := grown(Profile(system, "ann"), speech)).fold()
    cmvn, gmm = profile.cmvn + cmvn_statistics(3 * speech[0][0] + 2), system.si_model.gmm
    features = np.vstack([system.pipeline.apply(raw, cmvn) for raw, _ in speech])
    folded = profile.folded.stats(cmvn, system)
    for stats in (folded.means.uncentred(gmm), folded.fmllr.stats):
        assert_allclose(stats.sums.sum(axis=0) / stats.frames, features.mean(axis=0), atol=0.03)
    precisions, sums = folded.fmllr.stats.counts[:, None], folded.fmllr.stats.sums
    scale = np.where(system.acoustics.is_speech, 1, 0.01)[:, None] * system.fmllr_model.gmm.inv_vars
    expected = scale[folded.fmllr.stats.index].T @ np.hstack([sums, precisions])
    assert_allclose(folded.fmllr.quadratics[:, -1], expected, rtol=0.01, atol=0.01 * np.abs(expected).max())


def test_another_transcript_replaces_the_labels_and_decoded_speech_counts_less():
    system, speech = system_of("tri1"), utterances("tri1", 4)
    profile, frames = grown(Profile(system, "ann"), speech, UNTRANSCRIBED), [len(ids) for _, ids in speech]
    assert profile.speaker().stats.is_unsupervised
    stats = grown(grown(profile, speech[:2]), speech, UNTRANSCRIBED).speaker().stats
    assert not stats.is_unsupervised and profile.cmvn[0, -1] == sum(frames)
    assert stats.means.frames == pytest.approx(sum(frames[:2]) + 0.25 * sum(frames[2:]))


@pytest.mark.parametrize("count", [0, 1, 4, 40])
@pytest.mark.parametrize("name", ["tri1", "tri3"])
def test_a_file_is_no_larger_than_the_model_and_gives_the_same_speaker(tmp_path, name, count):
    system = system_of(name)
    write_profile(tmp_path / "ann", profile := grown(Profile(system, "ann"), utterances(name, count)))
    assert (tmp_path / "ann").stat().st_size <= Path(f"exp/{name}/final.mdl").stat().st_size
    loaded = read_profile(tmp_path / "ann", system)
    assert len(profile.recent) == len(profile.heard) and not profile.folded  # Saving has not changed it.
    if loaded.folded:
        profile.fold()
    assert_array_equal(loaded.speaker().model.gmm.means, profile.speaker().model.gmm.means)
    assert (loaded.name, len(loaded.heard)) == ("ann", len(utterances(name, count)))


def test_a_profile_says_when_it_forgets_which_speech_it_has_had(tmp_path, caplog):
    profile = grown(Profile(system := system_of("mono"), "ann"), utterances("mono", 4))
    write_profile(tmp_path / "ann", profile)
    assert not caplog.text
    profile.heard |= {sound: Heard(sound) for sound in range(1, 9001)}
    write_profile(tmp_path / "ann", profile)
    kept = read_profile(tmp_path / "ann", system).heard
    assert 9000 in kept and f"ann forgets that it has learnt from its oldest {9004 - len(kept)} utt" in caplog.text


def test_a_profile_of_another_model_or_a_damaged_one_is_refused(tmp_path, kev):
    write_profile(path := tmp_path / "ann", grown(Profile(system := system_of("tri1"), "ann"), utterances("tri1", 1)))
    assert "speaker: ann\n" in kev("info", path).out
    with pytest.raises(KevError, match=r"ann: it belongs to another model .* enrol them again"):
        read_profile(path, system_of("mono"))
    header, arrays = read_container(path, FORMAT)
    write_container(tmp_path / "odd", header, arrays | {"frames": arrays["frames"] + 1}, FORMAT)
    content = path.read_bytes()
    (tmp_path / "cut").write_bytes(content[:-1])
    (tmp_path / "flipped").write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    (tmp_path / "newer").write_bytes(content[:8] + b"\x03" + content[9:])
    causes = {"odd": "is damaged", "cut": "cut: ", "flipped": "fails its checksum", "newer": "upgrade kaldi_kev"}
    for source, cause in {RELEASED / "v1.gp.space": "not a profile", **causes}.items():
        with pytest.raises(KevError, match=cause):
            read_profile(tmp_path / source, system)


@pytest.mark.parametrize(
    ("name", "count", "gain"),
    [("v1.profile", 1, 0.2), ("v1.folded.profile", 4, 0.2), ("v2.profile", 1, 0.2), ("v2.folded.profile", 4, 0.17)],
)
def test_stored_profiles_still_hold_their_speech(name, count, gain):
    profile = read_profile(RELEASED / name, system := system_of("tri3"))
    raw = list(matrices("scp:data/test/feats.scp").values())[:count]
    assert (profile.name, len(profile.heard)) == ("spkX", count)
    assert_allclose(profile.cmvn, sum(map(cmvn_statistics, raw)), rtol=1e-4, atol=0.1)
    features, speaker = np.vstack([system.pipeline.apply(one, profile.cmvn) for one in raw]), profile.speaker()
    for stats in (speaker.stats.means.uncentred(system.si_model.gmm), speaker.stats.fmllr.stats):
        assert stats.frames == pytest.approx(len(features), rel=0.01)
        assert_allclose(stats.sums.sum(axis=0) / stats.frames, features.mean(axis=0), atol=0.01)
    assert speaker.estimate.gain > gain and speaker.transform is not None


@pytest.mark.parametrize("name", ["v1.profile", "v1.folded.profile", "v2.profile", "v2.folded.profile"])
def test_stored_profiles_still_grow_and_know_their_speech(tmp_path, name):
    profile = read_profile(RELEASED / name, system := system_of("tri3"))
    count, frames = len(profile.heard), profile.frames
    first = next(iter(matrices("scp:data/test/feats.scp").values()))
    assert grown(profile, [(first, np.ones(len(first), int))], UNTRANSCRIBED).frames == frames
    write_profile(tmp_path / "grown", grown(profile, speech := utterances("tri3", 2)))
    loaded = read_profile(tmp_path / "grown", system)
    assert (len(loaded.heard), loaded.frames) == (count + 2, frames + sum(len(ids) for _, ids in speech))


@pytest.mark.parametrize("seed", range(30))
def test_no_frame_counts_twice_however_it_comes(seed):
    """Seeded cuts of one recording, with other noise and other transcripts, while the profile folds now and then."""
    random, profile = np.random.default_rng(seed), Profile(system_of("tri1"), "ann")
    whole, ids = map(np.concatenate, zip(*utterances("tri1", 40), strict=True))
    whole, ids, seen, folded = 10 * whole[:1600], ids[:1600], np.zeros(1600, bool), 0
    for _ in range(8):
        first, last = 200 * np.sort(random.choice(9, 2, replace=False))
        cut = whole[first:last] + random.normal(0, 0.02, (last - first, whole.shape[1])).astype(np.float32)
        grown(profile, [(cut, ids[first:last])], int(random.integers(3)))
        seen[first:last] = True
        recent = sum(len(one.frames) for one in profile.recent.values())
        assert profile.frames == seen.sum() == folded + recent
        if random.random() < 0.3:
            folded += recent
            profile.fold()


def test_a_profile_says_what_it_cannot_know_or_mend():
    (first,) = utterances("tri1", 1)
    (profile := grown(Profile(system_of("tri1"), "ann"), [first])).fold()
    assert not support.grown(profile, [first])
    assert "keeps its old labels" in support.grown(profile, [first], 2)[0]
    old = read_profile(RELEASED / "v1.folded.profile", system_of("tri3"))
    unknown, blind = support.grown(old, utterances("tri3", 1), kind={"num_ceps": 4})
    assert "only by its checksum" in blind and "unknown MFCC options" in unknown
