"""Converts between bytes and text without loss, since Kaldi's files may be in any encoding."""


def decode(raw: bytes) -> str:
    """Turn bytes into text that `encode` turns back into the same bytes, whatever their encoding."""
    return raw.decode("utf-8", "surrogateescape")


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")
