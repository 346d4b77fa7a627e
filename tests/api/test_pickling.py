"""The public objects go to a worker process, and give the same results there."""

import multiprocessing
import os
import pickle
import shutil
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_equal

import kaldi_kev as kev
from kaldi_kev import methods
from kaldi_kev.audio.corpus.formats.plaintext import BadFileError
from kaldi_kev.core import scratch
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.methods.base import SpaceMethod
from tests.recording_fixtures import RATE
from tests.support import FILES, ROOT, contents
from tests.support import PublicWorld as World


@pytest.fixture(scope="module")
def there(tmp_path_factory):
    """Calls a function in a spawned process, which works in an empty folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT)
        context, folder = multiprocessing.get_context("spawn"), tmp_path_factory.mktemp("elsewhere")
        with ProcessPoolExecutor(1, context, os.chdir, (folder,)) as pool:
            yield lambda function, *arguments: pool.submit(function, *arguments).result()


def results(speaker, samples, text, folder):
    speaker.add(samples, text, rate=RATE).save(folder)
    files = {path.relative_to(folder): data for path, data in contents(folder).items()}
    return speaker.align(samples, text, rate=RATE), speaker.transform, speaker.model.means, files


def results_of_system(system, *arguments):
    return results(system.speaker("ann"), *arguments)


@pytest.mark.parametrize("form", ["lexicon", "lang", "zip", "space", "bundle"])
def test_a_system_and_its_speakers(there, pack, takes, tmp_path, form):
    model, options = pack() if form in ("zip", "bundle") else "exp", {"lexicon": "exp/lexicon.txt"}
    if form == "lang":
        shutil.copytree(FILES / "exp/tri1", model := "exp/tri1")
        shutil.copytree(FILES / "data/lang", "exp/lang")
        Path("exp/tri1/phones.txt").unlink(missing_ok=True)
        Path("exp/mfcc.conf").write_text("--num-ceps=4\n")
        options = {"lang": "exp/lang", "mfcc_config": "exp/mfcc.conf"}
    if form == "space":
        kev.train_space(model, "corpus", num_threads=1, fit_steps=2, **options).save("exp/final.space")
    if form == "bundle":
        zipfile.ZipFile(model).extractall(model := "bundle")
        os.rename("bundle/digits", "bundle/acoustic")
        os.mkdir("bundle/dictionary")
        shutil.copy(options.pop("lexicon"), "bundle/dictionary/digits.dict")
    first, second = ((take.samples, "ab ba" if form == "lang" else " ".join(take.words)) for take in takes[:2])
    expected = results_of_system(kev.load_system(model, **options), *first, tmp_path / "expected")
    system = kev.load_system(model, **options)
    shutil.rmtree("exp")
    assert_equal(there(results_of_system, system, *first, tmp_path / "unused"), expected)
    assert_equal(results(speaker := system.speaker("ann"), *first, tmp_path / "here"), expected)
    assert_equal(there(results_of_system, system, *first, tmp_path / "used"), expected)
    assert_equal(there(results, speaker, *second, tmp_path / "sent"), results(speaker, *second, tmp_path / "kept"))


def test_a_worker_elsewhere_does_not_save_over_the_model(there, corpus):
    speaker = kev.load_system("exp", lexicon="exp/lexicon.txt").speaker()
    with pytest.raises(kev.KevError, match="being adapted"):
        there(speaker.save, Path("exp").resolve())


def adapted(model, space, method, speaker):
    return kev.Adapter(model, space, method=method).adapt(speaker)


@pytest.mark.parametrize("method", methods.REGISTRY)
def test_models_spaces_speakers_and_adapters(there, monkeypatch, method):
    monkeypatch.setattr(scratch, "STACK_BYTES", 0)  # As a large space, which training leaves in a temporary file.
    world, space = World(), None
    if issubclass(kind := methods.find(method), SpaceMethod):
        quick = {"fit_steps": 2} if hasattr(kind.Options, "fit_steps") else {}
        space = kev.train(world.model, world.references(12, 400), method=method, **quick)
    adapter, speaker = kev.Adapter(world.model, space, method=method), world.speaker(world.offsets(), 500)
    before = there(adapted, world.model, space, method, speaker), there(adapter.adapt, speaker)
    expected = adapter.adapt(speaker)
    for found in (*before, there(adapter.adapt, speaker)):
        assert_equal(vars(found) | {"model": found.model.means}, vars(expected) | {"model": expected.model.means})
    assert not np.array_equal(expected.model.means, world.model.means)


def test_the_results_of_commands(corpus):
    options = {"lexicon": "exp/lexicon.txt", "num_threads": 1}
    found = kev.enrol("exp", "corpus/ann", "out", **options), kev.align("exp", "corpus/ann", "grids", **options)
    assert all(found) and pickle.loads(pickle.dumps(found)) == found


def family(kind):
    return [kind, *(one for child in kind.__subclasses__() for one in family(child))]


def test_errors(there):
    with pytest.raises(kev.KevError, match="load_model: path is None"):
        there(kev.load_model, None)
    plain = (kind("cause") for kind in family(kev.KevError) if kind is not BadFileError)
    for error in (*plain, BadUtteranceError("cause", "detail"), BadFileError("path", "cause", "remedy")):
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))
