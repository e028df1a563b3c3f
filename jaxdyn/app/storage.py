"""Stored files: strict JSON and checksummed HDF5, written whole or not at all."""

import hashlib
import io
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

# Format 2 names the leaves of a search, which format 1 numbered. Both are read.
FORMAT_VERSION = 2
# A table of JSON, whose keys decide the types of its values.
Json = dict[str, Any]


def plain(x: object) -> object:
    """`x` in the types of strict JSON. NaN becomes null, and an infinity "inf" or "-inf"."""
    if isinstance(x, Mapping):
        return {str(key): plain(value) for key, value in x.items()}
    if isinstance(x, list | tuple):
        return [plain(value) for value in x]
    if hasattr(x, "tolist"):
        return plain(x.tolist())
    if isinstance(x, float) and not math.isfinite(x):
        return None if math.isnan(x) else str(x)
    return x


def to_json(x: object) -> str:
    """Strict JSON."""
    return json.dumps(plain(x), indent=1, allow_nan=False) + "\n"


def _digest(arrays: Mapping[str, np.ndarray], note: str) -> str:
    digest = hashlib.sha256(note.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def to_hdf5(arrays: Mapping[str, object], note: object) -> bytes:
    """A file with the arrays, and with `note` as JSON in its attribute "summary"."""
    import h5py

    buffer, text = io.BytesIO(), to_json(note)
    values = {name: np.asarray(x) for name, x in arrays.items()}
    with h5py.File(buffer, "w") as file:
        for name, array in values.items():
            file.create_dataset(name, data=array)
        file.attrs.update(format_version=FORMAT_VERSION, summary=text, sha256=_digest(values, text))
    return buffer.getvalue()


def from_hdf5(path: Path) -> tuple[dict[str, np.ndarray], Json]:
    """The arrays and the note of a file from `to_hdf5`."""
    import h5py

    arrays: dict[str, np.ndarray] = {}

    def collect(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset):
            arrays[name] = np.asarray(item[()])

    try:
        with h5py.File(path, "r", locking=False) as file:
            version = int(file.attrs["format_version"])
            if version <= FORMAT_VERSION:
                file.visititems(collect)
                text, intact = file.attrs["summary"], file.attrs["sha256"]
                if intact == _digest(arrays, text):
                    return arrays, json.loads(text)
    except (OSError, KeyError, RuntimeError, TypeError, ValueError, MemoryError):
        version = FORMAT_VERSION
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}. Upgrade jaxdyn to read it.")
    raise ValueError(f"{path} is damaged, or was not written by jaxdyn. Restore it from a copy.")


def write_files(
    folder: Path, files: Mapping[str, bytes], then: str = "run again with --resume"
) -> None:
    """Put all the files in place, in order, once every one of them is safely on the disk."""
    partial = {name: folder / f".{name}.partial" for name in files}
    try:
        for name, content in files.items():
            with partial[name].open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for name, path in partial.items():
            path.replace(folder / name)
    except OSError as error:
        raise OSError(
            f"Could not write to {folder}: {error.strerror}. Earlier results and checkpoints are "
            f"intact. Free some space or mend the folder, then {then}."
        ) from None
    finally:
        for path in partial.values():
            path.unlink(missing_ok=True)


def load(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """Every array of a finished run, by name, with its `"summary"` and `"format_version"`.

    Args:
        folder: The `--out` folder of a job, or its `data.h5`.

    Returns:
        A dictionary of NumPy arrays, with the summary as a dictionary of its own.

    >>> try:
    ...     values = load("no-such-run")["schmidt_values"]
    ... except FileNotFoundError as error:
    ...     print(error)
    no-such-run holds no data.h5. Pass the --out folder of a finished run.
    """
    path = Path(folder)
    path = path if path.is_file() else path / "data.h5"
    if not path.is_file():
        raise FileNotFoundError(
            f"{folder} holds no data.h5. Pass the --out folder of a finished run."
        )
    arrays, summary = from_hdf5(path)
    return {**arrays, "summary": summary, "format_version": summary["format_version"]}
