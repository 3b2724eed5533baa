"""A bar that fills as the residual falls, on a logarithmic scale, from its start to the tolerance."""

import math


class Progress:
    def __init__(self, start: float, target: float) -> None:
        from tqdm import tqdm

        self._start, self._digits = start, math.log(start) - math.log(target)
        self._bar = tqdm(total=100, bar_format="{percentage:3.0f}%|{bar}| {elapsed}{postfix}")

    def show(self, nit: int, norm: float) -> None:
        done = 1.0
        if norm > 0 and self._digits > 0:
            done = min((math.log(self._start) - math.log(norm)) / self._digits, 1.0)
        self._bar.set_postfix_str(f"iteration {nit}, residual {norm:.2e}", refresh=False)
        self._bar.update(max(100 * done - self._bar.n, 0))

    def close(self) -> None:
        self._bar.close()
