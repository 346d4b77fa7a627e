"""From a lhotse `CutSet` to a valid Kaldi data folder.

lhotse's own export writes no `spk2utt` and no features, and keeps ids that Kaldi cannot sort.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kaldi_kev.core.errors import KevError
from kaldi_kev.embedded.mfcc import mfcc
from kaldi_kev.experiment.data import Utterance, write_data_folder
from kaldi_kev.kaldi.inputs import PathName
from kaldi_kev.kaldi.options import read_options

logger = logging.getLogger(__name__)


def _name(text: str) -> str:
    return re.sub(r"[\x00-\x20\x7f]", "_", text)


def export_cuts(cuts: Any, folder: PathName, *, mfcc_config: PathName | None = None) -> dict[str, str]:
    """Write each supervision of a lhotse `CutSet` as an utterance of a Kaldi data folder.

    With `mfcc_config`, the `conf/mfcc.conf` that the model was trained with, Kaldi's MFCCs are
    computed from the audio. Without it the cuts' own features are written.

    Returns each supervision id's utterance id, which starts with the speaker, as Kaldi needs.
    """
    settings = None if mfcc_config is None else read_options(mfcc_config)
    keys: dict[str, str] = {}

    def utterances() -> Iterator[Utterance]:
        for cut in cuts.trim_to_supervisions(keep_overlapping=False):
            (supervision,) = cut.supervisions
            if not supervision.speaker:
                raise KevError(f"supervision {supervision.id!r}: it has no speaker; set one, since adaptation needs it")
            if settings is not None and cut.has_recording:
                features = mfcc(32768 * cut.load_audio()[0], cut.sampling_rate, settings, mfcc_config)
            elif settings is None and cut.has_features:
                features = cut.load_features()
            else:
                lack = (
                    "features; give the model's MFCC options"
                    if settings is None
                    else "audio; leave out the MFCC options"
                )
                raise KevError(f"cut {cut.id!r}: it has no {lack}")
            speaker, name = _name(supervision.speaker), _name(supervision.id)
            if not len(features):
                logger.warning("Skipping supervision %s, which is shorter than a frame", supervision.id)
                continue
            keys[supervision.id] = key = name if name.startswith(f"{speaker}-") else f"{speaker}-{name}"
            gender, age = (supervision.gender or "").lower()[:1], (supervision.custom or {}).get("age")
            traits = {
                "gender": gender if gender in ("m", "f") else None,
                "age": None if age is None else _name(str(age)),
            }
            words = None if supervision.text is None else supervision.text.split()
            yield Utterance(key, speaker, features, words, {trait: value for trait, value in traits.items() if value})

    write_data_folder(Path(folder), utterances())
    return keys
