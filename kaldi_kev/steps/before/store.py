"""How a profile is offered a data folder's utterances."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from kaldi_kev.adapt.files.profiles import read_profile
from kaldi_kev.adapt.profile import KNOWN, UNTRANSCRIBED, RawSpeech, checksum
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.encoding import encode
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.tables import Lookup, by_speaker
from kaldi_kev.steps.before.survey import Survey


def raw_features(data: DataFolder) -> Lookup[Array]:
    return Lookup(f"scp:{data.path / 'feats.scp'}", read_features)


def offered(
    features: Lookup[Array], text: Mapping[str, list[str]], keys: Iterable[str]
) -> Iterator[tuple[str, RawSpeech, int]]:
    """Read utterances as `Profile.receive` takes them."""
    for key in keys:
        if (raw := features.take(key)) is not None:
            yield key, RawSpeech.stored(raw), checksum(encode(" ".join(text[key]))) if key in text else UNTRANSCRIBED


def report_repeats(survey: Survey, profiles: Mapping[str, Path], system: AdaptableSystem) -> None:
    """Say which speech of an alignment is in the profiles too. The jobs see that it counts once."""
    data, account = survey.data, survey.account
    with raw_features(data) as features:
        for name, keys in by_speaker(survey.frames.keys() - set(survey.unlearnt), data.utt2spk).items():
            if name not in profiles:
                account.remark(name, "Speakers with no profile in --models-dir, adapted on this speech alone")
                continue
            receipt = read_profile(profiles[name], system).receive(
                offered(features, data.text, keys), data.feature_kind
            )
            for key in keys:
                if key not in receipt.frames:
                    account.remark(key, KNOWN)
            for remark in receipt.remarks:
                account.remark(name, remark)
