"""How speech is shared among jobs.

Kaldi's scripts pair `lat.JOB.gz` with `data/splitN/JOB`, so results are filed as `split_data.sh` would
split them. The work may be cut finer, so that one long speaker keeps every job busy.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")

_UNEVEN = 1.5  # times its share: a larger job is cut even though there are enough jobs


def as_kaldi_splits(utt2spk: Mapping[str, str], jobs: int) -> list[list[str]]:
    """Divide speakers among at most `jobs` jobs as split_data.sh does, in the order of their first utterances.

    Equal numbers of speakers come first. Then a border moves whenever that evens out the utterances on its sides.
    """
    counts = Counter(utt2spk.values())
    names = list(counts)
    jobs = min(jobs, len(counts))
    before = [0, *itertools.accumulate(counts.values())]
    borders = [-(-job * len(names) // jobs) for job in range(jobs + 1)]

    def improve(border: int, step: int) -> bool:
        left, here, right = borders[border - 1 : border + 2]
        middle = before[left] + before[right]
        better = left <= here + step <= right and abs(2 * before[here + step] - middle) < abs(2 * before[here] - middle)
        if better:
            borders[border] += step
        return better

    moves = [(border, step) for job in range(jobs) for border, step in ((job + 1, -1), (job, 1)) if 0 < border < jobs]
    while sum(improve(*move) for move in moves):
        pass
    return [names[first:last] for first, last in itertools.pairwise(borders)]


def _cut(items: Sequence[T], sizes: Sequence[int], count: int) -> list[Sequence[T]]:
    """Cut a sequence into `count` runs of about equal size, none of them empty."""
    ends = np.cumsum(sizes)
    cuts = [0]
    for part in range(1, count):
        nearest = 1 + int(np.abs(ends - ends[-1] * part / count).argmin())
        cuts.append(min(max(nearest, cuts[-1] + 1), len(items) - (count - part)))
    return [items[first:last] for first, last in itertools.pairwise([*cuts, len(items)])]


def subdivide(groups: Sequence[Sequence[T]], sizes: Sequence[Sequence[int]], jobs: int) -> list[list[Sequence[T]]]:
    """Cut each group into runs, about `jobs` in all. An empty group gets none."""
    totals = list(map(sum, sizes))
    counts = [min(1, len(group)) for group in groups]
    while cuttable := [index for index, group in enumerate(groups) if counts[index] < len(group)]:
        largest = max(cuttable, key=lambda index: totals[index] / counts[index])
        if sum(counts) >= jobs and totals[largest] / counts[largest] <= _UNEVEN * sum(totals) / jobs:
            break
        counts[largest] += 1
    return [_cut(*one) if one[0] else [] for one in zip(groups, sizes, counts, strict=True)]
