"""NumPy's `.npy` and `.npz` files, read without ever unpickling."""

import io
import math
import tokenize
import zipfile
import zlib
from pathlib import Path

import numpy as np

from jaxdyn.app.files.text import MAX_FILE_BYTES


def is_array(path: Path, data: bytes) -> bool:
    """Whether a file is, or claims to be, one of NumPy's."""
    return data.startswith((b"\x93NUMPY", b"PK\x03\x04")) or path.suffix.lower() in (".npy", ".npz")


def members_of(data: bytes) -> dict[str, bytes]:
    """The `.npy` files in a `.npz`, by name. A `.npy` is one member, whose name is empty."""
    if not data.startswith(b"PK"):
        return {"": data}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            listed = [x for x in archive.infolist() if x.filename.endswith(".npy")]
            if sum(x.file_size for x in listed) > MAX_FILE_BYTES:
                raise OverflowError
            members = {x.filename.removesuffix(".npy"): archive.read(x) for x in listed}
    except OverflowError:
        raise ValueError("unpacks to over the limit of 1 GiB. Split it.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise ValueError("is a damaged .npz file. Save it again with numpy.savez.") from None
    if not members:
        raise ValueError("is an archive with no NumPy array. Save a spreadsheet as CSV.")
    return members


def _head(stream: io.BytesIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        if np.lib.format.read_magic(stream)[0] == 1:
            return np.lib.format.read_array_header_1_0(stream)
        return np.lib.format.read_array_header_2_0(stream)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError):
        raise ValueError("is a damaged NumPy file. Save it again with numpy.save.") from None


def contents(members: dict[str, bytes]) -> str:
    """What an archive holds, in words."""
    return ", ".join(f'"{name}" of shape {_head(io.BytesIO(x))[0]}' for name, x in members.items())


def array_of(data: bytes) -> np.ndarray:
    """The finite real numbers in a `.npy` file."""
    stream = io.BytesIO(data)
    shape, fortran, dtype = _head(stream)
    if dtype.kind not in "fiub":
        raise ValueError(f"holds {dtype}, not real numbers. Save an array of floats.")
    if min(shape, default=1) < 1 or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError(f"is empty or cut short for its shape {shape}. Save it again.")
    flat = np.frombuffer(data, dtype, offset=stream.tell())
    array = np.atleast_1d(flat.reshape(shape, order="F" if fortran else "C"))
    if not np.isfinite(array).all():
        raise ValueError(
            f"holds NaN or infinity at {np.argwhere(~np.isfinite(array))[0].tolist()}."
        )
    return array.astype(float)
