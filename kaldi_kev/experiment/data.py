"""Kaldi's data folders."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError, NothingDoneError
from kaldi_kev.experiment.pipeline import Pipeline, transform
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.inputs import PathName, fields, read_lines
from kaldi_kev.kaldi.outputs import staged_folder
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.tables import TableWriter, duplicate_key, read_dict, read_table
from kaldi_kev.kaldi.texts import read_pairs, read_words, write_pairs, write_speakers
from kaldi_kev.kaldi.writer import Writer


@dataclass(frozen=True)
class Utterance:
    key: str
    speaker: str
    features: Array
    words: Sequence[str] | None
    traits: Mapping[str, str]  # of the speaker, for files such as spk2gender


def write_data_folder(folder: Path, utterances: Iterable[Utterance]) -> None:
    """Features, CMVN statistics and tables, as `utils/validate_data_dir.sh --no-wav` wants them."""
    tables: defaultdict[str, dict[str, str]] = defaultdict(dict)
    cmvn: dict[str, Array] = {}
    home = folder.resolve()
    with staged_folder(folder) as name:
        stage = Path(name)
        with TableWriter(f"ark:{stage / 'feats.ark'}") as archive:
            for one in utterances:
                if one.key in tables["utt2spk"]:
                    raise duplicate_key(str(folder), one.key)
                offset = archive.write(one.key, Writer.matrix, one.features)
                tables["feats.scp"][one.key], tables["utt2spk"][one.key] = f"{home / 'feats.ark'}:{offset}", one.speaker
                if one.words is not None:
                    tables["text"][one.key] = " ".join(one.words)
                for trait, value in one.traits.items():
                    tables[f"spk2{trait}"][one.speaker] = value
                values = one.features.astype(np.float64)
                sums = np.array([[*values.sum(axis=0), len(values)], [*np.square(values).sum(axis=0), 0]])
                cmvn[one.speaker] = cmvn.get(one.speaker, 0) + sums
        if not cmvn:
            raise NothingDoneError(f"{folder}: there is no utterance to write; check the input")
        with TableWriter(f"ark:{stage / 'cmvn.ark'}") as archive:
            for speaker, sums in cmvn.items():
                tables["cmvn.scp"][speaker] = f"{home / 'cmvn.ark'}:{archive.write(speaker, Writer.matrix, sums)}"
        for file, table in tables.items():
            if not file.startswith("spk2") or len(table) == len(cmvn):
                write_pairs(stage / file, table)
        write_speakers(stage, tables["utt2spk"])


def job_files(folder: Path, pattern: str) -> list[Path]:
    """The files of each job that exist, for a pattern such as `ali.{}.gz`."""
    if not (folder / pattern.format(1)).exists():
        return []
    count = "".join(read_lines(folder / "num_jobs"))
    if not re.fullmatch(r"[0-9]{1,6}", count):
        raise KevError(f"{folder / 'num_jobs'}: it does not hold a number; write the number of jobs into it")
    return [folder / pattern.format(job) for job in range(1, int(count) + 1)]


def read_transforms(paths: Sequence[Path]) -> dict[str, Array]:
    return {key: matrix for path in paths for key, matrix in read_table(f"ark:{path}", Reader.matrix)}


class DataFolder:
    def __init__(self, path: PathName) -> None:
        self.path = Path(path)

    @cached_property
    def utt2spk(self) -> dict[str, str]:
        pairs = read_pairs(self.path / "utt2spk")
        for utterance, speaker in pairs.items():
            if len(fields(speaker)) != 1 or not speaker:
                raise KevError(f"{self.path / 'utt2spk'}: {utterance!r} needs one speaker; write 'utterance speaker'")
        return pairs

    @cached_property
    def text(self) -> dict[str, list[str]]:
        return read_dict(f"ark:{self.path / 'text'}", read_words)

    def attribute(self, name: str) -> dict[str, str]:
        """An optional table such as `spk2gender`."""
        return read_pairs(self.path / name) if (self.path / name).exists() else {}

    def features(
        self, pipeline: Pipeline, wanted: Collection[str] | None = None, transforms: Mapping[str, Array] | None = None
    ) -> Iterator[tuple[str, Array]]:
        """Utterances as the model sees them. `transforms` are by speaker or by utterance."""
        cmvn = read_dict(f"scp:{self.path / 'cmvn.scp'}", Reader.matrix) if pipeline.norm_means else {}
        keys = set(self.utt2spk).intersection(self.utt2spk if wanted is None else wanted)
        for utterance, raw in read_table(f"scp:{self.path / 'feats.scp'}", read_features, keys):
            if not len(raw):
                continue
            speaker = self.utt2spk[utterance]
            stats = cmvn.get(speaker)
            if pipeline.norm_means and (stats is None or stats.shape != (2, raw.shape[1] + 1) or not stats[0, -1] > 0):
                raise KevError(
                    f"{self.path / 'cmvn.scp'}: no statistics fit speaker {speaker!r}; run steps/compute_cmvn_stats.sh"
                )
            features = pipeline.apply(raw, stats)
            if transforms is not None:
                features = apply_transform(features, transforms, speaker, utterance)
            yield utterance, features


def apply_transform(features: Array, transforms: Mapping[str, Array], speaker: str, utterance: str) -> Array:
    matrix = transforms.get(speaker, transforms.get(utterance))
    if matrix is None:
        raise KevError(f"the fMLLR transforms have none for speaker {speaker!r}; estimate them on this data")
    return transform(features, matrix, f"the fMLLR transform of {speaker!r}")
