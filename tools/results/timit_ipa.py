"""TIMIT as a corpus for MFA's English models, whose phones are IPA, and their TextGrids in TIMIT's terms."""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

import soundfile

from kaldi_kev.audio.corpus.formats import textgrid
from kaldi_kev.audio.corpus.formats.plaintext import read_text
from kaldi_kev.core.account import Account
from tools.results import timit

# Each phone of the CMU dictionary, with MFA's phones for it: first the usual one.
_TABLE = """
AA ɑ ɑː a aː; AE æ; AH ə ɐ; AO ɒ ɒː ɔ; AW aw; AY aj; B b bʲ; CH tʃ; D d dʲ ɖ; DH ð d̪; EH ɛ ɛː; ER ɚ ɝ ɜ ɜː;
EY ej e eː; F f fʲ fʷ; G ɡ ɟ ɟʷ ɡʷ; HH h ç; IH ɪ; IY i iː; JH dʒ; K k kʰ kʷ c cʰ cʷ; L l ɫ ɫ̩ ʎ; M m mʲ m̩ ɱ;
N n n̩ ɲ ɾ̃; NG ŋ; OW ow o oː əw; OY ɔj; P p pʰ pʲ pʷ; R ɹ; S s; SH ʃ; T t tʰ tʲ tʷ ɾ ɾʲ ʔ ʈ; TH θ t̪; UH ʊ;
UW ʉ ʉː u uː; V v vʲ vʷ ʋ; W w; Y j; Z z; ZH ʒ
"""  # noqa: RUF001
IPA = {name: phones for name, *phones in map(str.split, _TABLE.split(";"))}
CMU = {phone: name for name, phones in IPA.items() for phone in phones}


def write_dictionary(source: Path, own: Mapping[str, str], sentences: Iterable[timit.Sentence], path: Path) -> None:
    """MFA's dictionary `source`, cut to the corpus. Words that it lacks come from TIMIT's `own`."""
    words = {word for one in sentences for _, _, word in one.words}
    lines = [line for line in source.read_text("utf-8").splitlines() if line.partition("\t")[0] in words]
    for word in sorted(words - {line.partition("\t")[0] for line in lines}):
        lines.append(f"{word}\t{' '.join(IPA[phone][0] for phone in own[word].split())}")
    path.write_text("\n".join([*lines, ""]), "utf-8")


def write_corpus(sentences: Iterable[timit.Sentence], folder: Path) -> None:
    """A folder for each speaker, with WAV and .lab files."""
    shutil.rmtree(folder, ignore_errors=True)
    for one in sentences:
        (folder / one.speaker).mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / one.speaker / f"{one.key}.wav", *soundfile.read(one.audio, dtype="int16"))
        (folder / one.speaker / f"{one.key}.lab").write_text(" ".join(word for _, _, word in one.words))


def write_correction(one: timit.Sentence, corpus: Path) -> None:
    """A TextGrid beside the recording, with TIMIT's own boundaries, as if a user had corrected ours."""
    phones = []
    for start, end, names in one.phones:  # A syllabic consonant is two phones in the CMU dictionary, and one here.
        phones.append(textgrid.Interval(start, end, IPA[names.split()[-1]][0]))
    tiers = [textgrid.Tier("words", [textgrid.Interval(*word) for word in one.words]), textgrid.Tier("phones", phones)]
    seconds = soundfile.info(one.audio).duration
    (corpus / one.speaker / f"{one.key}.TextGrid").write_text(textgrid.render(tiers, seconds), "utf-8")


def read_textgrids(folder: Path) -> timit.Found:
    found: timit.Found = {"words": {}, "phones": {}}
    for path in folder.rglob("*.TextGrid"):
        for tier in textgrid.parse(read_text(path, Account()), path)[:2]:
            names = CMU if tier.name == "phones" else {}
            found[tier.name][path.stem] = [(start, end, names.get(text, text)) for start, end, text in tier.intervals]
    return found
