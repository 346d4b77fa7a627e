"""`kev/train_edt.sh`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from kaldi_kev.adapt.edt.training import EdtOptions
from kaldi_kev.core.options import ignoring, report_unused
from kaldi_kev.kaldi.folders.experiment import require
from kaldi_kev.kaldi.options import read_options, split_options
from kaldi_kev.steps.step import OF_LEARNING, Plan, link
from kaldi_kev.steps.train import Training


@dataclass(frozen=True, kw_only=True)
class TrainEdt(Training):
    """Stage 0 computes the features, and stage 1 trains."""

    result = "edt_info"
    last_stage = 1
    kept_stages = 0

    def check(self) -> None:
        self.options_of(EdtOptions, "train-edt", OF_LEARNING)
        require(*(self.lang_folder.path / "phones" / name for name in ("sets.int", "extra_questions.int")))
        rules = [*self.unused_inner_options(), ("spk2utt", "the step feeds its own jobs")]
        report_unused(self.inner_options, rules, "in --edt-opts")
        words = self.method_opts.split()
        own, more = split_options(words[:3]), split_options(words[3:])  # The script puts its three sizes first.
        overridden = [name for name in own if more.get(name, own[name]) != own[name]]
        report_unused(overridden, [(" ".join(own), "--edt-opts has another value")], "of the step")
        if config := more.get("config"):
            report_unused(read_options(config), [(" ".join(own), "the step's own value comes first")], f"in {config}")
        if self.folder.file("trans.1"):
            ignoring(self.folder.path / "trans.*", "EDT is trained on features without fMLLR")

    def write_results(self, plan: Plan, stage: Path) -> None:
        self.copy_set_up(stage)
        link((self.work / "edt").glob("[!.]*"), stage)
