"""Which files in a step's output folder are the step's: its results, the scores made from them, and its scratch."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path

from kaldi_kev.adapt.files.models import earlier_speaker_files
from kaldi_kev.adapt.files.profiles import SUFFIX
from kaldi_kev.core import account
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.outputs import PREFIX, OutputFolder, files_under, make_folder
from kaldi_kev.kaldi.folders.experiment import MODELS, SET_UP, SPACES, TREE_FILES
from kaldi_kev.steps.before import stages
from kaldi_kev.steps.before.request import STORE, Request

_TABLES = re.compile(
    r"(lat|ali|fsts|trans|transforms|weights|models|transformed|space|alispace)(\.[0-9]+)?(\.gz|\.ark|\.scp|\.stats)?"
)
_STAGE_LOG = re.compile(
    r"log/(index|graphs|refine|lattices|retry|join|best_paths|profiles|features|train_edt|(acc|train)_(ali)?space"
    r"|(align|adapt|decode|post|observe|transforms)_[0-9]+)\.[0-9]+\.log"
)
_OF_JOBS = re.compile(  # and of their plan
    r"split/((done|profiles|edt)/.*|stages_run|spk2utt|final\.(ali)?space|([0-9]+/)?\.kev-.*|plan\.json|L\.fst"
    r"|coarse\.mdl|[0-9]+/(feats\.scp|cmvn\.scp|utt2spk|utt2trans|text\.int|pieces|trans\.ark)"
    r"|(ali|fsts|trans|transforms|post|pass|lat|words|sums|cohort|suspects|unadapted|models|transformed|weights"
    r"|gaining|feats|space|alispace)([0-9._]|said|lattices|retry|own|shared|ark|scp|gz|stats)+)"
)
_RUNNING = f"{PREFIX}running"  # It is there from the plan until the script has recorded what its jobs wrote.
_SCORES = re.compile(r"[wc]er_.*|scoring(_\w+)?|score_[0-9][0-9._]*")  # as Kaldi's scoring scripts name them


class StepFolder(OutputFolder):
    """A step's output folder. The script holds its lock."""

    def __init__(self, request: Request) -> None:
        super().__init__(Path(request.dir))
        self._request = request

    def _top(self) -> list[str]:
        return sorted(os.listdir(self.path)) if self.path.is_dir() else []

    def scratch(self) -> list[str]:
        """List the work folder's files, and the logs of our stages."""
        return [*files_under(self.path, "split"), *filter(_STAGE_LOG.fullmatch, files_under(self.path, "log"))]

    def _scores(self) -> list[str]:
        tops = filter(_SCORES.fullmatch, self._top()) if self._request.step == "decode" else ()
        return [name for top in tops for name in (files_under(self.path, top) if (self.path / top).is_dir() else [top])]

    def results(self) -> list[str]:
        """List what an earlier run left that must not pass for new.

        Scoring reads every lat.*.gz, and a final.alimdl makes a SAT system, whoever wrote them.
        """
        step, names = self._request.step, {"num_jobs", account.FILE}
        if step in ("adapt", "decode"):
            names |= {"transform_dir", "base.mdl"}
        else:
            names |= {*SET_UP, *MODELS, *TREE_FILES, *SPACES, "edt_info"}
        found = [name for name in self._top() if name in names or _TABLES.fullmatch(name)]
        if step == "adapt" and (self.path / "speakers").is_dir():
            for speaker in sorted(os.listdir(self.path / "speakers")):
                found += earlier_speaker_files(self, f"speakers/{speaker}")
            found.append("speakers/spk2mdl")
        # A store of the user's own may stay, unless ours is to take its place.
        profiles = [f"{STORE}/{path.name}" for path in sorted(self.path.glob(f"{STORE}/*{SUFFIX}"))]
        found += [name for name in profiles if self._request.keeps_profiles or name in self.record.names()]
        return [name for name in found + self._scores() if (self.path / name).is_file()]

    def spare(self, inputs: Iterable[Path]) -> None:
        """Refuse to run if one of the `inputs` is a file that the step would replace."""
        real, top = set(map(os.path.realpath, inputs)), os.path.realpath(self.path)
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
        if stages.mark(self._request, stages.PUBLISHED).exists():
            self.adopt(self._scores())
