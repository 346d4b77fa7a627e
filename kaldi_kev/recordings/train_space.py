"""`train-space`: a speaker space from the speakers of a corpus."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from kaldi_kev.adapt import space as spaces
from kaldi_kev.adapt.labelled_speech import LabelledSpeech, add_parts
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.options import build
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.stats import Stats
from kaldi_kev.recordings.loaded_system import NO_SPACE
from kaldi_kev.recordings.options import CorpusOptions
from kaldi_kev.recordings.run import CorpusRun

_HELD = 1 << 22  # bytes of speakers' sums in memory


def train_space(
    model: Path, corpus: Path, options: CorpusOptions, method: str, settings: dict[str, Any]
) -> spaces.SpeakerSpace:
    """For the model that takes features without fMLLR, from one pass with that model."""
    from kaldi_kev.aligner.transcribed import align_piece

    build(spaces.trainable(method).Options, settings, method)
    run = CorpusRun(
        model, corpus, options, NO_SPACE, Settings(Task.ALIGN, 0, False, keeps_suspects=options.keep_suspects)
    )
    speech, shelf, phones = run.corpus, Shelf[list[Stats]](_HELD), run.system.lexicon.phones
    si_model, work = run.system.adaptable.si_model, [(name, one) for name, own in speech.pieces.items() for one in own]

    def observe(item: tuple[str, Sequence[int]], _: Account) -> tuple[dict[int, Fit | BadUtteranceError], list[Stats]]:
        speaker = AdaptingSpeaker(run.system.adaptable, item[0])
        labelled, results = align_piece(speaker, speech.transcribed, phones.pause, item[1])
        outcomes = {index: one if isinstance(one, BadUtteranceError) else one.fit for index, one in results.items()}
        return outcomes, labelled.parts()

    for (name, _), (outcomes, parts) in zip(work, speech.map("aligning", observe, work), strict=True):
        for index, outcome in outcomes.items():
            run.record(index, outcome)
        shelf[name] = add_parts(shelf.pop(name), parts) if name in shelf else parts
    run.close()
    run.show_account()

    def stored() -> Iterator[LabelledSpeech]:
        for name in list(shelf):
            (speaker := LabelledSpeech(si_model, name)).add_parts(shelf.pop(name))
            yield speaker

    silence = phones.silences
    return spaces.train(
        si_model, stored(), method=method, silence_phones=silence, num_threads=options.threads, **settings
    )
