"""speechocean762 as data folders and lists, which its three recipes share."""

import random
from collections.abc import Mapping, Sequence
from pathlib import Path

from preparation import Utterance, read_pairs, speakers_of, write_data, write_lists


def prompts(corpus: Path) -> dict[str, list[str]]:
    """The words of every recording."""
    return {key: text.split() for part in ("train", "test") for key, text in read_pairs(corpus / part / "text").items()}


def write_parts(corpus: Path, text: Mapping[str, Sequence[str]]) -> list[Utterance]:
    """Write data/train, data/dev and lists/dev, and return the first. Every other test speaker makes up dev."""
    parts = {}
    for part, source, step in (("train", "train", 1), ("dev", "test", 2)):
        wavs, owners, genders, ages = (
            read_pairs(corpus / source / name) for name in ("wav.scp", "utt2spk", "spk2gender", "spk2age")
        )
        kept = set(sorted(set(owners.values()))[::step])
        parts[part] = [
            Utterance(f"{who}-{key}", who, corpus / wavs[key], text[key]) for key, who in owners.items() if who in kept
        ]
        write_data(part, parts[part], gender=genders, age=ages)
    generator = random.Random(1)
    shuffled = [generator.sample(own, len(own)) for own in speakers_of(parts["dev"])]
    shares = {"eval": slice(10, None), "adapt1.1": slice(1), "adapt3.1": slice(3), "adapt10.1": slice(10)}
    write_lists("dev", {name: [one for own in shuffled for one in own[share]] for name, share in shares.items()})
    return parts["train"]
