"""Feed every parser damaged copies of the test files: fuzz.py [SECONDS [SEED]]

A parser may succeed or raise KevError. Any other exception, a NumPy warning, 10 s of processor
time on one input or 1 GB of memory is a finding: the input is saved, and the status is 1.
Only readers of data are fed, never a specifier or an .scp entry, which may run commands.
"""

import collections
import contextlib
import gzip
import io
import json
import logging
import math
import os
import random
import re
import resource
import shutil
import signal
import struct
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import soundfile

import kaldi_kev
from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.files.profiles import read_profile
from kaldi_kev.adapt.files.speech import stream_speakers, stream_statistics
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.space import open_space
from kaldi_kev.adapt.system import AdaptableSystem, MethodConfig
from kaldi_kev.audio import mfa
from kaldi_kev.audio.aligner.graphs import GraphCompiler
from kaldi_kev.audio.aligner.lexicon import Dictionary, Pauses, Phones
from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.audio.corpus import shipped
from kaldi_kev.audio.corpus.formats import textgrid
from kaldi_kev.audio.corpus.formats.audio import Audio
from kaldi_kev.audio.corpus.formats.plaintext import read_text
from kaldi_kev.audio.corpus.formats.textgrid import Interval, Tier
from kaldi_kev.audio.corpus.marks import transcript_of
from kaldi_kev.audio.corpus.options import ReadingOptions
from kaldi_kev.audio.corpus.segments import Segment
from kaldi_kev.audio.corpus.sound import sound_of
from kaldi_kev.audio.corpus.text import TextReader
from kaldi_kev.audio.corpus.tiers import speaker_tiers
from kaldi_kev.audio.corpus.utterances import from_start_of_audio, utterances
from kaldi_kev.audio.mfa import MfaModel, dictionary_named_by
from kaldi_kev.cli.info import describe_file
from kaldi_kev.core.account import Account
from kaldi_kev.kaldi import posteriors, tables
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder, read_phones
from kaldi_kev.kaldi.fst import read_fst, read_some_path
from kaldi_kev.kaldi.mfcc_options import MfccOptions
from kaldi_kev.kaldi.models import open_model, read_gmm
from kaldi_kev.kaldi.options import read_options
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.streams import read_object
from kaldi_kev.kaldi.tables import read_dict, read_script
from kaldi_kev.kaldi.tree import read_tree
from kaldi_kev.steps.enrolled import read_transformed

FILES = Path(__file__).resolve().parents[2] / "tests/data/kaldi-files"
MODEL = open_model(FILES / "exp/tri1/final.mdl")
SPEAKER = next(stream_statistics(MODEL, f"ark:{FILES}/../released/v1.stats"))
SAT = AdaptableSystem.of(ExperimentFolder(FILES / "exp/tri3"), range(1, 6), MethodConfig(), Settings.usual(Task.ENROL))
NUMBERS = (0, 1, -1, 255, 2**16, 2**20, 2**28, 2**31 - 1, -(2**31), 0x7F800000, 0x7FC00000, 0x7F800001)
WORDS = (b"[", b"]", b"\n", b"\0B", b"nan", b"-inf", b"1e99", b"-1", b"0", b"99999999999", b"\r", b"{", b"NULL")

Parser = Callable[[str], object]


def table(read: Callable[[Reader], object]) -> Parser:
    return lambda path: read_dict(f"ark:{path}", read)


def labels(kind: str) -> Parser:
    features = f"ark:{FILES}/expected/tri1.feats.ark"
    return lambda path: [one.stats() for one in stream_speakers(MODEL, features, f"ark:{path}", input=kind)]


def accumulators(path: str) -> object:
    Path(f"{path}.ark").write_bytes(b"key " + Path(path).read_bytes())
    return list(stream_statistics(MODEL, f"ark:{path}.ark", input="accs"))


def space(path: str) -> object:
    """With the header's checksum mended, so that damage gets past it."""
    content = Path(path).read_bytes()
    length = int.from_bytes(content[12:16], "little")
    Path(f"{path}.space").write_bytes(
        content[:16] + struct.pack("<I", zlib.crc32(content[20 : 20 + length])) + content[20:]
    )
    return Estimator(MODEL, open_space(f"{path}.space")).adapt(SPEAKER)


def profile(path: str) -> object:
    """With all its checksums mended."""
    content = Path(path).read_bytes()
    start = 20 + (length := int.from_bytes(content[12:16], "little"))
    text, body = content[20:start], content[start + -start % 64 :]
    with contextlib.suppress(ValueError, KeyError, TypeError, OverflowError, RecursionError, SyntaxError):
        header, position = json.loads(text), 0
        for entry in header["arrays"]:
            size = math.prod(map(int, entry["shape"])) * np.dtype(entry["type"]).itemsize
            entry["crc32"] = zlib.crc32(body[position : position + size])
            position += size + -size % 64
        length = len(text := json.dumps(header).encode())
    prefix = content[:12] + struct.pack("<II", min(length, 2**31), zlib.crc32(text)) + text
    Path(f"{path}.profile").write_bytes(prefix + bytes(-len(prefix) % 64) + body)
    describe_file(f"{path}.profile")
    return read_profile(f"{path}.profile", SAT).speaker().model


def tiers(path: str) -> object:
    whole, account = Segment("it", "speaker", "", Path(path), ("it",)), Account()
    parsed = from_start_of_audio(textgrid.parse(read_text(Path(path), account), path), 40.0, path, account)
    found = speaker_tiers(parsed, Path(path), 1, LEXICON, READER, ReadingOptions(), account).values()
    parts = [part for own in found for part in utterances(own, whole, 40.0, alone=len(found) == 1)]
    return [transcript_of(part, LEXICON, READER, account) for part in parts]


def listing(path: str) -> object:
    """As LibriSpeech's and as LJSpeech's."""
    (wavs := Path(path).with_name("wavs")).mkdir(exist_ok=True)
    copies = [Path(shutil.copy(path, wavs.with_name(name))) for name in ("1-2.trans.txt", "metadata.csv")]
    return list(shipped.recognise([*copies, wavs / "x.wav", wavs.with_name("1-2-3.flac")], Account()))


def dictionary(path: str) -> object:
    lines = read_text(Path(path), Account()).split("\n")
    lexicon = Dictionary(lines, path, PHONES, Pauses(), Account())
    words = TextReader(lexicon.words).words(" ".join(lines[:9]), Account())[:30]
    return COMPILER.compile(lexicon.graph(words))


def packed(path: str) -> object:
    model = MfaModel(Path(path))
    found = model.kaldi_files(), model.phone_table(17), model.pauses(), model.default_dialect
    mfa.write_zip(Path(f"{path}.out.zip"), model.packed)
    return found


def zipped(name: str, meta: bytes) -> bytes:
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for file, data in {"final.mdl": b"m" * 99, "tree": b"t", "lda.mat": b"l", name: meta}.items():
            archive.writestr(f"model/{file}", data)
    return content.getvalue()


def meta(name: str) -> Parser:
    def parse(path: str) -> object:
        Path(f"{path}.zip").write_bytes(zipped(name, Path(path).read_bytes()))
        return packed(f"{path}.zip")

    return parse


def sound(path: str) -> object:
    audio = Audio(Path(path))
    audio.read(0.01, 0.2)
    samples, rate = audio.read()
    front_end = FrontEnd(MfccOptions(allow_downsample=True, allow_upsample=True))
    return sound_of(samples[:1, : 2 * rate], rate, 0.0, front_end, path, Account())


def streamed(kind: str) -> bytes:
    """A recording with digital silence in it, and no length in its header."""
    samples = np.sin(np.arange(8000.0)) * (np.arange(8000) // 2000 != 1) / 4
    soundfile.write(stream := io.BytesIO(), samples, 8000, format=kind)
    content = stream.getvalue()
    return content.replace(b"Xing", b"\0\0\0\0") if kind == "MP3" else content[:40] + bytes(4) + content[44:]


def mfcc_config(path: str) -> object:
    options = MfccOptions.read(path)
    return FrontEnd(options).features(np.ones((2, 8000)), round(options.sample_frequency))


PHONES = Phones.guess(
    read_phones(FILES / "data/lang/phones.txt", ExperimentFolder(FILES / "exp/tri1").final_model), "phones.txt"
)
LEXICON = Dictionary(["a a", "b b", "c c", "ab a b", "new cab\tc a b", "\u5c71 a"], "it", PHONES, Pauses(), Account())
READER = TextReader(LEXICON.words)
COMPILER = GraphCompiler(ExperimentFolder(FILES / "exp/tri1").tree, MODEL.transitions)
SAID = [Interval(0.5, 1.0, "a"), Interval(1.0, 1.4, "b"), Interval(31, 32.5, "c")]
META = b'{"phones": ["a", "b", "c"], "features": {"frame_shift": 10, "use_pitch": true, "min_f0": 50, "dither": 1}}'
# Samples that are not among the test files.
WRITTEN = {
    "TextGrid": textgrid.render([Tier(name, SAID) for name in ("Ann", "Bob - words", "Bob - phones")], 40).encode(),
    "dictionary": b"ab a b\nc\t0.5\t0.2 1.1 0.9\tc\ncab(2) c a b # rare\n",
    "meta.json": META,
    "meta.yaml": b"features:\n  frame_shift: 10\n  pitch: false\nphones: [a, b, c]\nversion: 1.0.0\n",
    "transcript": "Ab, [a note (c)] 5% \u5c71\u6c34\u3002 c'ab new cab <unk> (ab".encode(),
    "listing": b"1-2-3 AB C\nx|Ab|ab\n",
    "speakers.yaml": b"default: a.dict\nann: a.dict\n",
    "streamed WAV": streamed("WAV"),
    "streamed MP3": streamed("MP3"),
    "zip": zipped("meta.json", META),
}

PARSERS: dict[str, Parser] = {
    "TextGrid": tiers,
    "dictionary": dictionary,
    "meta.json": meta("meta.json"),
    "meta.yaml": meta("meta.yaml"),
    "transcript": lambda path: READER.words(read_text(Path(path), Account()), Account()),
    "listing": listing,
    "speakers.yaml": lambda path: dictionary_named_by(shutil.copy(path, f"{path}.yaml")),
    "streamed WAV": sound,
    "streamed MP3": sound,
    "zip": packed,
    "audio/*.wav": sound,
    "audio/*.conf": mfcc_config,
    "formats/lat*.gz": table(read_some_path),
    "formats/fsts.gz": table(read_fst),
    "../released/*.transformed": table(read_transformed),
    "**/*mdl": lambda path: open_model(path).transitions.pdf_of,
    "**/*tree": lambda path: read_object(path, read_tree),
    "formats/feats.*": table(read_features),
    "expected/*map*": table(read_gmm),
    "formats/*.acc": accumulators,
    **{f"formats/{kind}.*": labels(kind) for kind in posteriors.READERS},
    "exp/tri1/ali.*.gz": table(posteriors.read_alignment),
    "exp/tri1/graph/HCLG.fst": describe_file,
    "data/lang/[LGt]*": describe_file,
    "exp/tri[12]/*_opts": read_options,
    "data/test/spk2utt": lambda path: tables.read_spk2utt(f"ark:{path}"),
    "data/test/*.scp": lambda path: list(read_script(path)),
    "data/lang/*s.txt": tables.read_symbols,
    "../released/*.stats": lambda path: list(stream_statistics(MODEL, f"ark:{path}")),
    "../released/*.space": space,
    "../released/*.profile": profile,
}


def damage(content: bytes, generator: random.Random) -> bytes:
    data = bytearray(gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content)
    for _ in range(generator.choice((1, 1, 2, 5))):
        at = generator.randrange(1 + min(len(data), generator.choice((64, 1500, len(data)))))
        kind, span = generator.randrange(7), generator.randrange(1, 40)
        if kind == 0:
            data[at : at + 1] = generator.randbytes(1)
        elif kind == 1 and (at := data.find(b"\x04", at)) >= 0:
            data[at + 1 : at + 5] = struct.pack("<i", generator.choice(NUMBERS))
        elif kind == 2 and (word := re.compile(rb"-?[0-9.]+").search(data, at)):
            start, end = word.span()
            data[start:end] = generator.choice(WORDS)
        elif kind == 3:
            del data[at : generator.choice((at + span, None))]
        elif kind == 4:
            data[at:at] = data[at : at + span] * generator.choice((1, 500))
        elif kind == 5 and (word := re.compile(rb"[0-9]").search(data, at)):
            data[word.start()] = generator.choice(b"0123456789-")
        else:
            data[at:at] = generator.choice(WORDS)
    if generator.random() < 0.05:
        data = bytearray(gzip.compress(data, 1))
        data[generator.randrange(len(data))] ^= generator.choice((0, 1, 255))
    return bytes(data)


def too_slow(*_: object) -> None:
    raise RuntimeError("the parser hangs")


def main(seconds: float, seed: int) -> int:
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
    signal.signal(signal.SIGVTALRM, too_slow)
    samples = {pattern: [path.read_bytes() for path in sorted(FILES.glob(pattern))] for pattern in PARSERS}
    samples |= {name: [content] for name, content in WRITTEN.items()}
    generator, deadline = random.Random(seed), time.monotonic() + seconds
    outcomes: collections.Counter[str] = collections.Counter()
    findings = set()
    with tempfile.TemporaryDirectory() as scratch:
        while time.monotonic() < deadline:
            pattern, other = generator.choices(list(PARSERS), k=2)
            content = damage(generator.choice(samples[pattern]), generator)
            Path(scratch, "input").write_bytes(content)
            signal.setitimer(signal.ITIMER_VIRTUAL, 10)
            try:
                generator.choices((PARSERS[pattern], describe_file, PARSERS[other]), (8, 1, 1))[0](f"{scratch}/input")
                outcomes["read"] += 1
            except kaldi_kev.KevError:
                outcomes["refused"] += 1
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                if (place.filename, place.lineno) not in findings:
                    findings.add((place.filename, place.lineno))
                    Path(f"finding-{len(findings)}").write_bytes(content)
                    print(f"finding-{len(findings)}, from {pattern}:\n{traceback.format_exc(-3)}", flush=True)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    print(f"{outcomes['read']} inputs read, {outcomes['refused']} refused, {len(findings)} findings; {peak} MB at most")
    return bool(findings)


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 600, int(sys.argv[2]) if len(sys.argv) > 2 else 0))
