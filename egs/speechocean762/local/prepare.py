"""Canonical phones as the text, with a phone bigram."""

import re

from preparation import corpus_folder, read_pairs, write_bigram, write_dictionary
from speechocean762 import write_parts

corpus = corpus_folder("WAVE", "train/wav.scp", "test/wav.scp", "resource/text-phone")
phones: dict[str, list[str]] = {}
by_word = read_pairs(corpus / "resource/text-phone")
for key in sorted(by_word, key=lambda key: int(key.split(".")[1])):
    phones.setdefault(key.split(".")[0], []).extend(re.sub(r"\d|_[BEIS]", "", by_word[key]).split())
inventory = sorted({phone for own in phones.values() for phone in own})
write_dictionary((phone, phone) for phone in inventory)
write_bigram(write_parts(corpus, phones), inventory)
