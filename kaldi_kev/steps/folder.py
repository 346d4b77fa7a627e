"""Which files in a step's output folder are the step's: its results, the scores made from them, and its scratch."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path

from kaldi_kev.core import account
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.outputs import OutputFolder, files_under, make_folder
from kaldi_kev.core.record import PREFIX
from kaldi_kev.steps.step import Step

_TABLES = re.compile(
    r"(lat|ali|fsts|trans|transforms|weights|models|transformed|space|alispace)(\.[0-9]+)?(\.gz|\.ark|\.scp|\.stats)?"
)
_STAGE_LOG = re.compile(
    r"log/(index|graphs|cohort|refine|lattices|retry|join|best_paths|profiles|features|train_edt|(acc|train)_(ali)?space"
    r"|(align|adapt|decode|post|observe|transforms)_[0-9]+)\.[0-9]+\.log"
)
_OF_JOBS = re.compile(  # and of their plan
    r"split/((profiles|edt)/.*|stages_(run|done)|published|spk2utt|final\.(ali)?space|([0-9]+/)?\.kev-.*|plan\.json|L\.fst"
    r"|coarse\.mdl|[0-9]+/(feats\.scp|cmvn\.scp|utt2spk|utt2trans|text\.int|spk2utt|trans\.ark)"
    r"|(ali|fsts|trans|transforms|post|pass|lat|words|sums|cohort|suspects|account|models|transformed|weights"
    r"|gaining|feats|space|alispace)([0-9._]|said|lattices|retry|own|shared|ark|scp|gz|stats)+)"
)
PUBLISHED = "published"  # in the work folder of a step that has ended well
STAGES_DONE = "stages_done"  # There the script counts the stages that have succeeded, so that --stage skips no other.
_RUNNING = f"{PREFIX}running"  # It is there from the plan until the script has recorded what its jobs wrote.
_SCORES = re.compile(r"[wc]er_.*|scoring(_\w+)?|score_[0-9][0-9._]*")  # as Kaldi's scoring scripts name them


class StepFolder(OutputFolder):
    """A step's output folder. The script holds its lock."""

    def __init__(self, step: Step) -> None:
        super().__init__(Path(step.dir))
        self._step = step

    def _top(self) -> list[str]:
        return sorted(os.listdir(self.path)) if self.path.is_dir() else []

    def scratch(self) -> list[str]:
        """List the work folder's files, and the logs of our stages."""
        return [*files_under(self.path, "split"), *filter(_STAGE_LOG.fullmatch, files_under(self.path, "log"))]

    def _scores(self) -> list[str]:
        tops = filter(_SCORES.fullmatch, self._top()) if self._step.name == "decode" else ()
        return [name for top in tops for name in (files_under(self.path, top) if (self.path / top).is_dir() else [top])]

    def results(self) -> list[str]:
        """List what an earlier run left that must not pass for new.

        Scoring reads every lat.*.gz, and a final.alimdl makes a SAT system, whoever wrote them.
        """
        names = {"num_jobs", account.FILE, *self._step.replaces}
        found = [name for name in self._top() if name in names or _TABLES.fullmatch(name)]
        found += self._step.earlier_results(self)
        return [name for name in found + self._scores() if (self.path / name).is_file()]

    def spare(self, inputs: Iterable[Path]) -> None:
        """Refuse to run if one of the `inputs` is a file that the step would replace."""
        real = set(map(os.path.realpath, inputs))
        top = os.path.realpath(self.path)
        for name in (*self.results(), *self.scratch()):
            if os.path.join(top, name) in real:
                raise KevError(f"{self.path / name}: it is an input, and the step would replace it; give a new folder")
        for name in ("split/plan.json", "log/plan.log") if self.path.is_dir() else ():
            self.check(name)

    def recover(self) -> None:
        """Also record what the jobs of a killed step wrote. Only its name tells such a file from one of the user's."""
        super().recover()
        if (self.path / _RUNNING).exists():
            self.adopt(name for name in self.scratch() if name.startswith("log/") or _OF_JOBS.fullmatch(name))
            self._adopt_scores()
            (self.path / _RUNNING).unlink()

    def begin(self) -> None:
        """Note that the plan or the jobs are about to write."""
        make_folder(self.path)
        (self.path / _RUNNING).touch()

    def end(self) -> None:
        """Record what the jobs wrote, now that they have ended."""
        self.adopt_scratch()
        (self.path / _RUNNING).unlink(missing_ok=True)

    def keep_scratch(self) -> bool:
        """Set aside what is not ours among the scratch files, and return whether all of ours are unchanged."""
        ours = set(filter(self.record.owns, self.scratch()))
        for name in set(self.scratch()) - ours:
            self.remove(name)
        return ours.issuperset(name for name in self.record.names() if name.startswith("split/"))

    def clear_scratch(self) -> None:
        """Empty the work folder for a new plan."""
        for name in self.scratch():
            self.remove(name)
        self.begin()

    def adopt_scratch(self) -> None:
        """Record what the jobs wrote, and after them local/score.sh. The plan cleared those places of other files."""
        self.adopt(self.scratch())
        self._adopt_scores()
        self.record.compact()

    def _adopt_scores(self) -> None:
        if (self._step.work / PUBLISHED).exists():
            self.adopt(self._scores())
