"""The prompts as the text. Their bigram knows the scored ones too, so it serves only to compare methods."""

import re

from preparation import corpus_folder, write_backoff_bigram, write_dictionary
from speechocean762 import prompts, write_parts

corpus = corpus_folder("WAVE", "train/wav.scp", "test/wav.scp", "resource/lexicon.txt")
entries = (line.split(None, 1) for line in (corpus / "resource/lexicon.txt").read_text().splitlines())
write_dictionary((word, re.sub(r"\d", "", phones)) for word, phones in entries)
write_parts(corpus, text := prompts(corpus))
write_backoff_bigram(text.values())
