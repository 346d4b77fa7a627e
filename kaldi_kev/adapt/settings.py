"""The order of a task's passes and rounds, and the defaults of alignment, for the steps, the commands and the API."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

from kaldi_kev.adapt.tuning import TUNED, Tuning

SILENCE_WEIGHT = 0.01  # of silent frames in a transform, as in Kaldi's scripts
FMLLR_FORMS = ("full", "diag", "offset", "none")
# Kaldi's alignment beam of 10 loses the best path for speakers who fit a model badly. A retry prunes nothing.
ALIGNMENT_BEAM = 24.0
RETRY_BEAM = 1e5
# Kaldi's scripts align with these acoustic and self-loop scales, and leave other transitions unscaled.
ALIGNMENT_SCALE = 0.1
SELF_LOOP_SCALE = 0.1


class Task(enum.Enum):
    """What a speaker is adapted for. The values are the names of the steps."""

    ENROL = "adapt"  # a model, from transcribed speech
    ALIGN = "align"  # the boundaries of transcribed speech
    DECODE = "decode"  # the words of speech without a transcript


ROUNDS = {Task.ENROL: 2, Task.ALIGN: 1, Task.DECODE: 2}


@dataclass(frozen=True)
class Settings:
    """How a task is carried out.

    Pass 0 labels the speech with the unadapted model. Round n learns from the labels of pass n - 1, and
    pass n uses what it learnt. Enrolment ends with a round, and the other tasks with a pass.
    """

    task: Task
    rounds: int
    refine: bool = True  # whether the last alignment's boundaries are refined
    silence_weight: float = SILENCE_WEIGHT
    fmllr_form: str = FMLLR_FORMS[0]  # With none only the means move, as in the papers.
    keeps_suspects: bool = False  # whether utterances whose transcripts seem wrong are learnt from
    exact: bool = False  # whether passes score with KEV's implicit model
    tuning: Tuning = TUNED

    @classmethod
    def usual(cls, task: Task, **changes: Any) -> Settings:
        return cls(task, ROUNDS[task], **changes)

    @property
    def last_pass(self) -> int:
        """The number of the last pass."""
        return self.rounds - 1 if self.task is Task.ENROL else self.rounds

    def serves_alignment(self, round: int) -> bool:
        """Tell whether a round's only use is to align better in the next pass."""
        return self.task is not Task.DECODE and round <= self.last_pass
