"""Write data folders, a grammar and lists for whichever corpus is in a folder: prepare.py CORPUS-DIR

data/local/source names the corpus. data/local/splits has a line for each division into training and test speakers:
the end of its folders' names.
"""

import sys

import arabic
import ldc
from preparation import corpus_folder

corpus = corpus_folder()
if arabic.is_in(corpus):
    arabic.prepare(corpus)
elif ldc.is_in(corpus):
    ldc.prepare(corpus)
else:
    sys.exit(
        f"ERROR {corpus}: it has neither train/man/XX/1a.wav or the like, nor dataset/zero; "
        "give the top folder of LDC93S10 or of Arabic Speech Commands"
    )
