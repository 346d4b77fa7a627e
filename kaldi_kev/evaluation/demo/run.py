"""The work of `kaldi-kev demo`: its options, and its stages from synthesis to the report."""

from __future__ import annotations

import logging
import shlex
from dataclasses import dataclass
from pathlib import Path

from kaldi_kev import methods
from kaldi_kev.adapt.files.models import model_folder, model_table
from kaldi_kev.adapt.space import train
from kaldi_kev.audio.aligner.decoder import SearchOptions
from kaldi_kev.audio.aligner.recogniser import Recogniser
from kaldi_kev.audio.enrol import enrol_corpus
from kaldi_kev.audio.options import EnrolOptions
from kaldi_kev.core.options import option
from kaldi_kev.core.outputs import claim, files_under, make_folder
from kaldi_kev.evaluation import evaluate
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.models import open_model
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.kaldi.tables import by_speaker

logger = logging.getLogger(__name__)


_ENROLMENT = 4  # utterances of five digits
_NOTE = "Written by kaldi-kev demo. All speech here is synthetic.\n"


@dataclass(frozen=True, kw_only=True)
class DemoOptions:
    """The flags of `demo`."""

    method: str = option(methods.DEFAULT, "The method whose space is learned")
    num_train_speakers: int = option(64, "Reference voices", least=4)
    num_test_speakers: int = option(24, "Unseen voices", least=1)
    num_utterances: int = option(24, "Of each voice", least=_ENROLMENT + 1)


def run_demo(folder: Path, options: DemoOptions) -> None:
    from kaldi_kev.evaluation.demo.corpus import write_corpus

    with claim(folder) as out:
        for name in files_under(folder, "recordings"):
            out.remove(name)
    speakers = {"train": options.num_train_speakers, "test": options.num_test_speakers}
    write_corpus(folder, speakers, options.num_utterances, _ENROLMENT)
    exp, test, search = folder / "exp", DataFolder(folder / "data" / "test"), SearchOptions(beam=20)
    experiment = Recogniser(exp, exp / "graph", search, ())
    model = experiment.model(False)
    references = experiment.speakers(DataFolder(folder / "data" / "train"), exp, False)
    space = train(model, references, method=options.method, silence_phones=experiment.silence_phones)
    space.save(exp / "final.space")

    lexicon, grids = exp / "lexicon.txt", folder / "textgrids"
    arguments = exp, folder / "recordings", folder / "adapted"
    words = [f"--lexicon={lexicon}", f"--write-textgrids={grids}", *map(str, arguments)]
    logger.info("Running kaldi-kev enrol %s", shlex.join(words))
    enrolled = enrol_corpus(*arguments, EnrolOptions(lexicon=str(lexicon), write_textgrids=str(grids), overwrite=True))
    with model_table(f"ark:{exp / 'models.ark'}") as to_table, model_folder(exp / "speakers", binary=True) as to_folder:
        for name, one in enrolled.items():
            to_table(name, adapted := open_model(one.folder / "final.mdl"))
            to_folder(name, adapted)

    groups = by_speaker(test.utt2spk, test.utt2spk)
    make_folder(folder / "lists")
    lists = {"eval": slice(_ENROLMENT, None), "5digits": slice(1), "10digits": slice(2), "20digits": slice(4)}
    for name, share in lists.items():
        write_file(folder / "lists" / name, "".join(f"{key}\n" for keys in groups.values() for key in keys[share]))
    settings = evaluate.EvaluateOptions(
        methods=f"{options.method},ekev,map,mllr",
        space=str(exp / "final.space"),
        train_data=str(folder / "data" / "train"),
        output_dir=str(folder / "report"),
        title="Synthetic connected digits",
    )
    write_file("-", "Word errors on synthetic speech: a demonstration, not a benchmark.\n\n")
    evaluate.evaluate(settings, search, [str(exp), str(test.path), *(str(folder / "lists" / name) for name in lists)])
    write_file("-", f"\nKaldi models adapted on five digits: {folder / 'adapted'}/*/final.mdl\n")
    write_file("-", f"Their words and phones in time: {grids}/*/*.TextGrid\n")
    write_file("-", f"Report: {folder / 'report' / 'report.html'}\n")
