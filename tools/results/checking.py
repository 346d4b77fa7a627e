"""What `kaldi-kev align` makes of wrong transcripts, and of corrected TextGrids.

    trial.py checking suspects MODEL DICTIONARY CORPUS WORK-DIR [DRAWS]
    trial.py checking corrections MODEL DICTIONARY TIMIT-DIR WORK-DIR [DRAWS]

suspects spoils a tenth of the transcripts: half of those become another recording's, and half lose their first or
their last half. CORPUS has a folder for each speaker, with .wav and .lab files, or is a TIMIT folder.
corrections gives TIMIT's own boundaries for sentences of half of its speakers, and scores the other half.
For TIMIT, MODEL and DICTIONARY are one of MFA's English models with its dictionary.
"""

import logging
import random
import shutil
import sys
from pathlib import Path

import numpy as np

import kaldi_kev
from tools.results import timit, timit_ipa


def prepared(source: Path, dictionary: Path, work: Path) -> tuple[Path, list[timit.Sentence]]:
    """The dictionary to use for the corpus in work/corpus, and its sentences if it is TIMIT."""
    shutil.rmtree(work, ignore_errors=True)
    if any(source.rglob("*.lab")):
        shutil.copytree(source, work / "corpus", symlinks=True)
        return dictionary, []
    own, sentences = timit.read(source)
    timit_ipa.write_corpus(sentences, work / "corpus")
    timit_ipa.write_dictionary(dictionary, own, sentences, work / "dictionary.txt")
    return work / "dictionary.txt", sentences


def suspects(model: str, dictionary: Path, work: Path, draws: int) -> None:
    texts = {path: path.read_text().split() for path in sorted((work / "corpus").rglob("*.lab"))}
    counts = {kind: np.zeros(2, int) for kind in ("good", "wrong", "half missing")}
    for draw in range(draws):
        generator, kinds = random.Random(draw), dict.fromkeys(texts, "good")
        for number, path in enumerate(
            generator.sample([path for path in texts if len(texts[path]) > 1], len(texts) // 10)
        ):
            kinds[path] = "wrong" if (number + draw) % 2 else "half missing"
        for path, words in texts.items():
            if kinds[path] == "wrong":
                words = generator.choice([other for other in texts.values() if other != words])
            elif kinds[path] == "half missing":
                words = generator.choice([words[: (len(words) + 1) // 2], words[len(words) // 2 :]])
            path.write_text(" ".join(words))
        for row in kaldi_kev.align(model, work / "corpus", work / "grids", lexicon=dictionary, overwrite=True):
            counts[kinds[(work / "corpus" / row.file).with_suffix(".lab")]] += row.suspect, 1
    for kind, (blamed, count) in counts.items():
        print(f"{kind}: {blamed} of {count} are suspect, {100 * blamed / count:.1f}%")


def corrections(model: str, dictionary: Path, work: Path, draws: int, sentences: list[timit.Sentence]) -> None:
    """Settings were chosen on the speakers who teach here."""
    names = sorted({one.speaker for one in sentences})
    scored = [one for one in sentences if names.index(one.speaker) % 4 in (1, 2)]
    # Every speaker reads the two SA sentences, so they would teach the very words that are scored.
    teaching = [one for one in sentences if one not in scored and "-sa" not in one.key]
    print("| Corrected sentences | Words within 20 ms, each draw | Mean word error, ms |\n|---|---|---|")
    for count in (0, 1, 2, 5, 20):
        results = []
        for draw in range(draws if count else 1):
            chosen = random.Random(draw).sample(teaching, count)
            teachers = {one.speaker for one in chosen}
            timit_ipa.write_corpus(
                [one for one in sentences if one in scored or one.speaker in teachers], work / "corpus"
            )
            for one in chosen:
                timit_ipa.write_correction(one, work / "corpus")
            kaldi_kev.align(model, work / "corpus", work / "grids", lexicon=dictionary, overwrite=True)
            late, _ = timit.errors(scored, timit_ipa.read_textgrids(work / "grids"), "words")
            results.append((100 * timit.is_near(late).mean(), 1000 * np.abs(late).mean()))
        near = ", ".join(f"{share:.1f}" for share, _ in results)
        print(
            f"| {count} | {np.mean(results, axis=0)[0]:.1f} ({near}) | {np.mean(results, axis=0)[1]:.1f} |", flush=True
        )


def main(action: str, model: str, source_dictionary: str, source: str, folder: str, draws: str = "3") -> None:
    logging.disable(logging.WARNING)
    dictionary, sentences = prepared(Path(source), Path(source_dictionary), work := Path(folder))
    if action == "suspects":
        suspects(model, dictionary, work, int(draws))
    else:
        corrections(model, dictionary, work, int(draws), sentences)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (6, 7) else sys.exit(__doc__)
