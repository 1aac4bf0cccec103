"""The process that forks all others. Its children share its imports, and none outlives its standard input.

It reads one JSON order on each line, and writes one JSON line for each child that ends. A child that meets bad
input first writes a line of its own.
"""

import gc
import json
import logging
import os
import select
import signal
import sys
import threading
import traceback
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

from gridconsensus.errors import InputError

if sys.platform == "linux":
    from setproctitle import setproctitle
else:

    def setproctitle(title: str) -> None:
        """On macOS the real one calls system libraries that kill a forked child (py-setproctitle issue 165)."""


_LONGEST_COMPLAINT = 400
"""A longer line might not be written whole, when many children complain at once."""


class Forker:
    def __init__(self) -> None:
        self._children: dict[str, int] = {}
        self._stopping = False
        self._lifeline, self._lifeline_end = os.pipe()

    def serve(self) -> None:
        woken, waker = os.pipe()
        os.set_blocking(waker, False)
        signal.set_wakeup_fd(waker)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.signal(signal.SIGTERM, self._stop)
        unread = b""
        while not self._stopping:
            ready = select.select([0, woken], [], [])[0]
            if woken in ready:
                os.read(woken, 4096)
                self._reap()
            if 0 in ready:
                if not (chunk := os.read(0, 1 << 20)):
                    return
                *lines, unread = (unread + chunk).split(b"\n")
                for line in lines:
                    if not self._stopping:
                        self._obey(json.loads(line))

    def end_all(self) -> None:
        # Newest first, so that the broker goes last and nobody is left to complain about it.
        for pid in reversed(self._children.values()):
            os.kill(pid, signal.SIGKILL)
        for pid in self._children.values():
            os.waitpid(pid, 0)

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _obey(self, order: dict[str, Any]) -> None:
        if "preload" in order:
            for module in order["preload"]:
                import_module(module)
        elif "kill" in order:
            if (pid := self._children.pop(order["kill"], None)) is not None:
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
        elif order["name"] not in self._children:
            gc.freeze()  # or the child's collector would write to, and so copy, every shared page
            if (pid := os.fork()) == 0:
                self._be_child(order)
            self._children[order["name"]] = pid

    def _reap(self) -> None:
        while self._children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            name = next(name for name, pid in self._children.items() if pid == ended[0])
            del self._children[name]
            os.write(1, json.dumps([name, os.waitstatus_to_exitcode(ended[1])]).encode() + b"\n")

    def _be_child(self, order: dict[str, Any]) -> NoReturn:
        status, to_supervisor = 1, os.dup(1)
        try:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            os.close(self._lifeline_end)
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            os.dup2(2, 1)
            setproctitle(f"gridconsensus {order['name']}")
            threading.Thread(target=self._die_with_parent, daemon=True).start()
            module, _, function = order["call"].partition(":")
            getattr(import_module(module), function)(**order["arguments"])
            status = 0
        except InputError as error:
            os.write(to_supervisor, json.dumps([order["name"], str(error)[:_LONGEST_COMPLAINT]]).encode() + b"\n")
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(status)

    def _die_with_parent(self) -> None:
        os.read(self._lifeline, 1)
        os._exit(1)


def main() -> None:
    logging.basicConfig(format="%(message)s")
    forker = Forker()
    try:
        with suppress(BrokenPipeError):
            forker.serve()
    finally:
        forker.end_all()


if __name__ == "__main__":
    main()
