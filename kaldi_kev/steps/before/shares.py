"""Each job's share of the data, as the small tables that Kaldi's programs and our workers read."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

from kaldi_kev.adapt.speaker_stats import pieces
from kaldi_kev.core.encoding import encode
from kaldi_kev.core.outputs import make_folder
from kaldi_kev.kaldi.streams import fields, read_lines, write_file
from kaldi_kev.kaldi.tables import TableWriter, by_speaker, read_pairs, write_pairs
from kaldi_kev.kaldi.writer import Writer
from kaldi_kev.steps.before import splitting
from kaldi_kev.steps.before.survey import Survey

JobPiece = tuple[str, Sequence[str]]  # what is adapted to (a speaker or an utterance), and some of its utterances


def divide(survey: Survey, count: int, per_utterance: bool, divisible: bool) -> list[list[Sequence[JobPiece]]]:
    """Divide the speech among our jobs, grouped as Kaldi's. Unless `divisible`, a speaker is one piece.

    Transcribed speech and the rest are cut into pieces separately, as a profile's are.
    """
    utterances, untranscribed = by_speaker(survey.frames, survey.data.utt2spk), set(survey.untranscribed)

    def own(speaker: str) -> Iterator[JobPiece]:
        keys = utterances.get(speaker, [])
        if per_utterance:
            yield from ((key, [key]) for key in keys)
        elif divisible:
            kinds = [key for key in keys if key not in untranscribed], [key for key in keys if key in untranscribed]
            yield from ((speaker, run) for kind in kinds if kind for run in pieces(kind, survey.frames))
        elif keys:
            yield speaker, keys

    theirs = splitting.as_kaldi_splits(survey.data.utt2spk, count)
    groups = [[piece for speaker in sorted(speakers, key=encode) for piece in own(speaker)] for speakers in theirs]
    return splitting.subdivide(
        groups, [[sum(map(survey.frames.__getitem__, keys)) for _, keys in group] for group in groups], count
    )


def write(survey: Survey, shares: Sequence[Sequence[JobPiece]], work: Path) -> None:
    data = survey.data
    features, cmvn = read_pairs(data.path / "feats.scp"), data.attribute("cmvn.scp")
    text = {key: " ".join(map(str, numbers)) for key, numbers in survey.transcripts.items()}
    tables = {"feats.scp": features, "utt2spk": data.utt2spk, "text.int": text, "utt2trans": survey.transform_of}
    for job, share in enumerate(shares, 1):
        make_folder(folder := work / str(job))
        keys = [key for _, own in share for key in own]
        for name, table in tables.items():
            if table or (name == "text.int" and survey.untranscribed):
                write_file(folder / name, "".join(f"{key} {table[key]}\n" for key in keys if key in table))
        write_file(folder / "pieces", "".join(f"{name} {' '.join(own)}\n" for name, own in share))
        write_pairs(folder / "cmvn.scp", {who: cmvn[who] for key in keys if (who := data.utt2spk[key]) in cmvn})
        if survey.transforms:
            with TableWriter(f"ark:{folder / 'trans.ark'}") as archive:
                for name in dict.fromkeys(survey.transform_of[key] for key in keys):
                    archive.write(name, Writer.matrix, survey.transforms[name])


def read(work: Path, job: int) -> Iterator[tuple[str, list[list[str]]]]:
    """Read each speaker of a job, with the utterances of their pieces."""
    for name, lines in itertools.groupby(map(fields, read_lines(work / str(job) / "pieces")), lambda line: line[0]):
        yield name, [line[1:] for line in lines]
