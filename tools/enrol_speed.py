"""kaldi-kev enrol beside steps/make_mfcc.sh and kev/adapt.sh, and as its input grows.

    enrol_speed.py EXP-DIR LANG-DIR MFCC-CONFIG DATA-DIR WORK-DIR [COPIES]

Run it in a recipe folder that has kev/, with Kaldi on PATH. DATA-DIR has about an hour of speech, as WAV files
in wav.scp. It is also enrolled as COPIES times as many speakers, and as one recording with a TextGrid.
"""

import shutil
import sys
import wave
from pathlib import Path

from measuring import KEV, Cost, measure

from kaldi_kev.core.parallel import usable_cores


def table(path: Path) -> dict[str, str]:
    return dict(line.split(None, 1) for line in path.read_text().splitlines())


def write_copies(data: Path, folder: Path, copies: int) -> None:
    folder.mkdir()
    for name in ("wav.scp", "text", "utt2spk"):
        rows = table(data / name).items()
        lines = (
            f"{copy}{key} {copy if name == 'utt2spk' else ''}{rest}\n" for copy in range(copies) for key, rest in rows
        )
        (folder / name).write_text("".join(lines))


def write_recording(data: Path, folder: Path) -> float:
    """With a tier for each speaker, in Praat's short form. Returns its seconds."""
    folder.mkdir()
    text, owners, tiers, end = table(data / "text"), table(data / "utt2spk"), dict[str, list[str]](), 0.0
    with wave.open(str(folder / "all.wav"), "wb") as whole:
        for key, path in table(data / "wav.scp").items():
            with wave.open(path) as part:
                if not end:
                    whole.setparams(part.getparams())
                whole.writeframes(part.readframes(part.getnframes()))
                start, end = end, end + part.getnframes() / part.getframerate()
            tiers.setdefault(owners[key], []).append(f'{start} {end} "{text[key]}"')
    lines = [f'"IntervalTier" "{name}" 0 {end} {len(own)} {" ".join(own)}' for name, own in tiers.items()]
    (folder / "all.TextGrid").write_text("\n".join([f'"ooTextFile" "TextGrid" 0 {end} <exists> {len(tiers)}', *lines]))
    return end


def main(exp: str, lang: str, config: str, source: str, folder: str, copies: str = "10") -> None:
    data, work, jobs = Path(source), Path(folder), usable_cores()
    shutil.copytree(data, work / "data")
    write_copies(data, work / "copies", int(copies))
    hours = write_recording(data, work / "recording") / 3600
    steps: list[list[object]] = [
        ["steps/make_mfcc.sh", "--nj", jobs, "--mfcc-config", config, work / "data"],
        ["steps/compute_cmvn_stats.sh", work / "data"],
        ["kev/adapt.sh", "--nj", jobs, work / "data", lang, exp, work / "adapted"],
    ]
    whole = sum(map(measure, steps), Cost(0, 0))

    def show(name: str, cost: Cost) -> None:
        print(f"| {name} | {cost.cpu:.1f} | {cost.seconds:.1f} | {cost.megabytes:.0f} |", flush=True)

    print(f"| {hours:.2f} hours, {jobs} cores | CPU, s | Wall, s | Largest process, MB |\n|---|---|---|---|")
    show("`make_mfcc.sh`, `compute_cmvn_stats.sh`, `kev/adapt.sh`", whole)
    enrol = [*KEV, "enrol", f"--lang={lang}", f"--mfcc-config={config}"]
    show("`enrol`", measure([*enrol, exp, data, work / "models"]))
    show(f"`enrol`, {copies} times as many speakers", measure([*enrol, exp, work / "copies", work / "more"]))
    grids = f"--write-textgrids={work / 'grids'}"
    show(
        "`enrol --write-textgrids`, as one recording", measure([*enrol, grids, exp, work / "recording", work / "long"])
    )


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (6, 7) else sys.exit(__doc__)
