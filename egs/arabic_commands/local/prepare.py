"""Every third speaker is new. Their first two takes of each word adapt, and the other eight are scored."""

import random

from preparation import (
    arabic_commands,
    corpus_folder,
    speakers_of,
    write_data,
    write_grammar,
    write_lists,
    write_whole_words,
)

utterances = arabic_commands(corpus_folder("dataset/zero"))
dev = [one for one in utterances if int(one.speaker[1:]) % 3 == 0]
write_data("train", [one for one in utterances if int(one.speaker[1:]) % 3])
write_data("dev", dev)

words = sorted({one.words[0] for one in utterances})
write_whole_words(words, {"SIL": 3})
write_grammar(((0, 1, word, 1 / len(words)) for word in words), {1: 1.0})

pool = [one for one in dev if int(one.key[-2:]) <= 2]
lists = {"eval": [one for one in dev if int(one.key[-2:]) > 2], "adapt80.1": pool}
for draw in (1, 2, 3):
    generator = random.Random(draw)
    for own in speakers_of(pool):
        chosen = [
            generator.choice([one for one in own if one.words[0] == word]) for word in generator.sample(words, 20)
        ]
        for size in (5, 10, 20):
            lists.setdefault(f"adapt{size}.{draw}", []).extend(chosen[:size])
write_lists("dev", lists)
