"""Prepare Spoken Arabic Digit (Bedda and Hammami, 2008), in four splits by speaker. It has MFCCs, and no audio.

As a program it downloads the corpus: spoken_digit.py URL SHA-256 ZIP-OUT
"""

import gzip
import hashlib
import lzma
import re
import sys
import urllib.request
import zipfile
from collections.abc import Iterator
from pathlib import Path

from folds import DIGITS, write_isolated
from preparation import LOCAL, Utterance, write_lines

SPEAKERS = {"Train": 66, "Test": 22}  # in each of its two files, of whom the first half are men
TAKES, DIMENSION = 10, 13
STATES = 12  # The median word has 39 frames, and many have fewer than the papers' 16 states.
SPLITS = 4
AGAIN = "copy or download the corpus again"


def download(url: str, checksum: str, target: Path) -> None:
    """Fetch the zip, unless it is there. Only a file with the right checksum gets the name `target`."""
    try:
        content = target.read_bytes() if target.exists() else urllib.request.urlopen(url, timeout=60).read()
    except (OSError, ValueError) as error:
        sys.exit(f"ERROR {url}: cannot download it ({error}); fetch the zip yourself, and give it as --corpus")
    if (found := hashlib.sha256(content).hexdigest()) != checksum:
        source, remedy = (target, "remove it") if target.exists() else (url, "check --url")
        sys.exit(f"ERROR {source}: its SHA-256 is {found}, not {checksum}; {remedy}, or give your copy as --corpus")
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.with_suffix(".part").write_bytes(content)
        target.with_suffix(".part").rename(target)


def find(corpus: Path, part: str) -> Path | zipfile.Path | None:
    """Find one of the two files: in a zip, or in a folder or the one below it, where it may be compressed or zipped."""
    wanted = re.compile(rf"{part}_Arabic_Digit\.txt(\.xz|\.gz)?", re.IGNORECASE)
    files = [corpus] if corpus.is_file() else sorted([*corpus.glob("*.*"), *corpus.glob("*/*.*")])
    for path in files:
        if wanted.fullmatch(path.name):
            return path
    for path in files:
        if (path == corpus or path.suffix.lower() == ".zip") and zipfile.is_zipfile(path):
            for name in zipfile.ZipFile(path).namelist():
                if wanted.fullmatch(name.rpartition("/")[2]):
                    return zipfile.Path(path, name)
    return None


def is_in(corpus: Path) -> bool:
    return any(find(corpus, part) for part in SPEAKERS)


def words_in(corpus: Path, part: str) -> list[str]:
    """Read a file's words, each as lines of MFCCs."""
    if not (path := find(corpus, part)):
        sys.exit(f"ERROR {corpus}: it has no {part}_Arabic_Digit.txt; give the zip, or a folder with both files")
    unpack = {"xz": lzma.decompress, "gz": gzip.decompress}.get(path.name.rpartition(".")[2], bytes)
    try:
        text = unpack(path.read_bytes()).decode("utf-8-sig")
        words = [word.strip() for word in re.split(r"\n\s*\n", text.replace("\r", "")) if word.strip()]
        if any(len(list(map(float, line.split()))) != DIMENSION for word in words for line in word.splitlines()):
            raise ValueError(f"a line does not have {DIMENSION} numbers")
    except (OSError, EOFError, ValueError, lzma.LZMAError, zipfile.BadZipFile) as error:
        sys.exit(f"ERROR {path}: it is damaged ({error}); {AGAIN}")
    if len(words) != (whole := SPEAKERS[part] * len(DIGITS) * TAKES):
        sys.exit(f"ERROR {path}: it has {len(words)} words, not {whole}, so the speakers cannot be told; {AGAIN}")
    return words


def utterances_in(corpus: Path) -> Iterator[tuple[Utterance, str]]:
    """Name each word by its place, since the order is by digit, then by speaker, then by take."""
    first = 1
    for part, count in SPEAKERS.items():
        for place, frames in enumerate(words_in(corpus, part)):
            digit, (number, take) = DIGITS[place // (count * TAKES)], divmod(place % (count * TAKES), TAKES)
            speaker = f"s{first + number:02}{'m' if number < count // 2 else 'f'}"
            yield Utterance(f"{speaker}-{digit}-{take}", speaker, None, [digit]), frames
        first += count


def prepare(corpus: Path) -> None:
    everything, distinct = list(utterances_in(corpus)), dict[str, Utterance]()
    for one, frames in everything:  # A copy of adaptation speech must not be scored.
        distinct.setdefault(" ".join(frames.split()), one)
    first_copies = {one.key for one in distinct.values()}
    kept = [(one, frames) for one, frames in everything if one.key in first_copies and frames.count("\n") + 1 >= STATES]
    print(
        f"Left out {len(everything) - len(distinct)} exact copies of other words, "
        f"and {len(distinct) - len(kept)} words with fewer frames than the model's {STATES} states",
        file=sys.stderr,
    )
    write_lines(LOCAL / "feats.txt", (f"{one.key} [\n{frames} ]" for one, frames in kept))
    genders = {one.speaker: one.speaker[-1] for one, _ in kept}
    write_isolated("Spoken Arabic Digit", [one for one, _ in kept], SPLITS, STATES, 0.0, gender=genders)


if __name__ == "__main__":
    download(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
