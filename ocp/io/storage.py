"""Write files atomically, and read and write the versioned envelope of saved solutions and fits."""

from __future__ import annotations

import json
import os
import shutil
import uuid
from os import PathLike
from pathlib import Path
from typing import Any

from ocp.errors import ModelError

FORMAT = "epi-ocp solution"
VERSION = 4
FIT_FORMAT = "epi-ocp fit"
VERSIONS = {FORMAT: VERSION, FIT_FORMAT: 2}
_MOST_SOLUTION_BYTES = 2**30


class WriteError(ModelError):
    """A file could not be written."""


def write_atomically(path: str | PathLike[str], content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves any earlier file whole."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            if target.is_file():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise WriteError(f"Cannot write {path}: {error.strerror or error}.") from None


def read_bytes(path: str | PathLike[str], limit: int) -> bytes:
    """Read a whole file of at most `limit` bytes."""
    try:
        with open(os.fspath(path), "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            content = b"" if size > limit else stream.read((size or limit) + 1)  # a pipe reports no size
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror or error}.") from None
    if max(size, len(content)) > limit:
        raise ModelError(f"{path} is too large: the limit is {limit // 2**20} MB.")
    return content


def write_document(path: str | PathLike[str], document: dict[str, Any], kind: str = FORMAT) -> None:
    """Write a document in its envelope."""
    write_atomically(
        path, json.dumps({"format": kind, "version": VERSIONS[kind], **document}, allow_nan=False).encode()
    )


def read_document(path: str | PathLike[str]) -> dict[str, Any]:
    """Read the document of a solution or a fit, in any version up to the current one."""
    content = read_bytes(path, _MOST_SOLUTION_BYTES)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        ours = any(kind.encode() in content[:200] for kind in VERSIONS) or not content
        raise ModelError(f"{path} is {'truncated or damaged' if ours else 'not a saved ocp solution'}.") from None
    if not isinstance(document, dict) or str(document.get("format")) not in VERSIONS:
        raise ModelError(f"{path} is not a saved ocp solution.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ModelError(f"{path} is damaged: its format version is {version!r}.")
    if version > (latest := VERSIONS[document["format"]]):
        raise ModelError(
            f"{path} is in format version {version}, newer than version {latest}. Upgrade epi-ocp to open it."
        )
    return document
