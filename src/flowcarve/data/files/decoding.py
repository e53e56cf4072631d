"""Decoding a file's bytes as text, with charset_normalizer, when the encoding is not known."""

import math
import re
from functools import lru_cache

from charset_normalizer import from_bytes

# The library ranks the readings by how much they look like prose, which a table of symbols such as
# "≥60" does not. So these are ranked by us: valid UTF-8 all but never comes about by chance.
ENCODINGS = ["utf_8", "cp1252", "latin_1"]
WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # only these write a byte of 0
BEYOND_ASCII = re.compile("[\x80-\xff]+")


def decode(content: bytes) -> tuple[str, bool]:
    """Return the text, and whether it was Unicode throughout.

    If it was not, each stretch of bytes beyond ASCII is decoded on its own. So a stray byte in one
    cell of a UTF-8 file changes no other cell. The text is empty if no encoding fits the bytes.

    In each call of `from_bytes`, `cp_isolation` lists the encodings to try. An infinite `threshold`
    stops the library from rejecting a reading that does not look like prose.
    """
    if b"\0" in content:
        best = from_bytes(content, cp_isolation=WIDE_ENCODINGS, threshold=math.inf).best()
        return str(best or ""), True
    text, encoding = _decode_by_preference(content)
    if encoding == "utf_8":
        return text, True
    # Latin-1 gives one character for each byte. The prefix is UTF-8's byte order mark.
    undecoded = content.removeprefix(b"\xef\xbb\xbf").decode("latin_1")
    return BEYOND_ASCII.sub(lambda match: _decode_stretch(match[0]), undecoded), False


def _decode_by_preference(content: bytes) -> tuple[str, str]:
    """Return the text in the first of `ENCODINGS` that fits the bytes, and that encoding."""
    readings = from_bytes(
        content, cp_isolation=ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    first = min(readings, key=lambda reading: ENCODINGS.index(reading.encoding))
    return str(first), first.encoding


@lru_cache(4_096)
def _decode_stretch(letters: str) -> str:
    """Return the text of a stretch of bytes, which are given as Latin-1 characters."""
    return _decode_by_preference(letters.encode("latin_1"))[0]
