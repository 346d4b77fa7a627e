"""AN4's own training and test sets, its dictionary, and a bigram of the training text."""

import re

from preparation import Utterance, corpus_folder, write_bigram, write_data, write_dictionary

corpus = corpus_folder("etc/an4.dic", "wav")
entries = [line.split(None, 1) for line in (corpus / "etc/an4.dic").read_text().splitlines() if line.strip()]
lexicon = [(re.sub(r"\(\d+\)$", "", word), phones.strip()) for word, phones in entries]
write_dictionary(lexicon)

for part in ("train", "test"):
    paths = {line.split("/")[-1]: line for line in (corpus / f"etc/an4_{part}.fileids").read_text().split()}
    utterances = []
    for line in (corpus / f"etc/an4_{part}.transcription").read_text().splitlines():
        *words, name = re.sub(r"</?s>|[()]", " ", line).split()
        sentence, speaker, _ = name.split("-")
        utterances.append(Utterance(f"{speaker}-{sentence}", speaker, corpus / "wav" / f"{paths[name]}.wav", words))
    write_data(part, utterances, gender={one.speaker: one.speaker[0] for one in utterances})
    if part == "train":
        write_bigram(utterances, (word for word, _ in lexicon))
