"""The work of `train-space`: learning a speaker space from the speakers of a corpus."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from kaldi_kev.adapt.labelled_speech import LabelledSpeech, add_parts
from kaldi_kev.adapt.labelling import learnable
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.space import SpeakerSpace, train, trainable
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.audio.options import CorpusOptions
from kaldi_kev.audio.run import CorpusRun
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.options import build
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.stats import Stats

_HELD = 1 << 22  # bytes of speakers' sums in memory


def learn_space(model: Path, corpus: Path, options: CorpusOptions, method: str, flags: dict[str, Any]) -> SpeakerSpace:
    """Learn a space from one pass with the model that takes features without fMLLR. `flags` are the method's."""
    build(trainable(method).Options, flags, method)
    settings = Settings(Task.ALIGN, rounds=0, refine=False, keeps_suspects=options.keep_suspects)
    run = CorpusRun(model, corpus, options, settings)
    shelf = Shelf[list[Stats]](_HELD)
    si_model = run.system.si_model
    work = [(name, chunk) for name, chunks in run.corpus.chunks.items() for chunk in chunks]

    def accumulate(task: tuple[str, Sequence[int]]) -> tuple[str, dict[int, Fit | BadUtteranceError], list[Stats]]:
        name, chunk = task
        results = run.recordings(name, chunk).label_chunk(AdaptingSpeaker(run.system, name), chunk)
        labelled = LabelledSpeech(si_model, name)
        labelled.utterances += learnable(results).values()
        outcomes = {index: one if isinstance(one, BadUtteranceError) else one.fit for index, one in results.items()}
        return name, outcomes, labelled.parts()

    for name, outcomes, parts in options.on_all_cores("aligning", accumulate, work):
        for index, outcome in outcomes.items():
            run.record(index, outcome)
        shelf[name] = add_parts(shelf.pop(name), parts) if name in shelf else parts
    run.close()
    run.show_account()

    def stored() -> Iterator[LabelledSpeech]:
        for name in list(shelf):
            speaker = LabelledSpeech(si_model, name)
            speaker.add_parts(shelf.pop(name))
            yield speaker

    return train(
        si_model,
        stored(),
        method=method,
        silence_phones=run.system.silence_phones,
        num_threads=options.threads,
        **flags,
    )
