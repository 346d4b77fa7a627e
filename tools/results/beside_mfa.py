"""Boundaries on TIMIT with an English model of the Montreal Forced Aligner: ours beside MFA's own.

    trial.py beside_mfa TIMIT-DIR MODEL-ZIP DICTIONARY WORK-DIR MFA-PROGRAM [ROWS]

TIMIT-DIR is the whole corpus, or NLTK's sample. MFA-PROGRAM runs MFA 2 or 3. Everything has one core.
ROWS chooses rows by their numbers: 1,5 is `mfa align` and `kaldi-kev align`.
"""

import shutil
import sys
from pathlib import Path

from tools.benchmarks.measuring import KEV, Cost, measure, mfa_options
from tools.results import timit, timit_ipa


def main(source: str, model: str, full_dictionary: str, folder: str, program: str, chosen: str = "") -> None:
    work, (own, sentences) = Path(folder), timit.read(Path(source))
    corpus, dictionary = work / "corpus", work / "dictionary.txt"
    shutil.rmtree(work, ignore_errors=True)
    timit_ipa.write_corpus(sentences, corpus)
    timit_ipa.write_dictionary(Path(full_dictionary), own, sentences, dictionary)

    ours = [f"--lexicon={dictionary}", "--num-threads=1"]

    def mfa(command: str, speech: Path, using: object, out: Path, *more: str) -> Cost:
        return measure([program, command, *mfa_options(work), *more, speech, dictionary, using, out])

    def with_our_zips(out: Path) -> Cost:
        cost = measure([*KEV, "enrol", *ours, "--output=zip", model, corpus, work / "models"])
        for name in sorted(path.name for path in corpus.iterdir()):
            cost += mfa("align", corpus / name, work / "models" / name / f"{name}.zip", out)
        shutil.rmtree(work / "models")
        return cost

    rows = {
        "`mfa align`": lambda out: mfa("align", corpus, model, out),
        "`mfa align --fine_tune`": lambda out: mfa("align", corpus, model, out, "--fine_tune"),
        "`mfa adapt`, then `mfa align`": lambda out: (
            mfa("adapt", corpus, model, work / "adapted.zip") + mfa("align", corpus, work / "adapted.zip", out)
        ),
        "`mfa align` with our zip for each speaker": with_our_zips,
        "`kaldi-kev align`": lambda out: measure([*KEV, "align", *ours, model, corpus, out]),
    }
    mfa("align", corpus, model, work / "untimed")  # MFA's first run fills its caches, and takes twice as long.
    table = timit.Table(sentences)
    for number, (name, run) in enumerate(rows.items(), 1):
        if chosen and str(number) not in chosen.split(","):
            continue
        cost = run(work / f"grids{number}")
        table.add(name, timit_ipa.read_textgrids(work / f"grids{number}"), cost)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (6, 7) else sys.exit(__doc__)
