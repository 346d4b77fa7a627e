"""Write data folders, a grammar and lists for whichever corpus is in a folder: prepare.py CORPUS-DIR

data/local/source names the corpus. data/local/splits has a line for each division into training and test speakers:
the end of its folders' names.
"""

import sys

import arabic
import ldc
import spoken_digit
from preparation import corpus_folder

corpus = corpus_folder()
if arabic.is_in(corpus):
    arabic.prepare(corpus)
elif spoken_digit.is_in(corpus):
    spoken_digit.prepare(corpus)
elif ldc.is_in(corpus):
    ldc.prepare(corpus)
else:
    sys.exit(
        f"ERROR {corpus}: it has no Train_Arabic_Digit.txt, no train/man/XX/1a.wav or the like, and no dataset/zero; "
        "give Spoken Arabic Digit, or the top folder of LDC93S10 or of Arabic Speech Commands"
    )
