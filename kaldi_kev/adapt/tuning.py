"""The values that were chosen by trial, as fields of one object. docs/methods.md has the reasons for them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class Search(NamedTuple):
    """The options of one of Kaldi's decoders. In what a user gives, zero stands for an option that was left out."""

    scale: float = 0.0
    beam: float = 0.0
    max_active: int = 0
    lattice_beam: float = 0.0


@dataclass(frozen=True)
class Tuning:
    """The engine's tuned values. To try others, give `Settings` another one. Amounts of speech are in frames."""

    # A speaker's speech is handled a chunk at a time.
    chunk_utterances: int = 20
    chunk_frames: int = 12000
    decoded_weight: float = 0.25  # of a frame that was labelled by decoding, beside transcribed ones

    # The transform. Its prior is worth `prior_times_frames` over the frames of speech, within limits.
    prior_times_frames: float = 5e5
    weakest_prior: float = 200.0
    strongest_prior: float = 2000.0
    ample_frames: float = 1500.0  # from which it aligns as well without adapted means in its prior
    silence_stride: int = 8  # It gives silence little weight, so for alignment a sample of that will do.
    enrolling_divisions: int = 3  # of the frames among the Gaussians, each behind a better transform

    # The model behind the transform, and the merge with it.
    least_sat_frames: float = 500.0  # before that model's own Gaussians and means are worth their time
    most_share: float = 0.85  # of that model in the merge
    half_share_frames: float = 1200.0  # at which it has half of its most

    # The last pass of a decode.
    left_out_groups: int = 5  # into which a speaker's utterances are cut, unless their chunks are more
    left_out_step: float = 1.6  # A decoder picks labels that suit the model, so they understate the speaker.
    offset_prior_frames: float = 100.0  # from which an utterance gets half of its most likely offset

    # The cohort. The limits bound its time and memory, whatever the size of the corpus.
    folds: int = 4
    least_cohort_gain: float = 0.15  # in log-likelihood per frame, on the fold that a shift was not learnt from
    cohort_iterations: int = 3
    pooled_prior_frames: float = 700.0  # the most that pooled speech is worth for a transform
    pooled_merge_frames: float = 4000.0  # and in the merge
    most_members: int = 64
    most_pooled_frames: int = 64000
    most_member_frames: int = 2000
    most_pooled_gaussians: int = 40000

    # A transcript's score is suspect above a line through the speaker's median, and always above a limit.
    suspect_slope: float = 1.5
    suspect_margin: float = 0.15
    always_suspect: float = 0.72
    lost_median: float = 0.68  # Above this most of the transcripts are wrong, and the median is no guide.
    lost_limit: float = 0.55  # the limit then
    least_lost: int = 4  # utterances, to tell that

    # A large model aligns first with a copy that has one Gaussian a pdf.
    large_model: int = 20000  # Gaussians
    coarse_beam: float = 2.0  # times the usual one: the copy fits worse, so its best path is more easily lost

    # Decoding. For labels, the scale and the lattice beam never exceed those of the last pass.
    large_graph: int = 150_000  # states
    last_search: Search = Search(0.083333, 13.0, 7000, 6.0)  # as in steps/decode.sh
    large_last_search: Search = Search(0.05, 9.0, 3000, 4.0)
    label_search: Search = Search(0.06, 0.0, 500, 3.0)
    # In a large graph only the best path is kept. Rounding can lose it from a much thinner lattice.
    large_label_search: Search = Search(0.04, 0.0, 3000, 0.1)
    least_label_scale: float = 0.55  # times the last pass's. A high one tells of a weak grammar, such as one of phones.
    narrowest_beam: float = 0.4  # the least part of a beam that is kept at a smaller scale
    first_stride: int = 3  # frames that share their scores in a large graph, in the first pass for labels
    later_stride: int = 2  # and in the later ones


TUNED = Tuning()
