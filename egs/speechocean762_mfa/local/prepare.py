"""The word task of egs/speechocean762_words, with the model and the dictionary of MFA in Kaldi's folders."""

import json
import zipfile
from pathlib import Path

from preparation import LOCAL, corpus_folder, write_backoff_bigram, write_dictionary, write_lines
from speechocean762 import prompts, write_parts

SYSTEM = Path("exp/mfa")

corpus = corpus_folder("WAVE", "train/wav.scp", "test/wav.scp")
write_parts(corpus, text := prompts(corpus))
write_backoff_bigram(text.values())

with zipfile.ZipFile("english_mfa.zip") as archive:
    packed = {Path(name).name: archive.read(name) for name in archive.namelist()}
meta = json.loads(packed["meta.json"])
write_lines(SYSTEM / "splice_opts", ["--left-context=3 --right-context=3"])
write_lines(SYSTEM / "cmvn_opts", [])
for name in ("final.mdl", "final.alimdl", "tree", "lda.mat"):
    (SYSTEM / name.replace("lda", "final")).write_bytes(packed[name])

spoken = {word: set[str]() for sentence in text.values() for word in sentence}
for word, *rest in map(str.split, Path("english_us_mfa.dict").read_text("utf-8").splitlines()):
    if word.upper() in spoken:  # Any numbers before the phones are probabilities.
        spoken[word.upper()].add(" ".join(part for part in rest if not part[0].isdigit()))
write_dictionary(((word, one) for word, own in spoken.items() for one in own or ["spn"]), ["sil"])
# The phones must get the numbers that they have in the model.
write_lines(LOCAL / "dict/silence_phones.txt", ["sil", "spn"])
write_lines(LOCAL / "dict/nonsilence_phones.txt", sorted(meta["phones"]))
write_lines(LOCAL / "pause_probability", [f"{meta['silence_probability']:.2f}"])
