"""The training frames, kept by speaker on a shelf, each with its triphone and state."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kaldi_kev.adapt.edt.contexts import Inventory
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, NothingDoneError
from kaldi_kev.core.scratch import Shelf

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Frames:
    """One training speaker's features and labels, utterance after utterance."""

    features: Array  # (T, D)
    events: Array  # (T,) rows of `TrainingSet.events`
    alignment: Array  # (T,)
    lengths: Array  # of the utterances


class TrainingSet:
    """The aligned speech that EDT is trained on, by speaker, kept on disk when it is large."""

    def __init__(self, inventory: Inventory, speakers: Iterable[LabelledSpeech]) -> None:
        self.names: list[str] = []
        self.utterances: list[list[str]] = []
        self._shelf: Shelf[Frames] = Shelf()
        self._features: Shelf[Array] = Shelf()
        rows: dict[tuple[int, ...], int] = {}
        for speaker in speakers:
            kept = []
            for (key, alignment), speech in zip(speaker.labels, speaker.utterances, strict=True):
                try:
                    kept.append((key, speech.features, inventory.events(alignment), alignment))
                except BadUtteranceError as error:
                    logger.warning("Skipping utterance %s: %s", key, error)
            if not kept:
                continue
            keys, features, events, alignments = zip(*kept, strict=True)
            frames = np.concatenate(events)
            starts = np.flatnonzero(np.append(True, (frames[1:] != frames[:-1]).any(axis=1)))
            runs = np.array([rows.setdefault(tuple(event), len(rows)) for event in frames[starts].tolist()])
            own, lengths = np.repeat(runs, np.diff(starts, append=len(frames))), np.array(list(map(len, alignments)))
            self._features[speaker.name] = np.concatenate(features)
            self._shelf[speaker.name] = Frames(np.zeros(0), own, np.concatenate(alignments), lengths)
            self.names.append(speaker.name)
            self.utterances.append(list(keys))
        if len(self.names) < 2:
            raise NothingDoneError(
                f"the training data: {len(self.names)} usable speakers, and EDT needs 2; check spk2utt"
            )
        self.events = np.array(list(rows))

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, speaker: int) -> Frames:
        name = self.names[speaker]
        return dataclasses.replace(self._shelf[name], features=self._features[name])

    def __setitem__(self, speaker: int, frames: Frames) -> None:
        """Replace a speaker's labels. Their features stay as they are."""
        self._shelf.pop(name := self.names[speaker])
        self._shelf[name] = dataclasses.replace(frames, features=np.zeros(0))
