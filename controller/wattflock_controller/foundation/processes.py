"""Child processes, threads and tasks that stop when we say so, and never outlive us."""

import asyncio
import ctypes
import signal
import subprocess
import sys
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import IO, Any

_PR_SET_PDEATHSIG = 1


def start_child(
    arguments: Sequence[str | Path], output: IO[bytes] | None = None, errors: IO[bytes] | None = None
) -> subprocess.Popen[bytes]:
    """Ctrl-C does not reach it, so that things can be stopped in order. Call this from the main thread."""
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    return subprocess.Popen(
        arguments,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=errors or output,
        start_new_session=True,
        preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)) if prctl else None,
    )


@contextmanager
def in_background(work: Callable[[threading.Event], None]) -> Iterator[None]:
    """Run `work` on a thread. It is to return once its event is set, and is not waited for long."""
    stopping = threading.Event()
    thread = threading.Thread(target=work, args=(stopping,), name=work.__qualname__, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join(2)


@asynccontextmanager
async def in_task(work: Coroutine[Any, Any, None]) -> AsyncIterator[asyncio.Task[None]]:
    """It is cancelled on the way out. If it has failed, so do we."""
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        while not task.done():  # an error in its clean-up can take the cancellation's place
            task.cancel()
            await asyncio.wait([task], timeout=3)
        if not task.cancelled():
            task.result()


def stop_child(process: subprocess.Popen[bytes], patience_s: float) -> None:
    process.terminate()
    try:
        process.wait(patience_s)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
