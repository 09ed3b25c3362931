"""A state as a zip file: state.json, and a .npy file for each array. Zip keeps a CRC-32 of every member."""

import io
import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from moemodels._types import Array
from moemodels.storage.state import FORMAT, require_known_version

_HEADER, _STATE = "format.json", "state.json"
_HEADER_KEYS = ("format", "version", "written_by")


@contextmanager
def replacing(path: Any) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete and on disk."""
    target = Path(os.path.realpath(os.fsdecode(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: the folder {str(target.parent)!r} does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot save to {str(path)!r}: it exists, and is not a regular file. Give a file's name.")
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_state(state: dict[str, Any], file: IO[bytes]) -> None:
    arrays: dict[int, tuple[str, Array]] = {}

    def refer(array: Array) -> dict[str, str]:
        return {"type": "array", "file": arrays.setdefault(id(array), (f"arrays/{len(arrays)}.npy", array))[0]}

    body = {key: value for key, value in state.items() if key not in _HEADER_KEYS}
    text = json.dumps(body, default=refer, allow_nan=False, separators=(",", ":"))
    with zipfile.ZipFile(file, "w") as archive:  # a bare ZipInfo has a fixed date, so equal states give equal bytes
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps({key: state[key] for key in _HEADER_KEYS}))
        archive.writestr(zipfile.ZipInfo(_STATE), text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.values():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)


def read_state(file: IO[bytes]) -> dict[str, Any]:
    arrays: dict[str, Array] = {}

    def resolve(node: dict[str, Any]) -> Any:
        if node.get("type") != "array":
            return node
        if node["file"] not in arrays:  # read whole, so that the checksum is tested before the contents are trusted
            arrays[node["file"]] = np.load(io.BytesIO(archive.read(node["file"])), allow_pickle=False)
        return arrays[node["file"]]

    with zipfile.ZipFile(file) as archive:
        header = json.loads(archive.read(_HEADER))
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        require_known_version(header)
        return header | json.loads(archive.read(_STATE), object_hook=resolve)
