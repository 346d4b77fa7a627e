"""At every moment the old or the new is there, wherever a run is killed, is interrupted, or finds the disk full."""

import copy
import gzip
from pathlib import Path

import pytest

import kaldi_kev
from kaldi_kev.cli.main import main
from tests.real_kaldi import subset
from tests.stopping import Scenario
from tests.support import edit

pytestmark = pytest.mark.slow

OVERWRITE, ADD, PROFILES, ALONE = "--overwrite=true", "--add=true", "--output=profile", "--cohort=false"
EARLIER = "--mean-tau=5"  # an option of the step that has run before


def command(*words):
    return lambda: main(words)


def on_corpus(name, corpus, *options, out="out"):
    quick = ["--num-threads=1", *[ALONE] * (name == "enrol")]
    return command(name, "--lang=data/lang", *quick, *options, "exp/tri1", corpus, out)


def users_files(*names, folder="out"):
    """Write files as the user, over ours if they are there."""
    for name in names:
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(f"my own {name}")
    return names


def refusal_of_model(folder):
    with pytest.raises(kaldi_kev.KevError) as error:
        kaldi_kev.load_system(folder, lang="data/lang")
    return str(error.value)


@pytest.fixture
def days(copy):
    """Three corpora: monday and tuesday have an utterance each of spkX and spkY, and wednesday one of spkX."""
    subset("data/test", "monday", lambda key: key.endswith("0"))
    subset("data/test", "tuesday", lambda key: key.endswith("1"))
    subset("data/test", "wednesday", lambda key: key == "spkX-2")


def test_enrol_adding_to_a_store(days):
    assert not on_corpus("enrol", "monday", ADD)()
    users = users_files("account.txt", "notes")
    assert Scenario("out", on_corpus("enrol", "tuesday", ADD), users).prove() > 20


def test_enrol_replacing_profiles(days):
    assert not on_corpus("enrol", "monday", PROFILES)()
    users = users_files("account.txt", "notes")
    assert Scenario("out", on_corpus("enrol", "wednesday", PROFILES, OVERWRITE), users).prove() > 15


def test_enrol_replacing_folders(days):
    assert not on_corpus("enrol", "monday", "--transform=true")()
    users = users_files("spkX/tree", "spkX/decode/wer_10", "spkX/final.alimdl")
    run = on_corpus("enrol", "wednesday", OVERWRITE)
    assert Scenario("out", run, users, ("spkX",), refusal_of_model).prove() > 20


def test_align(days):
    subset("data/test", "both", lambda key: key in ("spkX-0", "spkY-1"))
    assert not on_corpus("align", "monday", "--write-ctm=out/ctm")()
    users = users_files("spkY/spkY-1.TextGrid", "spkY/notes")
    run = on_corpus("align", "both", "--write-ctm=out/ctm", OVERWRITE)
    assert Scenario("out", run, users, indexes=("utterances.csv",)).prove() > 20


def test_export_of_a_folder(days):
    assert not on_corpus("enrol", "monday", ADD, out="store")()
    assert not main(["export", "exp/tri1", "store/spkX.profile", "out"])
    users = users_files("tree", "final.alimdl", "decode/wer_10")
    run = command("export", ALONE, OVERWRITE, "exp/tri1", "store/spkY.profile", "out")
    assert Scenario("out", run, users, (".",), refusal_of_model).prove() > 20


@pytest.mark.parametrize("is_users", [False, True])
def test_export_of_a_zip(enrol, pack, is_users):
    enrol(ADD, model=pack(), out="store")
    assert not main(["export", ALONE, "model.zip", "store/ann.profile", "out/voice.zip"])
    users = users_files("voice.zip" if is_users else "notes")
    run = command("export", ALONE, OVERWRITE, "model.zip", "store/bob.profile", "out/voice.zip")
    assert Scenario("out", run, users).prove() > 3


@pytest.fixture
def speakers(days):
    """spkX and spkY as live speakers."""
    assert not on_corpus("enrol", "monday", ADD, out="store")()
    system = kaldi_kev.load_system("exp/tri1", lang="data/lang")
    return [system.load_speaker(f"store/{name}.profile") for name in ("spkX", "spkY")]


@pytest.mark.parametrize("is_users", [False, True])
def test_a_live_speaker_saving_a_profile(speakers, is_users):
    speakers[0].save("out/voice.profile")
    users = users_files("voice.profile" if is_users else "notes")
    # A speaker remembers what it has saved, so each attempt on the restored folder has a speaker as new.
    scenario = Scenario("out", lambda: copy.copy(speakers[1]).save("out/voice.profile", overwrite=True), users)
    assert scenario.prove() > 3


def test_a_live_speaker_saving_a_folder(speakers):
    speakers[0].save("out")
    users = users_files("tree", "final.alimdl", "decode/wer_10")
    scenario = Scenario(
        "out", lambda: speakers[1].save("out", transform=False, overwrite=True), users, (".",), refusal_of_model
    )
    assert scenario.prove() > 20


class AdaptStep:
    """The parts of kev/adapt.sh into exp/out. Kaldi's alignments stand in for its programs."""

    def __init__(self, plan, work):
        self._plan, self._work = plan, work

    def plan(self, **options):
        """Return the script's variables."""
        return self._plan("adapt", nj=1, num_iters=1, method="map", **options).variables

    def run_jobs(self):
        Path("exp/out/split/stages_done").write_text("1\n")
        alignments = Path("expected/tri1.aligned.ark").read_bytes()
        Path("exp/out/split/ali.1.gz").write_bytes(gzip.compress(alignments, mtime=0))
        self._work("enrol", 1, 1)

    def finish(self):
        """Publish. However that ends, the script then records its scratch."""
        status = main(["step", "finish", "exp/out/split"])
        return main(["step", "record", "exp/out/split"]) or status

    def run(self, **options):
        if self.plan(**options)["stage"] == "finished":
            return 0
        self.run_jobs()
        return self.finish()

    def refusal(self, folder):
        return self._plan("decode", models_dir=folder, dir="exp/decode", status=255).err


@pytest.fixture
def step(plan, work):
    """The step, with the results of a run with other options in its folder."""
    step = AdaptStep(plan, work)
    assert not step.run(method_opts=EARLIER)
    return step


@pytest.mark.parametrize("stage", [0, 9])
def test_a_step_publishing(step, stage):
    """The step is then run again from `stage`. With a late one, it must find out for itself what is left to do."""
    users = users_files("num_jobs", "ali.9.gz", "notes", folder="exp/out")
    step.plan()
    step.run_jobs()
    scenario = Scenario(
        "exp/out", step.finish, users, (".",), step.refusal, scratch="split/", rerun=lambda: step.run(stage=stage)
    )
    assert scenario.prove() > 20


def test_a_step_planning(plan, kev):
    subset("data/test", "few", lambda key: key.endswith("0"))
    plan("decode", nj=1)
    kev("step", "record", "exp/out/split")
    users = users_files("split/notes", "split/1/utt2spk", folder="exp/out")
    edit("scratch/request", "data=data/test", "data=few")
    assert Scenario("exp/out", command("step", "plan", "scratch"), users, scratch="split/").prove() > 20


def test_a_step_planning_to_resume(step):
    step.plan(stage=1, method_opts=EARLIER)
    assert not main(["step", "record", "exp/out/split"])
    users = users_files("split/notes", folder="exp/out")
    assert Scenario("exp/out", command("step", "plan", "scratch"), users, scratch="split/").prove() > 5
