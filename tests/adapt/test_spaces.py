"""Speaker spaces as files: what is written is read, and those of every release still open."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kaldi_kev import Adapter, load_model, load_space, read_statistics
from kaldi_kev.adapt.files.container import read_container, write_container
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import read_dict
from tests.support import MODEL, RELEASED, floats


@pytest.mark.parametrize("seed", range(5))
def test_container_round_trip(tmp_path, seed):
    random = np.random.default_rng(seed)
    arrays = {kind: floats(random, *random.integers(5, size=3)).astype(kind) for kind in ("f4", "f8", "i4")}
    write_container(tmp_path / "space", {"note": "é"}, arrays)
    for source in (tmp_path / "space", f"gzip -c {tmp_path}/space |"):
        header, found = read_container(source)
        assert header == {"note": "é"}
        assert all(np.array_equal(found[kind], arrays[kind]) and found[kind].dtype == kind for kind in arrays)


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.space")), ids=lambda path: path.name)
def test_stored_spaces_still_give_the_same_models(files, path):
    model = load_model(MODEL)
    speaker = next(read_statistics(model, f"ark:{RELEASED}/v1.stats"))
    expected = read_dict(f"ark:cat {RELEASED}/*means.ark |", Reader.matrix)[path.name]
    assert_allclose(Adapter(model, load_space(path)).adapt(speaker).model.means, expected, atol=5e-3)
