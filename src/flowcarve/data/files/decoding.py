"""The text of a file's bytes, by charset_normalizer."""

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
    """Return the text, and whether it was Unicode throughout. It is empty if it is no text.

    Otherwise each stretch of accented letters is read on its own. So a stray byte in one cell of a
    UTF-8 file changes no other cell.
    """
    if b"\0" in content:
        best = from_bytes(content, cp_isolation=WIDE_ENCODINGS, threshold=math.inf).best()
        return str(best or ""), True
    text, encoding = _reading(content)
    if encoding == "utf_8":
        return text, True
    stretches = content.removeprefix(b"\xef\xbb\xbf").decode("latin_1")
    return BEYOND_ASCII.sub(lambda found: _stretch(found[0]), stretches), False


def _reading(content: bytes) -> tuple[str, str]:
    readings = from_bytes(
        content, cp_isolation=ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    first = min(readings, key=lambda reading: ENCODINGS.index(reading.encoding))
    return str(first), first.encoding


@lru_cache(4_096)
def _stretch(letters: str) -> str:
    return _reading(letters.encode("latin_1"))[0]
