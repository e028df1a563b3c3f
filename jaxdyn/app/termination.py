"""A prompt and clean end on SIGTERM, which is how a scheduler cancels a job."""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator

STATUS = 128 + signal.SIGTERM
RESUME = "Stopped. Run the same command with --resume to go on."

# Whoever writes a run's files holds this, so that the end never comes in the middle of a write.
writing = threading.RLock()
# What to do before the end.
last_acts: list[Callable[[], None]] = []


def _watch(signals: socket.socket) -> None:
    while numbers := signals.recv(64):
        if signal.SIGTERM in numbers:
            with writing:
                try:
                    for act in last_acts:
                        act()
                    print(f"\n{RESUME}" if last_acts else "\nStopped.", file=sys.stderr, flush=True)
                except OSError as error:
                    print(f"\nError: {error}", file=sys.stderr, flush=True)
                finally:
                    os._exit(STATUS)


@contextlib.contextmanager
def ending_on_sigterm() -> Iterator[None]:
    """On SIGTERM, do the `last_acts` and exit.

    A thread does it. A Python handler would wait for the main thread, which may spend hours in
    one compiled call, or for ever in a collective whose other processes have gone.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    watcher = threading.Thread(target=_watch, args=(reader,), daemon=True)
    watcher.start()
    descriptor = signal.set_wakeup_fd(writer.fileno())
    handler = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler or signal.SIG_DFL)
        signal.set_wakeup_fd(descriptor)
        writer.close()
        watcher.join()
        reader.close()
