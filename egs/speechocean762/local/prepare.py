"""Canonical phones as the text. Every other test speaker makes up dev; the rest are never touched."""

import random
import re

from preparation import (
    Utterance,
    corpus_folder,
    read_pairs,
    speakers_of,
    write_bigram,
    write_data,
    write_dictionary,
    write_lists,
)

corpus = corpus_folder("WAVE", "train/wav.scp", "test/wav.scp", "resource/text-phone")
phones: dict[str, list[str]] = {}
by_word = read_pairs(corpus / "resource/text-phone")
for key in sorted(by_word, key=lambda key: int(key.split(".")[1])):
    phones.setdefault(key.split(".")[0], []).extend(re.sub(r"\d|_[BEIS]", "", by_word[key]).split())
inventory = sorted({phone for own in phones.values() for phone in own})
write_dictionary((phone, phone) for phone in inventory)

for part, source, step in (("train", "train", 1), ("dev", "test", 2)):
    wavs, owners, genders, ages = (
        read_pairs(corpus / source / name) for name in ("wav.scp", "utt2spk", "spk2gender", "spk2age")
    )
    kept = set(sorted(set(owners.values()))[::step])
    utterances = [
        Utterance(f"{who}-{key}", who, corpus / wavs[key], phones[key]) for key, who in owners.items() if who in kept
    ]
    write_data(part, utterances, gender=genders, age=ages)
    if part == "train":
        write_bigram(utterances, inventory)

generator = random.Random(1)
shuffled = [generator.sample(own, len(own)) for own in speakers_of(utterances)]
shares = {"eval": slice(10, None), "adapt1.1": slice(1), "adapt3.1": slice(3), "adapt10.1": slice(10)}
write_lists("dev", {name: [one for own in shuffled for one in own[share]] for name, share in shares.items()})
