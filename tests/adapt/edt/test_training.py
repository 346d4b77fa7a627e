"""EDT on the tiny Kaldi systems and on planted speakers."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kaldi_kev.adapt.edt.export import write_folder
from kaldi_kev.adapt.edt.training import EdtOptions, Trainer, TrainingSet
from kaldi_kev.adapt.edt.trees import Inventory
from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.files.speech import stream_speakers
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.space import open_space
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.posteriors import read_alignment
from kaldi_kev.kaldi.streams import read_object
from kaldi_kev.kaldi.tables import read_dict
from kaldi_kev.kaldi.tree import read_tree
from tests.support import FEATS, MODEL, POST, SPK2UTT, World, models

SETS = [[1, 2, 3, 4, 5], [6, 7, 8, 9], [10, 11, 12, 13], [14, 15, 16, 17]]


def test_contexts_lead_kaldis_tree_to_kaldis_pdfs(files):
    transitions, tree = open_model(MODEL).transitions, read_object("exp/tri1/tree", read_tree)
    inventory = Inventory(transitions, SETS, SETS[0], "sets")
    answers = read_dict("ark:expected/tri1.pdfs.txt", read_alignment)
    for key, alignment in read_dict("ark:formats/ali.ark", read_alignment).items():
        assert [tree.pdf_in(event[:3], event[3]) for event in inventory.events(alignment)] == list(answers[key])


@pytest.mark.parametrize("state", [[1, 1, 2], [2, 1, 1]], ids=["loops first", "reordered"])
def test_contexts_in_both_orders_of_self_loops(state):
    inventory = Inventory(World(phones=3).model.transitions, [[1], [2], [3]], [1], "sets")
    alignment = np.array([2 * (3 * (phone - 1) + s) + arc for phone in (2, 2, 3) for s in range(3) for arc in state])
    assert inventory.events(alignment).tolist() == [
        [*c, s] for c in ((0, 2, 2), (2, 2, 3), (2, 3, 0)) for s in range(3) for _ in state
    ]


def test_the_likelihood_never_falls(files, training):
    model = open_model(MODEL)
    inventory = Inventory(model.transitions, SETS, SETS[0], "sets")
    corpus = TrainingSet(
        inventory, stream_speakers(model, *training[-2:], spk2utt="ark:data/train/spk2utt", input="ali")
    )
    trainer = Trainer(inventory, corpus, EdtOptions(num_eigenvoices=2, num_leaves=14, min_count=20), [], 1)

    def likelihood():
        gmm, total = trainer.model()[0], []
        for speaker in range(len(corpus)):
            pdfs = trainer.pdf_of_event[corpus[speaker].events]
            residuals = corpus[speaker].features - trainer.offsets(speaker)[trainer.forest.unit_of_pdf[pdfs]]
            total.extend(gmm.log_likelihoods(residuals)[np.arange(len(pdfs)), pdfs])
        return np.mean(total, dtype=float)

    for gaussians in (14, 28):
        trainer.deltas = trainer.deltas.split(trainer.leaf_frames, gaussians, np.random.default_rng(0))
        climb = []
        for _ in range(7):
            climb.append(likelihood())
            assert trainer.reestimate() == pytest.approx(climb[-1], abs=1e-4)
        assert (np.diff(climb) > -1e-5).all() and climb[-1] > climb[0] + 1e-3


def test_planted_centroids_and_deltas(tmp_path):
    """Every state of a phone has the same delta after phone 2, so the trees should share leaves."""
    world = World(phones=5, mixtures=1, rank=1)
    random, delta = world.random, np.array([3.0, 0, -3, 0, 0])

    def speaker(name, offsets, utterances):
        result = LabelledSpeech(world.model, name)
        for _ in range(utterances):
            phones = random.integers(2, 6, 8)
            pdfs = np.repeat((3 * phones[:, None] - 3 + np.arange(3)).ravel(), 2)
            after_two = np.repeat(np.append(0, phones[:-1]) == 2, 6)[:, None]
            features = (world.gmm.means + offsets)[pdfs] + after_two * delta + random.normal(size=(48, 5))
            result.add(features, 2 * pdfs + np.tile([2, 1], 24))
        return result

    inventory = Inventory(world.model.transitions, [[phone] for phone in range(1, 6)], [1], "sets")
    corpus = TrainingSet(inventory, [speaker(f"s{i}", 2 * world.offsets(), 12) for i in range(20)])
    corpus.utterances = [[f"{name}-{i}" for i in range(12)] for name in corpus.names]
    trainer = Trainer(inventory, corpus, EdtOptions(num_eigenvoices=1, num_leaves=9, num_gaussians=9), [], 1)
    trainer.run()
    assert trainer.forest.shared_leaves() == 1
    assert abs(np.corrcoef(trainer.voices[0].ravel(), world.directions[0].ravel())[0, 1]) > 0.99
    write_folder(trainer, (1,), tmp_path)
    tree, model = read_object(tmp_path / "tree", read_tree), open_model(tmp_path / "final.mdl")
    for phone, state in ((3, 0), (5, 2)):
        after_two, otherwise = (model.means[tree.pdf_in([left, phone, 4], state)] for left in (2, 3))
        assert np.abs(after_two - otherwise - delta).max() < 0.25
    assert Estimator(model, open_space(tmp_path / "final.space")).method.options.num_iters == 3


def test_the_command_writes_a_consistent_folder(files, kev, tmp_path, training):
    kev(
        "train-edt",
        "--num-leaves=16",
        "--num-gaussians=30",
        "--min-count=20",
        "--num-realignments=0",
        "--num-eigenvoices=3",
        *training[1:],
        tmp_path,
    )
    old, new = open_model(MODEL).transitions, open_model(tmp_path / "final.mdl").transitions
    tree, inventory = read_object(tmp_path / "tree", read_tree), Inventory(new, SETS, SETS[0], "sets")
    converted = read_dict(f"ark:{tmp_path}/ali.1.gz", read_alignment)
    for key, alignment in read_dict(training[-1], read_alignment).items():
        for table in ("phone_of", "state_of", "target_of"):
            assert_array_equal(getattr(new, table)[converted[key]], getattr(old, table)[alignment])
        assert [tree.pdf_in(event[:3], event[3]) for event in inventory.events(converted[key])] == list(
            new.pdf_of[converted[key]]
        )
    assert len({(pdf, state) for _, state, pdf, _ in new.tuples}) == len(tree.pdfs())  # One state a pdf.

    model, gains = tmp_path / "final.mdl", []
    for method in ("ev", "ev-map", "ev-mllr"):
        options = [f"--space={tmp_path}/final.space", f"--method={method}", "--input=ali", training[2]]
        run = kev("adapt", *options, model, training[-2], f"ark:{tmp_path}/ali.1.gz", f"ark:{tmp_path}/{method}")
        gains.append(float(run.err.split("overall gain is ")[1].split()[0]))
    assert 0 < gains[0] < min(gains[1:])
    assert len(models(tmp_path / "ev")) == 8
    assert "overwrite an input" in kev("train-edt", SPK2UTT, model, FEATS, POST, tmp_path, status=255).err
