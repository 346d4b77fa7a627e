"""The work of `kaldi-kev demo`: its options, and its stages from synthesis to the report."""

from __future__ import annotations

import logging
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev import methods
from kaldi_kev.adapt.files.models import model_folder, model_table
from kaldi_kev.adapt.space import train, trainable
from kaldi_kev.audio.aligner.decoder import SearchOptions
from kaldi_kev.audio.aligner.recogniser import Recogniser
from kaldi_kev.audio.enrol import enrol_corpus
from kaldi_kev.audio.options import EnrolOptions
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import option
from kaldi_kev.core.outputs import claim, files_under, make_folder
from kaldi_kev.evaluation.evaluate import EvaluateOptions, evaluate
from kaldi_kev.evaluation.scores import as_text
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.kaldi.tables import by_speaker

logger = logging.getLogger(__name__)


_ENROLMENT = 4  # utterances of five digits
# Which of a test speaker's utterances each list has.
_LISTS = {"eval": slice(_ENROLMENT, None), "5digits": slice(1), "10digits": slice(2), "20digits": slice(4)}


@dataclass(frozen=True, kw_only=True)
class DemoOptions:
    """The flags of `demo`."""

    method: str = option(methods.DEFAULT, "The method whose space is learned")
    num_train_speakers: int = option(64, "Reference voices", least=4)
    num_test_speakers: int = option(24, "Unseen voices", least=1)
    num_utterances: int = option(24, "Of each voice", least=_ENROLMENT + 1)


def _enrol(folder: Path) -> None:
    """Enrol the test speakers from their recordings, and write their models in Kaldi's two other forms too."""
    exp = folder / "exp"
    options = EnrolOptions(lexicon=f"{exp}/lexicon.txt", write_textgrids=str(folder / "textgrids"), overwrite=True)
    arguments = exp, folder / "recordings", folder / "adapted"
    words = [f"--lexicon={options.lexicon}", f"--write-textgrids={options.write_textgrids}", *map(str, arguments)]
    logger.info("Running kaldi-kev enrol %s", shlex.join(words))
    enrolled = enrol_corpus(*arguments, options)
    with model_table(f"ark:{exp}/models.ark") as to_table, model_folder(exp / "speakers", binary=True) as to_folder:
        for name, one in enrolled.items():
            model = open_model(one.folder / "final.mdl")
            to_table(name, model)
            to_folder(name, model)


def _write_lists(folder: Path, test: DataFolder) -> Iterator[str]:
    """Write the list of scored utterances and then the adaptation lists, and yield their paths."""
    make_folder(folder)
    groups = by_speaker(test.utt2spk, test.utt2spk).values()
    for name, part in _LISTS.items():
        write_file(folder / name, "".join(f"{key}\n" for keys in groups for key in keys[part]))
        yield str(folder / name)


def run_demo(folder: Path, options: DemoOptions) -> None:
    """Run the demo in a folder that is new, empty, or an earlier demo's."""
    trainable(options.method)
    with claim(folder) as out:
        if not (out.is_empty or (folder / "SYNTHETIC").exists()):
            raise KevError(f"{folder}: it holds files that the demo did not write; give a new or empty folder")
        write_file(folder / "SYNTHETIC", "Written by kaldi-kev demo. All speech here is synthetic.\n")
        from kaldi_kev.evaluation.demo.corpus import write_corpus  # It needs the demo extra, and --help must not.

        for name in files_under(folder, "recordings"):
            out.remove(name)
        speakers = {"train": options.num_train_speakers, "test": options.num_test_speakers}
        write_corpus(folder, speakers, options.num_utterances, _ENROLMENT)

        exp, search = folder / "exp", SearchOptions(beam=20)
        settings = EvaluateOptions(
            methods=f"{options.method},ekev,map,mllr",
            space=f"{exp}/final.space",
            train_data=str(folder / "data/train"),
            output_dir=str(folder / "report"),
            title="Synthetic connected digits",
        )
        experiment = Recogniser(exp, exp / "graph", search, ())
        references = experiment.speakers(DataFolder(settings.train_data), exp, False)
        space = train(
            experiment.model(False), references, method=options.method, silence_phones=experiment.silence_phones
        )
        space.save(settings.space)
        _enrol(folder)

        test = DataFolder(folder / "data/test")
        write_file("-", "Word errors on synthetic speech: a demonstration, not a benchmark.\n\n")
        results = evaluate(settings, search, str(exp), str(test.path), *_write_lists(folder / "lists", test))
        write_file("-", as_text(results))
        write_file(
            "-",
            f"\nKaldi models adapted on five digits: {folder / 'adapted'}/*/final.mdl\n"
            f"Their words and phones in time: {folder / 'textgrids'}/*/*.TextGrid\n"
            f"Report: {settings.output_dir}/report.html\n",
        )
