"""One run at a time in a folder, by a lock that does not outlive its process."""

import contextlib
import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

# Without flock the owner touches its file this often, and is taken for dead after such a silence.
_BEAT_SECONDS, _SILENCE_SECONDS = 1.0, 20.0


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _identity(process: psutil.Process) -> list[object]:
    # A container has its own process numbers, and a later process may get the same number.
    return [socket.gethostname(), process.pid, process.create_time()]


def _is_alive(path: Path) -> bool:
    """Whether the owner of a file still runs. On another machine only its beat can show that."""
    try:
        owner = json.loads(path.read_bytes())
        if owner[0] == socket.gethostname():
            process = psutil.Process(owner[1])
            return _identity(process) == owner and process.status() != psutil.STATUS_ZOMBIE
    except (FileNotFoundError, psutil.NoSuchProcess):
        return False
    except (ValueError, LookupError, TypeError, psutil.AccessDenied):
        pass
    beats = set()
    with contextlib.suppress(FileNotFoundError):
        for _ in range(round(_SILENCE_SECONDS / _BEAT_SECONDS)):
            # Opening the file makes a network file system ask its server.
            with path.open("rb") as file:
                beats.add(os.fstat(file.fileno()).st_mtime_ns)
            if len(beats) > 1:
                return True
            time.sleep(_BEAT_SECONDS)
    return False


@contextlib.contextmanager
def _owned(folder: Path) -> Iterator[bool]:
    """The lock of a file system without flock. Each run signs in before it looks for others."""
    own, done = folder / f".owner-{socket.gethostname()}-{os.getpid()}", threading.Event()

    def beat() -> None:
        while not done.wait(_BEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(own)

    own.write_text(json.dumps(_identity(psutil.Process())))
    threading.Thread(target=beat, daemon=True).start()
    try:
        others = [path for path in folder.glob(".owner-*") if path != own]
        free = not any(map(_is_alive, others))
        for path in others if free else ():
            path.unlink(missing_ok=True)
        yield free
    finally:
        done.set()
        own.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold `folder`, or raise if another run does."""
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context((folder / ".lock").open("ab"))
            _lock(file.fileno())
            free = True
        except OSError as error:
            if error.filename is not None:
                raise
            taken = isinstance(error, BlockingIOError | PermissionError)
            free = not taken and stack.enter_context(_owned(folder))
        if not free:
            raise ValueError(
                f"Another run is using {folder}. Wait for it, or choose another --out."
            )
        yield
