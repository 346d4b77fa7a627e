"""The store of profiles that `--models-dir` names, and how a profile knows a data folder's utterances."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from kaldi_kev.adapt.files.profiles import profile_name, read_profile
from kaldi_kev.adapt.profile import UNTRANSCRIBED, checksum
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.encoding import encode
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.tables import Lookup
from kaldi_kev.kaldi.texts import by_speaker
from kaldi_kev.steps.before.survey import Survey


def checksums(raw: Array, words: Sequence[str] | None) -> tuple[int, int]:
    """Make the checksums of an utterance's raw features and of its transcript, if it has one."""
    transcript = UNTRANSCRIBED if words is None else checksum(encode(" ".join(words)))
    return checksum(raw.astype(np.float32).tobytes()), transcript


def profiles_of(store: Path, speakers: Iterable[str]) -> dict[str, Path]:
    """Find the profiles of those `speakers` who have one."""
    paths = {name: store / profile_name(name) for name in sorted(set(speakers))}
    return {name: path for name, path in paths.items() if path.is_file()}


def count_once(survey: Survey, profiles: Mapping[str, Path], system: AdaptableSystem) -> dict[str, list[int]]:
    """Check the profiles for an alignment, and see that speech which is both there and in the data counts once.

    Such an utterance is aligned but not learnt from, unless its transcript is new to the profile. Then the profile's
    copy gives way: those sounds are returned, by speaker.
    """
    data, superseded, unlearnt = survey.data, dict[str, list[int]](), set(survey.unlearnt)
    with Lookup(f"scp:{data.path / 'feats.scp'}", read_features) as features:
        for name, keys in by_speaker(survey.frames, data.utt2spk).items():
            if name not in profiles:
                survey.account.remark(name, "Speakers with no profile in --models-dir, adapted on this speech alone")
                continue
            profile = read_profile(profiles[name], system)
            for key in keys:
                if key in unlearnt or (raw := features.take(key)) is None:
                    continue
                sound, transcript = checksums(raw, data.text[key])
                if not profile.wants(sound, transcript):
                    survey.unlearnt.append(key)
                    survey.account.remark(key, "Utterances that their speaker's profile has already, which count once")
                elif sound in profile.recent:
                    superseded.setdefault(name, []).append(sound)
    return superseded
