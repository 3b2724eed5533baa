"""Two devices with no access to each other's memory, and a count of the traffic with them."""

import contextlib
import threading
from collections import Counter

DEVICES = 2
MEMORY = 16 * 2**30

_tallies = []


class _Thread(threading.local):
    """As in CUDA, each thread has a current device, and starts on the first."""

    def __init__(self):
        self.entered = [0]


_thread = _Thread()


def current():
    return _thread.entered[-1]


class Device:
    mem_info = MEMORY, MEMORY
    __hash__ = None

    def __init__(self, device=None):
        self.id = current() if device is None else int(device)

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        _thread.entered.append(self.id)
        return self

    def __exit__(self, *exception):
        _thread.entered.pop()

    def synchronize(self):
        note("waits")


def note(event, entries=0):
    for tally in _tallies:
        tally[event] += 1
        tally[f"longest of {event}"] = max(tally[f"longest of {event}"], entries)


@contextlib.contextmanager
def counting():
    """Counts "waits", "uploads", "launches", "products", "transposed products" and "strided copies".

    "longest of waits" and "longest of uploads" are the most entries that one transfer moved.
    """
    _tallies.append(Counter())
    try:
        yield _tallies[-1]
    finally:
        _tallies.pop()
