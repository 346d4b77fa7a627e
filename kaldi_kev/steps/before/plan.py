"""A step's plan, kept in its work folder: the workers and the last stage read it, and so does a later resumption."""

from __future__ import annotations

import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_kev import __version__
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import KevError
from kaldi_kev.kaldi.streams import write_file
from kaldi_kev.steps.before.request import Request

FILE = "plan.json"


@dataclass
class Plan:
    """What the planner decided, for the jobs and the last stage."""

    request: Request
    inputs: dict[str, str]  # this and the next as `steps/before/inputs.py` gives them
    options: dict[str, str]
    version: str = __version__
    account: Account = field(default_factory=Account)
    jobs_of_splits: list[list[int]] = field(default_factory=list)  # for each of Kaldi's jobs, ours
    jobs_of_shared: dict[str, list[int]] = field(default_factory=dict)  # the jobs of each speaker who has several
    unusable: list[str] = field(default_factory=list)  # speakers with no usable utterance
    unlearnt: list[str] = field(default_factory=list)
    untranscribed: list[str] = field(default_factory=list)  # utterances that adapt.sh decodes
    profiles: dict[str, str] = field(default_factory=dict)  # each speaker's usable file in the store of --models-dir
    raw_dim: int = 0  # of the data folder's features
    transformed: bool = False  # whether the jobs have transforms
    spaces: dict[str, tuple[str, bool]] = field(default_factory=dict)  # to learn: the model, and if it sees transforms

    @property
    def jobs(self) -> range:
        return range(1, 1 + sum(map(len, self.jobs_of_splits)))

    def is_first_job(self, job: int, speaker: str) -> bool:
        """Tell whether a job that has some of a speaker's speech is the first such job, which speaks for them all."""
        return self.jobs_of_shared.get(speaker, [job])[0] == job

    def save(self, work: Path) -> None:
        write_file(work / FILE, json.dumps(dataclasses.asdict(self)))

    @classmethod
    def load(cls, work: Path) -> Plan:
        try:
            raw = json.loads((work / FILE).read_bytes())
            return cls(**raw | {"request": Request(**raw["request"]), "account": Account(**raw["account"])})
        except (ValueError, TypeError, KeyError):
            raise KevError(
                f"{work / FILE}: it is damaged, or from another version; run the step from --stage 0"
            ) from None
