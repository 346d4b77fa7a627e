"""The work of `export`: making a speaker's model from their profile."""

from __future__ import annotations

import logging
from pathlib import Path

from kaldi_kev.adapt.files.profiles import StoredProfile, cohort_of_store, stored_speakers
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.speaker_stats import Start
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.audio import saving
from kaldi_kev.audio.online import check_online
from kaldi_kev.audio.options import CorpusOptions, ExportOptions
from kaldi_kev.audio.pretrained import PretrainedModel
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import changed, report_unused, unused_in
from kaldi_kev.core.outputs import protecting_inputs

logger = logging.getLogger(__name__)


def _start(path: Path, system: AdaptableSystem) -> Start | None:
    """Learn where a speaker starts from the profiles beside theirs, among which they go by their file's name."""
    for name, own in stored_speakers(path.parent).items():
        if own.name == path.name:
            cohort = cohort_of_store(path.parent, system, [name])
            if said := cohort.describe([name], "--cohort=false"):
                logger.info("%s", said)
            return cohort.start(name)
    return None


def export_profile(model_path: Path, profile_path: Path, out: Path, options: ExportOptions) -> None:
    """Write the speaker's best model as an experiment folder, or as an MFA model if `out` ends in .zip."""
    if profile_path.is_dir():
        raise KevError(f"{profile_path}: it is a folder; give one speaker's file in it, such as NAME.profile")
    with protecting_inputs():
        stored = StoredProfile.read(profile_path)
        model = PretrainedModel(model_path, CorpusOptions(mfcc_config=options.mfcc_config), Account())
        settings = Settings.usual(Task.ENROL, fmllr_form=options.fmllr_update_type)
        profile = stored.for_system(model.adaptable(options.space, settings, stored.silence_phones, options.method))
        if model.knows_front_end:
            profile.require_kind(model.front_end.options.kind(), profile_path)
        if options.online:
            check_online(model, profile, out)
        report_unused(changed(options), unused_in(options, profile.system))
        if options.cohort and not profile.system.why_no_cohort:
            profile.start = _start(profile_path, profile.system)
        raw_dim = stored.cmvn.shape[1] - 1 or model.raw_dim
        saving.save_model(
            model,
            profile.speaker,
            out,
            raw_dim,
            transform=True,
            overwrite=options.overwrite,
            flag="--overwrite=true",
            online=profile if options.online else None,
        )
    logger.info("Wrote the model of %s to %s", stored.name, out)
