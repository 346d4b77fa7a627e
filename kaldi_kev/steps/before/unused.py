"""Which of a step's options and inputs do nothing in this run, and why. The step says so before its first job."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

from kaldi_kev import methods
from kaldi_kev.adapt.settings import Task
from kaldi_kev.adapt.space import acoustics_of, folder_space
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.options import Rules, changed, ignoring, report_unused
from kaldi_kev.kaldi.folders.experiment import SPACES, ExperimentFolder
from kaldi_kev.kaldi.folders.lang import Lang
from kaldi_kev.kaldi.options import read_options, split_options
from kaldi_kev.methods.base import Situation, SpaceMethod
from kaldi_kev.steps.before.methods import OF_COMMANDS
from kaldi_kev.steps.before.request import Request

logger = logging.getLogger(__name__)

_ENROLLED = "the models of --models-dir are adapted already, and decode in one pass"


def _has_made_models(request: Request) -> bool:
    return request.decodes_enrolled and not request.store


def _of_inner_options(request: Request) -> Rules:
    """Yield the options in --adapt-opts and its like that the step sets itself."""
    if request.inner_options().get("method") != request.method and request.method:
        yield "method", f"the step has --method {request.method}"
    yield "silence_phones", "the step takes them from the lang folder"
    yield "num_threads", "give it to the step itself"
    yield "write_weights", "kev/adapt.sh writes them as weights.JOB, and no other step keeps them"
    yield "input allow_empty" if request.step == "train" else "input allow_empty spk2utt", "the step feeds its own jobs"
    if request.adapts:
        yield " ".join(OF_COMMANDS), "it is an option of the command, and the step takes only the method's"


def _of_alignment(request: Request, lang: Lang) -> Rules:
    yield "use_graphs", "the graphs are compiled again, which is quick"
    yield "num_threads", "the jobs of this step use one core each; raise --nj"
    if 0 < request.retry_beam <= request.beam:
        yield "retry_beam", "it is no wider than --beam, so nothing is retried"
    if not lang.phone_list("optional_silence"):
        yield "boost_silence", f"{lang.path} has no optional silence"
    if request.fmllr_update_type == "none":
        yield "num_iters use_space keep_suspects models_dir", "with --fmllr-update-type none, nothing is adapted"


def _of_decoding(request: Request) -> Rules:
    if request.model:
        yield "final_model iter", "--model names the model"
    if request.final_model:
        yield "iter", "--final-model names the model"
    if request.models_dir:
        yield "profiles", "with --models-dir nothing is learnt from this speech"
    if request.per_utt:
        yield "profiles", "a profile is a speaker's, and --per-utt adapts to none"
    if request.store:
        yield "num_iters si_dir label_acwt first_beam first_max_active", "profiles decode in one pass"
    elif request.models_dir:
        yield "num_iters si_dir label_acwt first_beam first_max_active silence_weight fmllr_update_type", _ENROLLED
        folder = Path(request.models_dir)
        if not request.exact:
            yield "method use_space", _ENROLLED
        elif (folder / "transformed.scp").exists() or not any(folder.glob("weights.*")):
            yield "exact", f"{folder} has no weights for kev; enrol with that method"
    if request.si_dir and request.settings.rounds == 1:
        yield "first_beam first_max_active", "the only pass for labels is that of --si-dir"
    if request.fmllr_update_type == "none":
        yield "silence_weight", "with --fmllr-update-type none there is no transform"


def _of_spaces(request: Request, folder: ExperimentFolder, system: AdaptableSystem) -> Rules:
    if why := without_cohort(request, system):
        yield "cohort", why
    if not any(map(folder.file, SPACES)):
        yield "use_space", f"{folder.path} has no space"
    if not issubclass(methods.find(system.method.name), SpaceMethod):
        yield "use_space", f"{system.method.name} takes no space"
    if "space" in request.inner_options() and not folder.has_two_models:
        yield "use_space", "--adapt-opts names the space"


def without_cohort(request: Request, system: AdaptableSystem) -> str:
    """Say why this run's speakers cannot start from what the others share; nothing if they can."""
    if _has_made_models(request):
        return _ENROLLED
    return "--per-utt takes each utterance alone" if request.per_utt else system.without_cohort


def _report_own_spaces(request: Request, folder: ExperimentFolder, system: AdaptableSystem) -> None:
    """Say what becomes of the spaces in the model's folder."""
    method = system.method
    if not request.use_space or _has_made_models(request):
        return
    if method.adapts_features and not (method.si_space or folder_space(folder, transformed=False)):
        logger.info(
            "Adapting without a speaker space: %s has none for this model, and kev/train.sh makes one", folder.path
        )
    used = {
        Path(space.name) for space in (method.si_space, method.fmllr_space if method.adapts_features else None) if space
    }
    for path in (folder.path / name for name in SPACES if folder.file(name) and request.task is not Task.ALIGN):
        if path not in used:
            taken = method.si_space.name if method.si_space else "no space"
            logger.info("Not using %s: the means are adapted by %s, with %s", path, method.name, taken)


def report_adapting(request: Request, folder: ExperimentFolder, lang: Lang, system: AdaptableSystem) -> None:
    """Warn of what does nothing in this run of a step that adapts."""
    rules = _of_alignment(request, lang) if request.aligns else _of_decoding(request)
    report_unused(changed(request), [*rules, *_of_spaces(request, folder, system), *system.method.unused()])
    system.report_unused_space()
    _report_own_spaces(request, folder, system)
    if not (inner := request.inner_options()):
        return
    # An exact decode still scores with the space, and by its objective.
    needed = {"method", "space", "objective"} if request.exact else set()
    spent = inner.keys() - needed if _has_made_models(request) else ()
    inner_rules = [(" ".join(sorted(spent)), _ENROLLED), *_of_inner_options(request), *system.si_estimator.unused()]
    report_unused(inner, inner_rules, "in --adapt-opts")


def report_no_decoding(request: Request) -> None:
    """Warn of the options for speech without a transcript, in a run of adapt.sh that decodes none."""
    why = "every utterance has a transcript" if request.label_graph else "there is no graph to decode with"
    report_unused(changed(request), [("graph first_beam first_max_active", why)])


def report_training(request: Request, folder: ExperimentFolder, lang: Lang, options: Any) -> None:
    """Warn of what does nothing in this run of train.sh or train_edt.sh, given the method's `options`."""
    if request.step == "train":
        situation = Situation(acoustics=acoustics_of(folder.final_model, lang.silence_phones), has_space=True)
        rules = [*_of_inner_options(request), *options.unused(situation)]
        return report_unused(request.inner_options(), rules, "in --train-opts")
    report_unused(request.inner_options(), _of_inner_options(request), "in --edt-opts")
    words = request.method_opts.split()
    own, more = split_options(words[:3]), split_options(words[3:])  # The script puts its three sizes first.
    overridden = [name for name in own if more.get(name, own[name]) != own[name]]
    report_unused(overridden, [(" ".join(own), "--edt-opts has another value")], "of the step")
    if config := more.get("config"):
        report_unused(read_options(config), [(" ".join(own), "the step's own value comes first")], f"in {config}")
    if folder.file("trans.1"):
        ignoring(folder.path / "trans.*", "EDT is trained on features without fMLLR")
