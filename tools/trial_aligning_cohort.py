"""Would alignment gain from the cohort? Boundaries on TIMIT as `kaldi-kev align` finds them, and with the cohort.

With the cohort, each transform's prior is the other speakers' pooled speech. One more row also aligns with the means
that they shifted. The sentences are dealt into corpora in which each speaker has `--sentences` of them.
"""

import argparse
import contextlib
import itertools
import resource
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import timit
import timit_ipa
from measuring import Cost

import kaldi_kev
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import SpeakerModel
from kaldi_kev.audio.run import CorpusRun
from kaldi_kev.methods.fmllr import TransformPrior


@contextlib.contextmanager
def aligning_from_the_cohort(shifts_means: bool) -> Iterator[list[bool]]:
    """Make alignment use the cohort. The list gains, for each speaker, whether the cohort gave them a prior."""
    each_speaker, own_prior, learn = CorpusRun.each_speaker, AdaptingSpeaker._transform_prior, AdaptingSpeaker.learn
    used: list[bool] = []

    def after_pooling(run: CorpusRun, *arguments: Any) -> Any:
        run.learn_cohort()
        return each_speaker(run, *arguments)

    def prior(speaker: AdaptingSpeaker, frames: float) -> TransformPrior | None:
        used.append(speaker._pooled is not None)
        return speaker._pooled.prior if speaker._pooled else own_prior(speaker, frames)

    def learn_and_shift(speaker: AdaptingSpeaker, parts: Any) -> None:
        learn(speaker, parts)
        if shifts_means and speaker._pooled and speaker.transform is not None:
            shifted = speaker.system.fmllr_estimator.process.layout.model(speaker._pooled.shift)
            speaker._aligning = SpeakerModel(shifted, speaker.transform)

    with (
        mock.patch.object(CorpusRun, "each_speaker", after_pooling),
        mock.patch.multiple(AdaptingSpeaker, _transform_prior=prior, learn=learn_and_shift),
    ):
        yield used


def deal(sentences: Sequence[timit.Sentence], each: int) -> list[list[timit.Sentence]]:
    corpora: dict[int, list[timit.Sentence]] = {}
    for number, (_, group) in enumerate(itertools.groupby(sentences, lambda one: one.speaker)):
        own = list(group)
        for place, one in enumerate(own):  # Turned by the speaker's number, since all begin with the same two texts.
            corpora.setdefault((place + number) % len(own) // each, []).append(one)
    return list(corpora.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("timit", type=Path, help="the whole corpus, or NLTK's sample")
    parser.add_argument("model", type=Path, help="english_mfa.zip")
    parser.add_argument("dictionary", type=Path, help="its dictionary")
    parser.add_argument("work", type=Path, help="a new folder")
    parser.add_argument("--sentences", type=int, default=1)
    given = parser.parse_args()
    given.work.mkdir(parents=True)
    own, sentences = timit.read(given.timit)
    timit_ipa.write_dictionary(given.dictionary, own, sentences, words := given.work / "words")
    corpora = {given.work / f"corpus{number}": part for number, part in enumerate(deal(sentences, given.sentences))}
    for corpus, part in corpora.items():
        timit_ipa.write_corpus(part, corpus)
    table = timit.Table(sentences)

    def align(name: str) -> tuple[timit.Found, Cost]:
        began, before = time.perf_counter(), time.process_time()
        for corpus in corpora:
            kaldi_kev.align(given.model, corpus, given.work / name / corpus.name, lexicon=words, num_threads=1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # the most of any row so far
        cost = Cost(time.perf_counter() - began, peak, time.process_time() - before)
        return timit_ipa.read_textgrids(given.work / name), cost

    table.add("alone", *align("alone"))
    for name, shifts_means in (("prior", False), ("prior and means", True)):
        with aligning_from_the_cohort(shifts_means) as used:
            found = align(name)
        table.add(f"the cohort's {name}, given {sum(used)} of {len(used)} times", *found)


if __name__ == "__main__":
    main()
