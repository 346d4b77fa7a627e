"""Writing NIST SPHERE files for the stand-in corpus, plain or shorten-compressed as LDC's are."""

import numpy as np

from kaldi_kev.core.arrays import Array

_BLOCK = 256
_DIFF1, _QUIT, _BLOCK_SIZE = 1, 4, 5  # shorten's commands
_SIGNED_16_LITTLE = 5


def _rice(value: int, bits: int) -> str:
    """The high part in unary, then the low `bits`."""
    return "0" * (value >> bits) + format(value & ((1 << bits) - 1) | 1 << bits, "b")


def _long(value: int) -> str:
    return _rice(value.bit_length(), 2) + _rice(value, value.bit_length())


def shorten(samples: Array) -> bytes:
    """Shorten (Robinson, 1994), version 2, with first differences as the only predictor."""
    # The sample type, channels, block size, LPC order, blocks in the running mean, and bytes to skip.
    bits = [_long(value) for value in (_SIGNED_16_LITTLE, 1, _BLOCK, 0, 0, 0)]
    steps: Array = np.diff(samples.astype(np.int64), prepend=0)
    folded = np.where(steps < 0, 2 * ~steps + 1, 2 * steps)
    for start in range(0, len(folded), _BLOCK):
        block = folded[start : start + _BLOCK]
        if len(block) < _BLOCK:
            bits += [_rice(_BLOCK_SIZE, 2), _long(len(block))]
        energy = max(int(block.mean()).bit_length() - 2, 0)
        bits += [_rice(_DIFF1, 2), _rice(energy, 3), *(_rice(value, energy + 1) for value in block.tolist())]
    text = "".join([*bits, _rice(_QUIT, 2)])
    text += "0" * (-len(text) % 32)
    return b"ajkg\x02" + int(text, 2).to_bytes(len(text) // 8, "big")


def sphere(samples: Array, rate: int, compressed: bool) -> bytes:
    coding = "pcm,embedded-shorten-v2.00" if compressed else "pcm"
    fields = [
        *("NIST_1A", "   1024", "channel_count -i 1", f"sample_count -i {len(samples)}", f"sample_rate -i {rate}"),
        *("sample_n_bytes -i 2", "sample_byte_format -s2 01", f"sample_coding -s{len(coding)} {coding}", "end_head"),
    ]
    header = "".join(f"{field}\n" for field in fields).encode().ljust(1024)
    return header + (shorten(samples) if compressed else samples.astype("<i2").tobytes())
