"""Measure our side of every headline result again, and print it beside the figure in recorded.json.

Run it before releasing a change to adaptation or search. All rows take about an hour of CPU. The status is 1
if a row is worse than its record by more than `--slack`. Kaldi's programs must be on the PATH.
"""

import argparse
import functools
import json
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from kaldi_kev.kaldi.tables import read_pairs
from tools.benchmarks.measuring import KEV
from tools.results import timit, timit_ipa

ROOT = Path(__file__).resolve().parents[2]


def run(folder: Path, *words: object) -> str:
    done = subprocess.run(list(map(str, words)), cwd=folder, capture_output=True, text=True)
    return done.stdout if not done.returncode else sys.exit(f"{words[0]} failed in {folder}:\n{done.stderr[-2000:]}")


class Recipe:
    """A task's recipe folder, which is only read, and a new folder for our steps' output."""

    def __init__(self, source: Path, work: Path, exp: str, *decoding: str, has_space: bool = True) -> None:
        self.source, self.work, self._decoding, self._has_space = source.resolve(), work.resolve(), decoding, has_space
        self._exp = self.source / exp

    def _step(self, name: str, *words: object) -> None:
        run(self.source, self.work / f"kev/{name}.sh", "--nj", 2, *words)

    @functools.cached_property
    def _system(self) -> Path:
        """The model's folder, with a space if the task has one."""
        (folder := self.work / "exp").mkdir(parents=True)
        run(self.work, *KEV, "link")
        if self._has_space:
            self._step("train", "data/train", "data/lang", self._exp, folder)
        for path in () if self._has_space else filter(Path.is_file, self._exp.iterdir()):
            (folder / path.name).symlink_to(path)
        return folder

    def _data(self, name: str) -> Path:
        """Give a task's own data folder, or cut one from data/dev by a list."""
        if (own := self.source / "data" / name.removesuffix(".1")).exists():
            return own
        (folder := self.work / name).mkdir(exist_ok=True)
        keys = (self.source / "lists/dev" / name).read_text().split()
        for table in ("feats.scp", "text", "utt2spk", "cmvn.scp"):
            rows = read_pairs(self.source / "data/dev" / table).items()
            lines = (f"{key} {value}\n" for key, value in rows if key in keys or table == "cmvn.scp")
            (folder / table).write_text("".join(lines))
        return folder

    def errors(self, enrolment: str = "") -> float:
        """Decode, unsupervised or after an enrolment, and score at the best language weight."""
        system, graph = self._system, self._exp / "graph"
        out, test, options = system / f"decode{enrolment}", self._data("eval"), [*self._decoding]
        if enrolment:
            self._step("adapt", self._data(enrolment), "data/lang", system, system / enrolment)
            options += ["--models-dir", str(system / enrolment)]
        self._step("decode", "--skip-scoring", "true", *options, graph, test, out)
        Path(f"{out}.cpu").write_text("1")  # The contest's table wants a time, and two sides.
        table = run(self.source, sys.executable, ROOT / "egs/common/contest.py", test, graph, 8, 28, "", out, out)
        return float(table.splitlines()[1].split()[0])

    def with_edt(self, scripts: Path) -> float:
        """Run the recipe's own experiment, which needs Kaldi's `steps/` and `utils/` from the folder `scripts`."""
        (work := self.work / "edt").mkdir(parents=True)
        for name in ("data", "exp/tri1"):
            shutil.copytree(self.source / name, work / name, copy_function=shutil.copyfile)
        for path in (self.source / "lists", self.source / "mfcc", scripts / "steps", scripts / "utils"):
            (work / path.name).symlink_to(path.resolve())
        (work / "path.sh").write_text("export PATH=$PWD/utils:$PATH LC_ALL=C\n")
        (work / "cmd.sh").write_text("export train_cmd=run.pl\n")
        run(work, *KEV, "link")
        run(work, ROOT / "egs/speechocean762/local/edt.sh", "--gp", "false")
        return float(re.findall(r"(\d+\.\d+) \(", (work / "RESULTS.edt").read_text())[1])

    def from_the_cohort(self, scored: Path) -> float:
        trial = [
            sys.executable,
            ROOT / "tools/results/trial.py",
            "cohort",
            "--speakers=63",
            "--every=2",
            "--scored",
            scored,
        ]
        return float(run(self.source, *trial, self._exp, "data/dev", self.work / "cohort").splitlines()[1].split()[3])

    def boundaries(self, source: Path) -> float:
        """Count the percent of TIMIT's word boundaries that `kaldi-kev align` puts within 20 ms."""
        (work := self.work / "timit").mkdir(parents=True)
        own, sentences = timit.read(source)
        timit_ipa.write_corpus(sentences, work / "corpus")
        timit_ipa.write_dictionary(self.source / "english_us_mfa.dict", own, sentences, work / "words")
        run(work, *KEV, "align", "--lexicon=words", self.source / "english_mfa.zip", "corpus", "grids")
        late, _ = timit.errors(sentences, timit_ipa.read_textgrids(work / "grids"), "words")
        return 100 * float(timit.is_near(late).mean())


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("phones", type=Path, help="egs/speechocean762, trained")
    parser.add_argument("words", type=Path, help="egs/speechocean762_words, trained")
    parser.add_argument("english_mfa", type=Path, help="egs/speechocean762_mfa, prepared")
    parser.add_argument("timit", type=Path, help="NLTK's sample of TIMIT")
    parser.add_argument("scripts", type=Path, help="egs/wsj/s5 in a checkout of Kaldi")
    parser.add_argument("work", type=Path, help="a new folder")
    parser.add_argument("--rows", default="", help="a regular expression for the rows to measure")
    parser.add_argument("--slack", type=float, default=0.2, help="points")
    given = parser.parse_args()
    phones = Recipe(given.phones, given.work / "phones", "exp/tri3", "--acwt", "0.2")
    words = Recipe(given.words, given.work / "words", "exp/tri3")
    mfa = Recipe(given.english_mfa, given.work / "english_mfa", "exp/mfa", has_space=False)
    rows: dict[str, Callable[[], float]] = {
        "phones, 1 sentence": lambda: phones.errors("adapt1.1"),
        "phones, 10 sentences": lambda: phones.errors("adapt10.1"),
        "phones, unsupervised": phones.errors,
        "words, unsupervised": words.errors,
        "english_mfa, 10 sentences": lambda: mfa.errors("adapt10.1"),
        "english_mfa, unsupervised": mfa.errors,
        "english_mfa, cohort": lambda: mfa.from_the_cohort(mfa.source / "lists/dev/eval"),
        "phones, EDT": lambda: phones.with_edt(given.scripts),
        "TIMIT, boundaries": lambda: mfa.boundaries(given.timit),
    }
    any_worse = False
    for name, record in json.loads(Path(__file__).with_name("recorded.json").read_text()).items():
        if re.search(given.rows, name):
            now = rows[name]()
            is_worse = (record - now if "boundaries" in name else now - record) > given.slack
            print(f"{name:36} recorded {record:6.2f}, now {now:6.2f}{'  WORSE' * is_worse}", flush=True)
            any_worse |= is_worse
    return any_worse


if __name__ == "__main__":
    sys.exit(main())
