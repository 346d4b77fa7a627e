"""Run every system in every condition, and collect what the table, the JSON and the page show."""

from __future__ import annotations

import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_kev import __version__
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.outputs import staged_folder
from kaldi_kev.evaluation import report, scores
from kaldi_kev.evaluation.contenders import UNADAPTED, Contender
from kaldi_kev.evaluation.protocol import UNSUPERVISED, Draw, Trial
from kaldi_kev.evaluation.runner import Runner
from kaldi_kev.kaldi.streams import write_file

logger = logging.getLogger(__name__)

FORMAT = 1


def stored_transforms(trial: Trial) -> list[Contender]:
    """Make a system of each NAME that has a file NAME.LIST.trans."""
    folder = trial.plan.transforms
    if folder is None:
        return []
    endings = [f".{draw.name}.trans" for draw in trial.draws]
    names = {
        path.name.removesuffix(end) for path in folder.glob("*.trans") for end in endings if path.name.endswith(end)
    }
    if not names:
        raise KevError(f"{folder}: it has no transforms for these lists; name them NAME.LIST.trans")
    return [Contender(name, transform=name) for name in sorted(names)]


def _spaces(trial: Trial) -> list[dict[str, Any]]:
    data = trial.plan.train_data
    attributes = {name: data.attribute(f"spk2{name}") if data else {} for name in ("gender", "age")}
    described = []
    for space in trial.spaces.values():
        speakers = []
        for name, place in zip(space.speakers, space.coordinates, strict=True):
            traits = {key: known.get(name) for key, known in attributes.items()}
            speakers.append({"id": name, "place": place[:2].round(4).tolist(), **traits})
        eigenvalues = [float(f"{value:.5g}") for value in space.eigenvalues]
        described.append({"method": space.method, "eigenvalues": eigenvalues, "speakers": speakers})
    return described


def measure(trial: Trial, systems: Sequence[Contender], title: str, scales: Sequence[float] = ()) -> dict[str, Any]:
    """Score every system in every condition. Given more acoustic `scales`, each row has its own best one."""
    for system in systems:  # First what can fail, then the hours of decoding.
        if system.transform and not any(trial.transform_path(system.transform, draw).exists() for draw in trial.draws):
            raise KevError(
                f"{trial.plan.transforms}: it has no {system.transform}.LIST.trans; check the name after the +"
            )
        if system.method:
            trial.space(system)
    runner, words, chosen = Runner(trial, scales), np.array(trial.reference_words()), dict[str, float]()

    def at_best_scale(label: str, errors: Array) -> Array:
        best = int(errors.sum(axis=0).argmin())
        chosen[label], others = runner.scales[best], np.delete(errors.sum(axis=0), best)
        is_at_edge = chosen[label] in (min(runner.scales), max(runner.scales))
        if is_at_edge and len(others) and others.min() > errors[:, best].sum():
            logger.warning("%s is best at the edge of the scales, %g; widen --acoustic-scales", label, chosen[label])
        return errors[:, best]

    def scale_of(label: str) -> dict[str, float]:
        return {"acoustic_scale": chosen[label]} if scales else {}

    unadapted = at_best_scale(UNADAPTED.label, runner.errors(UNADAPTED, Draw(UNSUPERVISED, None)))
    first_pass = runner.unadapted(UNADAPTED, Draw(UNSUPERVISED, None)).paths
    conditions = []
    for name in dict.fromkeys(draw.condition for draw in trial.draws):
        draws, errors = [draw for draw in trial.draws if draw.condition == name], {}
        for system in systems:
            if not system.transform or all(trial.transform_path(system.transform, draw).exists() for draw in draws):
                by_scale = np.mean([runner.errors(system, draw) for draw in draws], axis=0)
                errors[system.label] = at_best_scale(system.label, by_scale)
                rate = 100 * errors[system.label].sum() / max(words.sum(), 1)
                logger.info("%s, %s: %.2f%% errors", name, system.label, rate)
            else:
                logger.warning("%s, %s: left out, since a transform is missing", name, system.label)
        kaldi = [system.label for system in systems if system.is_kaldi and system.label in errors]
        seconds = round(float(np.mean([trial.seconds(draw, first_pass) for draw in draws])), 2)
        rows = {label: row | scale_of(label) for label, row in scores.compare(errors, kaldi, unadapted, words).items()}
        conditions.append({"name": name, "seconds": seconds, "draws": len(draws), "systems": rows})
    return {
        "format": FORMAT,
        "version": __version__,
        "title": title,
        "speakers": list(trial.scored),
        "words": words.tolist(),
        "systems": {system.label: {"method": system.method, "options": system.options} for system in systems},
        "unadapted": scores.summary(unadapted, words) | scale_of(UNADAPTED.label),
        "conditions": sorted(conditions, key=lambda one: (one["name"] == UNSUPERVISED, one["seconds"])),
        "spaces": _spaces(trial),
    }


def save(results: dict[str, Any], folder: Path) -> None:
    with staged_folder(folder) as stage:
        write_file(Path(stage, "results.json"), json.dumps(results) + "\n")
        write_file(Path(stage, "results.txt"), scores.as_text(results))
        write_file(Path(stage, "report.html"), report.page(results))
        write_file(Path(stage, "errors.svg"), report.error_by_speech(results))
