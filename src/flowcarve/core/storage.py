"""Reading and writing versioned files, atomically and without pickle.

A stored file is a zip archive with two members. `index.json` holds the format version, the kind of
content, its origin (the run that made it) and a tree of plain values. `arrays.bin` holds the
numeric arrays that the tree points into.

A dataclass is stored under fixed names for itself and its fields, which `core.file_format` lists,
so that renaming it in the code breaks no file. `record_of` gives the class's stored name,
`record_fields` gives its values by their stored names, and `from_record` rebuilds it.
"""

import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from flowcarve.core.errors import FlowcarveError
from flowcarve.core.file_format import FORMAT_VERSION, from_record, record_fields, record_of

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}.part{target.suffix}")
    try:
        yield scratch
        # Force the bytes to the disk first, so that a crash cannot leave a partial file at `path`.
        with open(scratch, "rb+") as handle:
            os.fsync(handle.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write the text to `path` as UTF-8, atomically."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def save(path: PathLike, kind: str, content: Any, origin: dict[str, Any] | None = None) -> None:
    """Store a tree of dataclasses, dicts, lists, numbers, strings and numeric arrays."""
    blob = bytearray()
    index = {"format_version": FORMAT_VERSION, "kind": kind, "origin": origin or {}}
    index["content"] = _encode(content, blob)
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal content gives equal bytes.
        archive.writestr(zipfile.ZipInfo("index.json"), json.dumps(index))
        archive.writestr(zipfile.ZipInfo("arrays.bin"), blob)


def load(path: PathLike, kind: str, *classes: type, origin: dict[str, Any] | None = None) -> Any:
    """Return the content that `save` wrote. Only the dataclasses in `classes` are rebuilt.

    A file of another `kind`, or whose stored origin contradicts `origin`, is refused.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            index = json.loads(archive.read("index.json"))
            if index["format_version"] > FORMAT_VERSION:
                raise FlowcarveError(
                    f"{path} has format version {index['format_version']}; this release reads up "
                    f"to {FORMAT_VERSION}. Upgrade flowcarve."
                )
            if index["kind"] != kind:
                raise FlowcarveError(
                    f"{path} holds {index['kind']}, where {kind} was expected. Check the path."
                )
            for key, value in (origin or {}).items():
                found = index["origin"].get(key, value)
                if found != value:
                    raise FlowcarveError(
                        f"{path} belongs to another run or shard: its {key} is {found}, not "
                        f"{value}. Delete it and run again."
                    )
            blob = bytearray(archive.read("arrays.bin"))
        return _decode(index["content"], blob, {record_of(cls): cls for cls in classes})
    except FlowcarveError:
        raise
    except FileNotFoundError:
        raise FlowcarveError(f"{path} does not exist. Check the path.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise FlowcarveError(
            f"{path} is truncated, or is not a flowcarve file ({error}). Delete it and run again."
        ) from None


def _encode(value: Any, blob: bytearray) -> Any:
    """Return the value as a tree that JSON can hold, and append its arrays' bytes to `blob`."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":  # boolean, integer, unsigned or float
            raise TypeError(f"only numeric arrays are stored, not {value.dtype}")
        entry = {"array": value.dtype.str, "shape": value.shape, "offset": len(blob)}
        blob += value.tobytes() + bytes(-value.nbytes % 8)  # pad to a multiple of 8 bytes
        return entry
    if isinstance(value, np.generic):
        return value.item()
    if dataclasses.is_dataclass(value):
        fields = {name: _encode(item, blob) for name, item in record_fields(value).items()}
        return {"class": record_of(type(value)), "fields": fields}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, blob) for key, item in value.items()}}
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, blob) for item in value]}
    if isinstance(value, list):
        return [_encode(item, blob) for item in value]
    return value


def _decode(value: Any, blob: bytearray, classes: dict[str, type]) -> Any:
    """Return the value that `_encode` turned into this tree. Its arrays are views of `blob`."""
    if isinstance(value, list):
        return [_decode(item, blob, classes) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        count = int(np.prod(value["shape"]))
        return np.frombuffer(blob, value["array"], count, value["offset"]).reshape(value["shape"])
    if "tuple" in value:
        return tuple(_decode(value["tuple"], blob, classes))
    if "class" in value:
        fields = _decode({"dict": value["fields"]}, blob, classes)
        return from_record(classes[value["class"]], fields)
    return {key: _decode(item, blob, classes) for key, item in value["dict"].items()}
