"""Kaldi's data folders."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError, NothingDoneError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.outputs import require_whole, staged_folder
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.folders.pipeline import Pipeline, cmvn_statistics, transform
from kaldi_kev.kaldi.mfcc_options import MfccOptions
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.streams import PathName, fields, present
from kaldi_kev.kaldi.tables import (
    TableWriter,
    duplicate_key,
    read_dict,
    read_pairs,
    read_spk2utt,
    read_table,
    read_words,
    write_pairs,
    write_speakers,
)
from kaldi_kev.kaldi.writer import Writer

_OPTIONAL = ("text", "spk2gender", "spk2age")  # tables that we write only for some data
NO_TRANSCRIPT = "it has no transcript; add one to the file text"


@dataclass(frozen=True)
class Utterance:
    """What a data folder holds of one utterance."""

    key: str
    speaker: str
    features: Array
    words: Sequence[str] | None
    traits: Mapping[str, str]  # of the speaker, for files such as spk2gender


def write_data_folder(folder: Path, utterances: Iterable[Utterance]) -> None:
    """Write features, CMVN statistics and tables, as `utils/validate_data_dir.sh --no-wav` wants them."""
    tables: defaultdict[str, dict[str, str]] = defaultdict(dict)
    cmvn: dict[str, Array] = {}
    home = folder.resolve()
    with staged_folder(folder, _OPTIONAL.__contains__) as stage:
        with TableWriter(f"ark:{stage / 'feats.ark'}") as archive:
            for one in utterances:
                if one.key in tables["utt2spk"]:
                    raise duplicate_key(folder, one.key)
                offset = archive.write(one.key, Writer.matrix, one.features)
                tables["feats.scp"][one.key], tables["utt2spk"][one.key] = f"{home / 'feats.ark'}:{offset}", one.speaker
                if one.words is not None:
                    tables["text"][one.key] = " ".join(one.words)
                for trait, value in one.traits.items():
                    tables[f"spk2{trait}"][one.speaker] = value
                cmvn[one.speaker] = cmvn.get(one.speaker, 0) + cmvn_statistics(one.features)
        if not cmvn:
            raise NothingDoneError(f"{folder}: there is no utterance to write; check the input")
        with TableWriter(f"ark:{stage / 'cmvn.ark'}") as archive:
            for speaker, sums in cmvn.items():
                tables["cmvn.scp"][speaker] = f"{home / 'cmvn.ark'}:{archive.write(speaker, Writer.matrix, sums)}"
        for file, table in tables.items():
            if not file.startswith("spk2") or len(table) == len(cmvn):
                write_pairs(stage / file, table)
        write_speakers(stage, tables["utt2spk"])


class DataFolder:
    """A Kaldi data folder, whose tables are read when they are first needed."""

    def __init__(self, path: PathName) -> None:
        self.path = Path(path)
        require_whole(self.path)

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

    @cached_property
    def feature_kind(self) -> dict[str, Any]:
        """The options that made its features, from the copy that `steps/make_mfcc.sh` leaves; empty if unknown."""
        with contextlib.suppress(KevError):
            return MfccOptions.read(self.path / "conf/mfcc.conf").kind()
        return {}

    def attribute(self, name: str) -> dict[str, str]:
        """Read an optional table such as `spk2gender`, which is empty if the file is missing."""
        return read_pairs(self.path / name) if present(self.path / name) else {}

    def check_spk2utt(self, account: Account) -> None:
        """Note where `spk2utt` differs from `utt2spk`. We use only the latter, but Kaldi's scripts read both."""
        path = self.path / "spk2utt"
        if not path.exists():
            return
        listed = {(key, speaker) for speaker, keys in read_spk2utt(f"ark:{path}").items() for key in keys}
        remedy = "run utils/utt2spk_to_spk2utt.pl"
        for key, speaker in dict(sorted(listed.symmetric_difference(self.utt2spk.items()))).items():
            if "," in key + speaker and key not in self.utt2spk:
                raise KevError(f"{path}: commas separate its fields, as in {key[:60]!r}, and only spaces can; {remedy}")
            account.remark(key, f"Utterances on which {path} differs from utt2spk, which counts ({remedy})")

    def features(
        self, pipeline: Pipeline, wanted: Collection[str] | None = None, transforms: Mapping[str, Array] | None = None
    ) -> Iterator[tuple[str, Array]]:
        """Read utterances' features as the model sees them. `transforms` are by speaker or by utterance."""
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
