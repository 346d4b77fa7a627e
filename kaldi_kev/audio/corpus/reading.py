"""Finding the transcribed speech in a corpus: a Kaldi data folder, folders of audio, or lhotse manifests."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import re
import unicodedata
from pathlib import Path

from kaldi_kev.audio.aligner.lexicon import Lexicon
from kaldi_kev.audio.corpus.earlier import EarlierGrids, revised
from kaldi_kev.audio.corpus.folders import FolderReader
from kaldi_kev.audio.corpus.formats import cuts
from kaldi_kev.audio.corpus.formats.plaintext import read_text
from kaldi_kev.audio.corpus.options import AUTO, ReadingOptions
from kaldi_kev.audio.corpus.segments import Corpus, Segment, Stored
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.core.account import Account, counted
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import ignoring
from kaldi_kev.kaldi.folders.data import NO_TRANSCRIPT, DataFolder
from kaldi_kev.kaldi.streams import fields, open_input, present, read_lines
from kaldi_kev.kaldi.tables import duplicate_key, read_pairs

logger = logging.getLogger(__name__)

_MANIFESTS = (".jsonl", ".jsonl.gz", ".json", ".json.gz", ".yaml", ".yml")
_OF_LHOTSE = re.compile(rb"""\b(sources|supervisions|recording_id|tracks)["']?\s*:""")


def _read_warps(path: Path, *, stored: bool) -> tuple[Path | None, dict[str, float]]:
    """Choose the data folder's table of VTLN factors, as steps/make_mfcc.sh does, and return it with its contents."""
    used = None
    warps = {}
    for table in filter(Path.is_file, (path / "spk2warp", path / "utt2warp")):
        if used or stored:
            ignoring(table, f"{used} comes first" if used else "the features in feats.scp are used as they are")
            continue
        used = table
        logger.info("Using the VTLN factors in %s", table)
        for name, text in read_pairs(table).items():
            try:
                warps[name] = float(text)
            except ValueError:
                raise KevError(
                    f"{table}: {name!r} has no VTLN factor, but {text!r}; write a number such as 0.95"
                ) from None
    return used, warps


def _of_data_folder(path: Path, account: Account, *, stored: bool, untranscribed: bool) -> Corpus:
    stored = (path / "feats.scp").exists() and (stored or not (path / "wav.scp").exists())
    shift = _frame_shift(path / "frame_shift") if stored else None
    data = DataFolder(path)
    data.check_spk2utt(account)
    table = path / ("feats.scp" if stored else "wav.scp")
    sources = read_pairs(table)
    times = data.attribute("segments")
    warp_table, warps = _read_warps(path, stored=stored)
    listing = path / "text"
    content = "" if untranscribed and not present(listing) else read_text(listing, account)
    text: dict[str, str] = {}
    for line in filter(None, map(str.strip, content.split("\n"))):
        key, *rest = fields(line, 1)
        if key in text:
            raise duplicate_key(str(listing), key)
        text[key] = "".join(rest)
    for key in sorted({*text, *(times or sources)} - data.utt2spk.keys()):
        account.leave_out(key, f"it is not in {path / 'utt2spk'}; run utils/fix_data_dir.sh")
    segments = []
    for key, speaker in data.utt2spk.items():
        try:
            recording, *span = fields(times[key]) if times else (key, "0", "-1")
            start, end = map(float, span[:2])
            channel = int(span[2]) if span[2:] else None
        except (KeyError, ValueError):
            account.leave_out(
                key, f"{path / 'segments'} has no 'utterance recording start end [channel]' for it; add that"
            )
            continue
        warp = warps.get(speaker if warp_table == path / "spk2warp" else key)
        source = sources.get(key if stored else recording)
        if key not in text and not untranscribed:
            account.leave_out(key, NO_TRANSCRIPT)
        elif warp_table and warp is None:
            account.leave_out(key, f"{warp_table} has no VTLN factor for it; add one, which is 1 for no warping")
        elif not source:
            account.leave_out(key, f"{table} has no entry for it; run utils/fix_data_dir.sh")
        else:
            where = Stored(source) if stored else source
            until = None if end == -1 else end
            segments.append(Segment(key, speaker, text.get(key), where, (recording,), start, until, channel, warp=warp))
    cmvn = path / "cmvn.scp"
    return Corpus(path, segments, shift, cmvn if present(cmvn) else None, data.feature_kind)


def _of_manifests(path: Path, manifests: list[Path], account: Account, *, untranscribed: bool) -> Corpus:
    segments = []
    shifts = []
    for one in cuts.of_manifests(manifests, account, unmixed=True):
        if one.words is None and not untranscribed:
            account.leave_out(one.key, "its supervision has no text; add it")
            continue
        start = one.cut.start + one.start
        recording = str(one.supervision.recording_id)
        text = None if one.words is None else " ".join(one.words)
        segments.append(Segment(one.key, one.speaker, text, one, (recording,), start, start + one.duration))
        if not one.cut.has_recording:
            shifts.append(one.cut.frame_shift)
    return Corpus(path, segments, *shifts[:1])


def _frame_shift(path: Path) -> float | None:
    """Read a data folder's frame shift in seconds, as steps/make_mfcc.sh writes it."""
    if not present(path):
        return None
    with contextlib.suppress(ValueError):
        shift = float("".join(read_lines(path)))
        if 0.001 <= shift <= 1:
            return shift
    raise KevError(f"{path}: it is not a frame shift in seconds; write one such as 0.01")


def _is_manifest(path: Path) -> bool:
    if not (path.name.endswith(_MANIFESTS) and path.is_file()):
        return False
    with contextlib.suppress(KevError), open_input(path) as reader:
        head = reader.peek(1 << 14)
        return bool(_OF_LHOTSE.search(head) and re.search(rb"\bid\b", head) and b"duration" in head)
    return False


def _manifests(path: Path) -> list[Path]:
    """Find the manifests that `path` stands for: itself and its partner, or those in a folder."""
    if path.is_file():
        if "recordings" in path.name:
            return [path, path.with_name(path.name.replace("recordings", "supervisions"))]
        if "supervisions" in path.name:
            return [path.with_name(path.name.replace("supervisions", "recordings")), path]
        return [path]
    for kind in ("cuts", "recordings"):
        chosen = list(filter(_is_manifest, sorted(path.glob(f"*{kind}*"))))
        if len(chosen) > 1:
            raise KevError(f"{path}: it holds several sets of manifests; name one, such as {chosen[0]}")
        if chosen:
            return chosen if kind == "cuts" else _manifests(chosen[0])
    return []


def read_corpus(
    path: Path,
    lexicon: Lexicon,
    options: ReadingOptions,
    account: Account,
    *,
    stored: bool,
    untranscribed: bool = False,
    earlier: EarlierGrids | None = None,
) -> Corpus:
    """Find a corpus's utterances. With `stored`, a data folder's own features are preferred to its audio.

    With `untranscribed`, those without a transcript are found too. Corrections in the `earlier` TextGrids are taken in.
    """
    if not present(path):
        what = "it is a link to nothing" if path.is_symlink() else "no such folder"
        raise KevError(f"{path}: {what}; give a Kaldi data folder, a folder of speakers, or lhotse manifests")
    is_data_folder = any((path / name).is_file() for name in ("utt2spk", "wav.scp"))
    manifests = [] if is_data_folder else _manifests(path)
    reader = TextReader(lexicon.words, options.notes)
    if not (is_data_folder or manifests):
        corpus = FolderReader(path, lexicon, reader, options, account, earlier, untranscribed).read()
    elif options.speaker != AUTO or options.tiers:
        raise UsageError(f"{path}: it names its own speakers, and has no tiers; leave out --speaker and --tiers")
    elif is_data_folder:
        corpus = _of_data_folder(path, account, stored=stored, untranscribed=untranscribed)
    else:
        corpus = _of_manifests(path, manifests, account, untranscribed=untranscribed)
    # Speakers whose names differ only in how their accents are encoded are joined, under the first such name.
    names: dict[str, str] = {}
    for index, one in enumerate(corpus.segments):
        name = names.setdefault(unicodedata.normalize("NFC", one.speaker), one.speaker)
        corpus.segments[index] = dataclasses.replace(one, speaker=name)
    if is_data_folder or manifests:
        source = manifests[-1] if manifests else path / "utt2spk"
        logger.info("Found %s, named by %s", counted(len(names), "speaker"), source)
    return revised(corpus, earlier, lexicon, reader, account) if earlier else corpus
