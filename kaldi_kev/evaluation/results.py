"""Runs every system in every condition, and collects what the table, the JSON and the page show."""

from __future__ import annotations

import json
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kaldi_kev import __version__
from kaldi_kev.adapt.space import SpeakerSpace
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.outputs import staged_folder
from kaldi_kev.evaluation import report, scores
from kaldi_kev.evaluation.contenders import UNADAPTED, Contender
from kaldi_kev.evaluation.protocol import UNSUPERVISED, Draw, Trial
from kaldi_kev.evaluation.runner import Runner
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.streams import write_file

logger = logging.getLogger(__name__)

FORMAT = 1
_DRAWN = {"eigenvalues", "coordinates"}  # A method from outside may have no such arrays.


def _described(space: SpeakerSpace, data: DataFolder | None) -> scores.Row:
    """Describe a space for the report, with what the training `data` says of its speakers."""
    genders, ages = (data.attribute(name) if data else {} for name in ("spk2gender", "spk2age"))
    speakers = [
        {"id": name, "place": place[:2].round(4).tolist(), "gender": genders.get(name), "age": ages.get(name)}
        for name, place in zip(space.speakers, space.coordinates, strict=True)
    ]
    eigenvalues = [float(f"{value:.5g}") for value in space.eigenvalues]
    return {"method": space.method, "eigenvalues": eigenvalues, "speakers": speakers}


def _at_best_scale(label: str, errors: Array, scales: Sequence[float]) -> tuple[Array, float]:
    """Choose the scale with the fewest `errors`, which are (speakers, scales). Return its errors, and the scale."""
    totals = errors.sum(axis=0)
    best = totals.argmin()
    is_alone = len(totals) > 1 and sum(totals == totals[best]) == 1
    if is_alone and scales[best] in (min(scales), max(scales)):
        logger.warning("%s is best at the edge of the scales, %g; widen --acoustic-scales", label, scales[best])
    return errors[:, best], scales[best]


def measure(trial: Trial, systems: Sequence[Contender], title: str, scales: Sequence[float]) -> scores.Row:
    """Score every system in every condition. Given more acoustic `scales`, each row has its own best one."""
    for system in systems:  # First what can fail, then the hours of decoding.
        if system.transform and not any(trial.can_run(system, draw) for draw in trial.draws):
            raise KevError(
                f"{Path(trial.options.transforms)}: it has no {system.transform}.LIST.trans; check the name after the +"
            )
        if system.method:
            trial.space(system)
    runner, scored = Runner(trial, scales), Draw(UNSUPERVISED, None)
    words = np.array([sum(len(trial.references[key]) for key in keys) for keys in trial.scored.values()])

    def row(errors: Array, scale: float, **comparisons: scores.Row) -> scores.Row:
        return scores.summary(errors, words) | comparisons | ({"acoustic_scale": scale} if scales else {})

    unadapted, unadapted_scale = _at_best_scale(UNADAPTED.label, runner.errors(UNADAPTED, scored), runner.scales)
    first_pass = {key: one.path for key, one in runner.unadapted(UNADAPTED, scored).items() if one.path}
    conditions = []
    for name in dict.fromkeys(draw.condition for draw in trial.draws):
        draws = [draw for draw in trial.draws if draw.condition == name]
        found, kaldi = {}, {}  # each system's errors and scale; and the errors of those that Kaldi has already
        for system in systems:
            label = system.label
            if not all(trial.can_run(system, draw) for draw in draws):
                logger.warning("%s, %s: left out, since a transform is missing", name, label)
                continue
            by_scale = np.mean([runner.errors(system, draw) for draw in draws], axis=0)
            errors, _ = found[label] = _at_best_scale(label, by_scale, runner.scales)
            logger.info("%s, %s: %.2f%% errors", name, label, 100 * errors.sum() / max(words.sum(), 1))
            if system.is_kaldi:
                kaldi[label] = errors
        rows, baseline = {}, trial.options.baseline
        if baseline != UNADAPTED.label:
            found = {UNADAPTED.label: (unadapted, unadapted_scale)} | found
        for label, (errors, scale) in found.items():
            versus = {"versus_unadapted": scores.versus("unadapted", errors, unadapted, words)}
            if baseline != UNADAPTED.label and baseline in found:
                versus["versus_baseline"] = scores.versus(baseline, errors, found[baseline][0], words)
            if kaldi and label not in kaldi:
                best = min(kaldi, key=lambda other: kaldi[other].sum())
                versus["versus_kaldi"] = scores.versus(best, errors, kaldi[best], words)
            rows[label] = row(errors, scale, **versus)
        seconds = round(float(np.mean([trial.seconds(draw, first_pass) for draw in draws])), 2)
        conditions.append({"name": name, "seconds": seconds, "draws": len(draws), "systems": rows})
    return {
        "format": FORMAT,
        "version": __version__,
        "title": title,
        "baseline": trial.options.baseline,
        "speakers": list(trial.scored),
        "words": words.tolist(),
        "systems": {system.label: {"method": system.method, "options": system.options} for system in systems},
        "unadapted": row(unadapted, unadapted_scale),
        "conditions": sorted(conditions, key=lambda one: (one["name"] == UNSUPERVISED, one["seconds"])),
        "spaces": [
            _described(space, trial.train_data) for space in trial.spaces.values() if space.stored.keys() >= _DRAWN
        ],
    }


def save(results: scores.Row, folder: str) -> None:
    """Write the results into a folder in each of their forms, all or none."""
    with staged_folder(folder) as stage:
        write_file(stage / "results.json", json.dumps(results) + "\n")
        write_file(stage / "results.txt", scores.as_text(results))
        write_file(stage / "report.html", report.page(results))
        write_file(stage / "errors.svg", report.error_by_speech(results))
