"""`kev/align_lats.sh`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from kaldi_kev.adapt.settings import ALIGNMENT_SCALE, SELF_LOOP_SCALE
from kaldi_kev.adapt.tuning import Search
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import option
from kaldi_kev.kaldi.tables import read_pairs
from kaldi_kev.steps.adapting import search_flags
from kaldi_kev.steps.align import Aligning
from kaldi_kev.steps.step import Plan, Variables


@dataclass(frozen=True, kw_only=True)
class AlignLats(Aligning):
    """Its stages are those of `Align`, but the last pass makes lattices, and the last stage their best paths."""

    result = "lat.1.gz"
    filled_in = (*Aligning.filled_in, "acoustic_scale")
    last_options = ("generate_ali_from_lats",)

    scale_opts: str = option(f"--transition-scale=1.0 --self-loop-scale={SELF_LOOP_SCALE}", "")
    acoustic_scale: float = option(ALIGNMENT_SCALE, "", above=0)
    final_beam: float = option(0.0, "", above=0)
    max_active: int = option(0, "", least=2)
    generate_ali_from_lats: bool = option(False, "")

    def __post_init__(self) -> None:
        super().__post_init__()
        if "acoustic-scale" in self.scale_opts:
            raise UsageError("--scale-opts: here they go into the graphs; give --acoustic-scale to the step itself")

    def first_stage_with(self, name: str) -> int:
        return self.last_stage - 1 if name in ("max_active", "final_beam") else super().first_stage_with(name)

    def variables(self, plan: Plan) -> Variables:
        # A search narrower than that of kev/align.sh would lose the best path of a speaker who fits badly.
        search = Search(self.acoustic_scale, max(self.beam, self.final_beam), self.max_active, self.final_beam)
        retry = Search(search.scale, max(self.retry_beam, search.beam), 2**31 - 1, self.final_beam)
        return super().variables(plan) | {"search": search_flags(search), "retry_search": search_flags(retry)}

    def used(self, plan: Plan) -> set[str]:
        return {key for path in self.work.glob("lat_*.scp") for key in read_pairs(path)}

    def write_results(self, plan: Plan, stage: Path) -> None:
        self.write_folder(plan, stage, *(("lat", "ali") if self.generate_ali_from_lats else ("lat",)))
