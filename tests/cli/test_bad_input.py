"""Untidy input gives the clean result; bad input one ERROR line and no output."""

import contextlib
import dataclasses
import gzip
import json
import os
import resource
import shutil
import signal
import struct
import subprocess
import sys
import time
import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kaldi_kev import KevError, load_model
from kaldi_kev.kaldi.outputs import staged_folder
from kaldi_kev.kaldi.posteriors import read_alignment, read_posterior, write_alignment, write_posterior
from kaldi_kev.kaldi.tables import read_dict
from kaldi_kev.kaldi.writer import Writer
from tests.support import FEATS, MODEL, POST, SILENCE, SPK2UTT, matrices, models, write_table

pytestmark = pytest.mark.usefixtures("files")

ALI, SPACE = "ark:formats/ali.ark", "../released/v1.ev.space"
PROGRAM = [sys.executable, "-m", "kaldi_kev"]


@pytest.fixture
def adapt(kev, tmp_path):
    """Adapt on alignments, and return the run with the bytes that it wrote."""

    def run(*options, speakers=SPK2UTT, feats=FEATS, ali=ALI):
        outcome = kev("adapt", "--input=ali", SILENCE, *options, speakers, MODEL, feats, ali, f"ark:{tmp_path}/result")
        outcome.bytes, outcome.models = (tmp_path / "result").read_bytes(), models(tmp_path / "result")
        return outcome

    return run


@pytest.fixture
def refused(kev, tmp_path):
    """Run a command whose output goes into an empty folder, and return its one ERROR line."""

    def run(*words, status=255, output="ark:{}/x"):
        (tmp_path / "out").mkdir(exist_ok=True)
        outcome = kev(*words, output.format(tmp_path / "out"), status=status)
        assert os.listdir(tmp_path / "out") == []
        (line,) = outcome.lines("ERROR")
        assert "; " in line  # the remedy
        return line

    return run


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
        assert_array_equal(run.models[name].means, load_model(MODEL).means)
        assert f"No speech for speaker {name}" in run.err


@pytest.mark.parametrize("which", range(3))
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_truncated_files(refused, tmp_path, which, compress):
    arguments = [MODEL, FEATS, POST]
    prefix, _, path = arguments[which].rpartition(":")
    (tmp_path / "cut").write_bytes(compress(Path(path).read_bytes())[:-30])
    arguments[which] = f"{prefix}:{tmp_path}/cut".lstrip(":")
    line = refused("adapt", SPK2UTT, *arguments)
    assert f"{tmp_path}/cut" in line and "truncated" in line


def test_truncation_after_the_last_wanted_entry(refused, tmp_path):
    (tmp_path / "s").write_text("spkX spkX-0\n")
    assert "truncated" in refused(
        "adapt", f"--spk2utt=ark:{tmp_path}/s", MODEL, FEATS, "ark:head -c -9 formats/post.ark |"
    )


@pytest.mark.parametrize(
    "command",
    ["cat formats/post.ark; exit 3", "(cat formats/post.ark; exit 3) | cat", "head -c 99 formats/post.ark; exit 3"],
)
def test_failing_input_pipes(refused, command):
    assert "status 3" in refused("adapt", SPK2UTT, MODEL, FEATS, f"ark:{command} |")


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("ark:| cat >/dev/null; exit 3", "status 3"),
        ("ark:| exit 3", "status 3"),
        ("ark:/dev/full", "No space"),
        ("ark:{}/no/x", "folder"),
    ],
)
def test_failing_outputs(refused, output, cause):
    assert cause in refused("adapt", SPK2UTT, MODEL, FEATS, POST, output=output)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda model: model[: model.index(b"<DIMENSION>")] + b"<Nnet3> \ninput-node", "an nnet3 model"),
        (lambda model: b"\0B" + model[model.index(b"<DiagGMM>") :], "a UBM"),
        (lambda _: Path("exp/tri1/tree").read_bytes(), "a decision tree"),
        (lambda _: b"", "empty"),
        (lambda model: model[:-15] + struct.pack("<f", -1) + model[-11:], "negative"),
    ],
)
def test_other_things_as_the_model(refused, tmp_path, content, cause):
    (tmp_path / "final.mdl").write_bytes(content(Path(MODEL).read_bytes()))
    line = refused("adapt", tmp_path / "final.mdl", FEATS, POST)
    assert cause in line and f"{tmp_path}/final.mdl" in line


@pytest.mark.parametrize("form", ["ark", "ark,t"])
def test_vectors_as_features(refused, tmp_path, form):
    table = write_table(f"{form}:{tmp_path}/v", Writer.vector, {"spkX-0": np.ones(8)})
    assert "found a vector" in refused("adapt", SPK2UTT, MODEL, table, POST)


@pytest.mark.parametrize("form", ["ark", "txt"])
@pytest.mark.parametrize(
    ("said", "given"), [(a, b) for a in ("post", "ali", "gpost") for b in ("post", "ali", "gpost") if a != b]
)
def test_one_kind_of_labels_as_another(refused, said, given, form):
    line = refused("adapt", f"--input={said}", SPK2UTT, MODEL, FEATS, f"ark:formats/{given}.{form}")
    assert f"formats/{given}.{form}" in line and "--input" in line


def test_features_of_another_dimension(refused):
    assert "dimension 4, and exp/tri1/final.mdl has 8" in refused("adapt", MODEL, "scp:data/test/feats.scp", POST)


def test_features_that_lack_their_normalisation(adapt, tmp_path):
    raw = {key: 3 * features + 20 for key, features in matrices(FEATS).items()}
    warnings = adapt(feats=write_table(f"ark:{tmp_path}/f", Writer.matrix, raw)).lines("WARNING")
    assert ["own CMVN" in line for line in warnings] == [True, True]


@pytest.mark.parametrize("bad", [0, -4, 99999])
def test_transition_ids_out_of_range(refused, tmp_path, bad):
    alignments = read_dict(ALI, read_alignment)
    alignments["spkY-3"][5] = bad
    table = write_table(f"ark:{tmp_path}/a", write_alignment, alignments)
    assert f"transition-id {bad} is out of range" in refused("adapt", "--input=ali", SPK2UTT, MODEL, FEATS, table)


@pytest.mark.parametrize("other", [False, True])
def test_another_models_alignments_with_ids_in_range(adapt, tmp_path, other):
    """A model with one more transition state at the start has all its ids two higher."""
    top = load_model(MODEL)._transitions.num_ids
    alignments = {key: (ids + 2 * other - 1) % top + 1 for key, ids in read_dict(ALI, read_alignment).items()}
    warnings = adapt(ali=write_table(f"ark:{tmp_path}/a", write_alignment, alignments)).lines("WARNING")
    assert ["not paths through" in line for line in warnings] == [True] * other


@pytest.mark.parametrize("output", ["ark:{}/x", "ark,scp:{0}/x,{0}/y", "ark:| cat >{}/x"])
@pytest.mark.parametrize("options", [[], [SPK2UTT]])
def test_no_key_in_common(refused, output, options):
    line = refused("adapt", "--input=ali", *options, MODEL, FEATS, "ark:exp/tri1/ali.1.gz", status=1, output=output)
    assert "no usable utterance in common" in line


def test_a_late_error_leaves_no_folder_of_models(refused):
    assert "status 3" in refused(
        "adapt", "--output=mdl", SPK2UTT, MODEL, FEATS, "ark:cat formats/post.ark; exit 3 |", output="{}/x"
    )


def test_a_failed_job_leaves_what_another_wrote_in_its_folder(tmp_path):
    with pytest.raises(KevError), staged_folder(tmp_path / "new") as stage:
        Path(stage, "ours").touch()
        (tmp_path / "new/theirs").touch()
        raise KevError
    assert os.listdir(tmp_path / "new") == ["theirs"]


def test_two_outputs_with_one_name(refused, tmp_path):
    assert "two outputs" in refused("adapt", SPK2UTT, MODEL, FEATS, POST, output="ark,scp:{0}/x,{0}/x")
    weights = f"--write-weights=ark:{tmp_path}/out/x"
    assert "two outputs" in refused("adapt", f"--space={SPACE}", weights, MODEL, FEATS, POST)


def test_a_repeated_key(refused):
    assert "appears twice" in refused("adapt", SPK2UTT, MODEL, FEATS, "ark:cat formats/post.ark formats/post.ark |")


def test_spaces_and_statistics_of_another_model(refused, tmp_path):
    model = load_model(MODEL)
    means = model.means
    means[17, 2] += 0.02
    model.with_means(means).save(tmp_path / "other.mdl")
    for other in (tmp_path / "other.mdl", "exp/mono/final.mdl"):
        assert f"{SPACE}: it belongs to another model" in refused("adapt", f"--space={SPACE}", other, FEATS, POST)
        assert "another model" in refused("adapt", "--input=stats", other, "ark:../released/v1.stats")


def rewritten(space, change):
    """The space with its header changed, and a checksum to match."""
    length = struct.unpack("<I", space[12:16])[0]
    header = json.loads(space[20 : 20 + length])
    change(header)
    text = json.dumps(header, separators=",:").encode().ljust(length)
    return space[:16] + struct.pack("<I", zlib.crc32(text)) + text + space[20 + length :]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda space: space[:8] + b"\x02" + space[9:], "newer"),
        (lambda space: rewritten(space, lambda header: header["options"].update(novel=1)), "newer"),
        (lambda space: space[:-8], "truncated"),
        (lambda space: space[:-1] + bytes([space[-1] ^ 1]), "checksum"),
        (lambda space: space.replace(b'"ev"', b'"gp"'), "damaged"),
        (lambda space: rewritten(space, lambda header: header["arrays"][1].update(type="|O")), "damaged"),
        (lambda space: rewritten(space, lambda header: header["arrays"][1]["shape"].reverse()), "does not fit"),
        (lambda _: b"\x80\x04cos\nsystem\n", "not a speaker space"),
    ],
)
def test_bad_spaces(refused, tmp_path, change, cause):
    (tmp_path / "space").write_bytes(change(Path(SPACE).read_bytes()))
    line = refused("adapt", f"--space={tmp_path}/space", MODEL, FEATS, POST)
    assert cause in line and f"{tmp_path}/space" in line


def test_training_options_cannot_change_later(refused):
    assert "train again" in refused("adapt", f"--space={SPACE}", "--tie=phone-state", MODEL, FEATS, POST, status=1)


def capped(limit, size):
    return lambda: (signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.setrlimit(limit, (size, size)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"u \0BFM " + struct.pack("<bibi", 4, 2**31 - 1, 4, 2**31 - 1), "the limit is"),
        (b"u \0BFM " + struct.pack("<bibi", 4, 2**14, 4, 2**14) + bytes(99), "more than the file holds"),
        (b"u \0BCM " + struct.pack("<ffii", 0, 1, 2**28, 1) + bytes(99), "more than the file holds"),
        (b"u \0B" + struct.pack("<bibi", 4, 2**28, 4, 0), "more than the file holds"),
        (b"u \0B" + struct.pack("<bibi", 4, 2**31 - 1, 4, 0), "the limit is"),
        (b"\0B<DIMENSION> " + struct.pack("<bi", 4, 8) + b"<NUMPDFS> " + struct.pack("<bi", 4, 2**30), "the limit is"),
        (b"KEVSPACE" + struct.pack("<III", 1, 2**32 - 1, 0), "the limit is"),
        (b"ContextDependency 3 1 ToPdf " + b"SE 0 [ 1 ] { " * 100000, "nested deeper than 400"),
    ],
    ids=range(8),
)
def test_lying_headers_under_a_cap(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    command = [*PROGRAM, "info", "--print-args=false", tmp_path / "file"]
    run = subprocess.run(
        command, capture_output=True, text=True, timeout=60, preexec_fn=capped(resource.RLIMIT_AS, 2**29)
    )
    (line,) = run.stderr.splitlines()
    assert run.returncode == 255 and line.startswith("ERROR") and cause in line


def test_a_disk_that_fills_keeps_the_old_output(tmp_path):
    (tmp_path / "out").write_text("old")
    command = [*PROGRAM, "adapt", SPK2UTT, MODEL, FEATS, POST, f"ark:{tmp_path}/out"]
    run = subprocess.run(command, capture_output=True, text=True, preexec_fn=capped(resource.RLIMIT_FSIZE, 6000))
    assert run.returncode == 255 and "out: cannot be written" in run.stderr and "Traceback" not in run.stderr
    assert os.listdir(tmp_path) == ["out"] and (tmp_path / "out").read_text() == "old"


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_job_leaves_no_output(tmp_path, how):
    (tmp_path / "out").mkdir()
    command = [*PROGRAM, "adapt", "--method=map", MODEL, "ark:-", POST, f"ark:{tmp_path}/out/models"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as job:
        job.stdin.write(Path(FEATS[4:]).read_bytes() + b"\n" * 70000)  # and then it waits for more
        job.stdin.flush()
        deadline = time.monotonic() + 60
        while not os.listdir(tmp_path / "out") and time.monotonic() < deadline:
            time.sleep(0.02)
        assert os.listdir(tmp_path / "out")
        job.send_signal(how)
        job.wait()
    left = os.listdir(tmp_path / "out")
    assert all(name.startswith(".kev-") for name in left) and (how == signal.SIGKILL or not left)


def children(parent):
    found = []
    for status in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(OSError):
            found += [int(status.parent.name)] * (f"PPid:\t{parent}\n" in status.read_text())
    return found


@pytest.mark.parametrize("victim", ["parent", "worker"])
def test_killing_one_process_of_a_job_ends_them_all(victim):
    command = [*PROGRAM, "adapt", "--method=map", "--num-threads=2", MODEL, "ark:-", POST, "ark:-"]
    first, second, rest = Path(FEATS[4:]).read_bytes().partition(b"spkY-0 ")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as job:
        job.stdin.write(first + b"\n" * 70000)
        job.stdin.flush()
        next(line for line in job.stderr if b"Speaker spkX" in line)
        workers = children(job.pid)
        os.kill(job.pid if victim == "parent" else workers[0], signal.SIGKILL)
        _, log = job.communicate(second + rest, timeout=60)  # The pipes close only when all have gone.
    assert len(workers) == 2 and b"Traceback" not in log
    assert victim == "parent" or (job.returncode == 255 and b"a worker process was killed" in log)


@pytest.mark.parametrize("victim", ["final.mdl", "post.ark", "link", "space"])
def test_inputs_are_never_overwritten(kev, tmp_path, victim):
    for source, name in ((MODEL, "final.mdl"), (POST[4:], "post.ark"), (SPACE, "space")):
        shutil.copy(source, tmp_path / name)
    (tmp_path / "link").symlink_to("final.mdl")
    before = (tmp_path / victim).read_bytes()
    arguments = [f"--space={tmp_path}/space", tmp_path / "final.mdl", FEATS, f"ark:cat {tmp_path}/p*.ark |"]
    assert "overwrite an input" in kev("adapt", *arguments, f"ark:{tmp_path / victim}", status=255).lines("ERROR")[0]
    assert (tmp_path / victim).read_bytes() == before
