"""The lines of `verbose=True`: the iterations, each change of method or M, and the ending."""

import time
from collections.abc import Callable
from functools import partial

from .._problem.system import Counts
from .result import Result

Note = Callable[[str], None]


def unheard(text: str) -> None:
    """The `Note` of a run that prints nothing."""


def _is_shown(nit: int) -> bool:
    """Every iteration up to 20, every tenth up to 200, every hundredth up to 2,000, and so on."""
    return nit % 10 ** (len(str(nit // 2)) - 1) == 0


class Log:
    """A line that thinning leaves out is held back, and shown if it proves the last of a method or an M."""

    def __init__(self, counts: Counts, start: float, is_linear: bool, has_bar: bool) -> None:
        self._counts, self._is_linear, self._began = counts, is_linear, time.perf_counter()
        self._held = ""
        self._write: Note = partial(print, flush=True)
        if has_bar:
            from tqdm import tqdm

            self._write = tqdm.write
        self._write(f"iteration   residual  {'products' if is_linear else 'evaluations':>11}  seconds")
        self.show(0, [start], 0)

    def show(self, last: int, norms: list[float], products: int) -> None:
        """The iterations up to the number `last`. Each took that many products, if there are several."""
        work = self._counts.nfev + self._counts.njvp * self._is_linear
        seconds = time.perf_counter() - self._began
        for nit, norm in enumerate(norms, last - len(norms) + 1):
            self._held = f"{nit:9}  {norm:9.3e}  {work - (last - nit) * products:11}  {seconds:7.2f}"
            if _is_shown(nit):
                self._release()

    def note(self, text: str) -> None:
        self._release()
        self._write(text)

    def end(self, result: Result) -> None:
        self.note(f"{result.status.name} at residual {result.residual_norm:.3e}. {result.message}")

    def _release(self) -> None:
        if self._held:
            self._write(self._held)
        self._held = ""
