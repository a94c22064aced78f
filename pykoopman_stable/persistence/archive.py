"""Store a tree of JSON values and arrays as one zip file.

The file's *members* are a JSON manifest, one ``.npy`` file for each array, and a
checksum. ``pack`` and ``unpack`` convert between a tree and the members' bytes.
``write`` and ``read`` convert between those and the file. Nothing is compressed, so a
small file cannot expand into a large one.
"""

import hashlib
import io
import json
import math
import os
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..core.arrays import Array, as_double

FORMAT, VERSION = "pykoopman_stable", 4
_MANIFEST, _CHECKSUM = "manifest.json", "checksum.txt"
# A file is read whole into memory, so its size is limited to 16 GiB.
_MAX_BYTES = 2**34
_DTYPES = ("<f8", "<c16", "|b1")


def _require_size(n_bytes: int) -> None:
    if n_bytes > _MAX_BYTES:
        raise ValueError(
            f"The model's file has {n_bytes / 2**30:.4g} GiB, and the limit is "
            f"{_MAX_BYTES // 2**30} GiB."
        )


def _array_bytes(value: Any) -> int:
    """Estimate the bytes of all the arrays in a tree, before any is copied."""
    if isinstance(value, dict | list | tuple):
        return sum(
            map(_array_bytes, value.values() if isinstance(value, dict) else value)
        )
    return max(value.nbytes, 8 * value.size) if isinstance(value, np.ndarray) else 0


def _pack(value: Any, path: str, members: dict[str, bytes]) -> Any:
    """Convert ``value`` to strict JSON, and move its arrays into ``members``.

    An array becomes ``{"$array": name}``, where the name follows its ``path`` in the
    tree. Infinity and NaN become ``{"$float": text}``.
    """
    if isinstance(value, dict):
        return {
            key: _pack(item, f"{path}/{key}", members) for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_pack(item, f"{path}/{i}", members) for i, item in enumerate(value)]
    if isinstance(value, np.ndarray):
        array = value if value.dtype == bool else as_double(value)
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        buffer, name = io.BytesIO(), f"{path}.npy"
        npy.write_array(buffer, array, (1, 0), allow_pickle=False)
        members[name] = buffer.getvalue()
        return {"$array": name}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    return value


def _checksum(members: dict[str, bytes]) -> bytes:
    """Return the SHA-256, in hex, of the other members' names, sizes and bytes."""
    digest = hashlib.sha256()
    for name in sorted(members.keys() - {_CHECKSUM}):
        digest.update(f"{name}\n{len(members[name])}\n".encode())
        digest.update(members[name])
    return digest.hexdigest().encode()


def pack(tree: dict[str, Any]) -> dict[str, bytes]:
    """Return the bytes of each member of the file that holds ``tree``, by name."""
    _require_size(_array_bytes(tree))
    arrays: dict[str, bytes] = {}
    manifest = {"format": FORMAT, "version": VERSION}
    manifest["model"] = _pack(tree, "model", arrays)
    members = {_MANIFEST: json.dumps(manifest, indent=1).encode(), **arrays}
    return {**members, _CHECKSUM: _checksum(members)}


def _array(name: str, data: bytes) -> Array:
    """Parse a ``.npy`` member, whose header must agree with the bytes that follow."""
    buffer = io.BytesIO(data)
    try:
        version = npy.read_magic(buffer)
        shape, fortran, dtype = npy.read_array_header_1_0(buffer)
    except Exception as error:  # the header is parsed as a Python literal
        raise ValueError(f"{name} is not an array in .npy format 1.0.") from error
    if version != (1, 0) or dtype.str not in _DTYPES or len(shape) > 2:
        raise ValueError(
            f"{name} must be a vector or matrix of {', '.join(_DTYPES)} in .npy "
            f"format 1.0, not {len(shape)}-D {dtype}."
        )
    size = len(data) - buffer.tell()
    if math.prod(shape) * dtype.itemsize != size or not all(
        0 <= length < 2**31 for length in shape
    ):
        raise ValueError(f"{name} declares the shape {shape}, but holds {size} bytes.")
    values = np.frombuffer(data, dtype, offset=buffer.tell())
    return values.reshape(shape, order="F" if fortran else "C").copy()


def _unpack(value: Any, members: dict[str, bytes]) -> Any:
    """Undo ``_pack``, and remove each array from ``members`` as it is used."""
    if isinstance(value, list):
        return [_unpack(item, members) for item in value]
    if not isinstance(value, dict):
        return value
    if value.get("$float") in ("inf", "-inf", "nan"):
        return float(value["$float"])
    if "$array" not in value:
        return {key: _unpack(item, members) for key, item in value.items()}
    name = str(value["$array"])
    # Each member serves once, so the arrays cannot outgrow the file.
    if name not in members:
        raise ValueError(f"The array {name} is missing, or is used twice.")
    return _array(name, members.pop(name))


def unpack(members: dict[str, bytes]) -> Any:
    """Rebuild the tree that :func:`pack` was given.

    Raises:
        ValueError: If the format, its version, an array or the checksum is wrong.
    """
    try:
        manifest = json.loads(members.get(_MANIFEST, b"null"))
    except ValueError as error:
        raise ValueError(f"{_MANIFEST} is not valid JSON: {error}") from error
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ValueError(f"It is not a model saved by {FORMAT}.")
    version = manifest.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"Its format version, {version!r}, is not valid.")
    if version > VERSION:
        raise ValueError(
            f"It has format version {version}, which is newer than the {VERSION} "
            f"that this release reads. Upgrade {FORMAT}."
        )
    tree = _unpack(manifest.get("model"), dict(members))
    if members.get(_CHECKSUM) != _checksum(members):
        raise ValueError("Its checksum fails: it was altered after it was saved.")
    return tree


def _members(file: IO[bytes]) -> dict[str, bytes]:
    """Read a zip file's members, unless they claim more bytes than the file has."""
    size = os.fstat(file.fileno()).st_size
    _require_size(size)
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        if any(entry.compress_type != zipfile.ZIP_STORED for entry in entries):
            raise ValueError(
                f"It has compressed members, so it is not a model as {FORMAT} saves it."
            )
        declared = sum(max(entry.file_size, entry.compress_size) for entry in entries)
        if declared > size:
            raise ValueError(f"It declares {declared} bytes, but holds only {size}.")
        return {entry.filename: archive.read(entry) for entry in entries}


def read(path: Path) -> dict[str, bytes]:
    """Read the bytes of each member of a file. Damage raises a ``ValueError``."""
    with path.open("rb") as file:
        try:
            return _members(file)
        # zipfile raises each of these for some kind of damage.
        except (
            zipfile.BadZipFile,
            EOFError,
            OSError,
            OverflowError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"It is truncated or damaged, or is not a saved model ({error})."
            ) from error


def write(path: Path, members: dict[str, bytes]) -> None:
    """Write the members atomically: to a temporary file, which then replaces ``path``.

    If anything fails, the folder is left as it was.
    """
    target = path.resolve()  # through a link, as open() would
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot save to {path}: it exists, and is not a regular file.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w") as archive:
                for name, data in members.items():
                    # ZipInfo's fixed date gives the same model the same bytes.
                    archive.writestr(zipfile.ZipInfo(name), data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
