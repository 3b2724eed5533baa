"""Many equations in one unknown: implied volatilities and rates of return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr


class Scalars(NamedTuple):
    """`fun(x, *args)` works entry by entry, as `scipy.optimize.elementwise.find_root` needs."""

    fun: Callable[..., Any]
    args: tuple[np.ndarray, ...]
    x0: np.ndarray
    bounds: tuple[float, float]
    answer: np.ndarray


def _call_price(volatility: Any, strike: Any, years: Any) -> Any:
    """Black and Scholes's, at a spot price of 100 and a rate of 3%."""
    spread, discounted = volatility * np.sqrt(years), strike * np.exp(-0.03 * years)
    d = np.log(100 / discounted) / spread + spread / 2
    return 100 * ndtr(d) - discounted * ndtr(d - spread)


def volatilities(count: int, seed: int = 0) -> Scalars:
    """Strikes from half to twice the spot price, and a week to three years. Some prices are below 1e-100."""
    rng = np.random.default_rng(seed)
    strike, years = 100 * 2 ** rng.uniform(-1, 1, count), np.exp(rng.uniform(np.log(0.02), np.log(3), count))
    answer = rng.uniform(0.05, 1.2, count)

    def fun(volatility: Any, strike: Any, years: Any, price: Any) -> Any:
        return _call_price(volatility, strike, years) - price

    return Scalars(
        fun, (strike, years, _call_price(answer, strike, years)), np.full(count, 0.2), (1e-3, 5), answer
    )


def _present_value(rate: Any, *flows: Any) -> Any:
    discount, total = 1 / (1 + rate), 0.0
    for flow in reversed(flows):
        total = total * discount + flow
    return total


def rates(count: int, seed: int = 0) -> Scalars:
    """An outlay and ten returns, at rates from -60% to 150%."""
    rng = np.random.default_rng(seed)
    returns, answer = rng.uniform(0, 300, (10, count)), rng.uniform(-0.6, 1.5, count)
    flows = (-_present_value(answer, 0.0, *returns), *returns)
    return Scalars(_present_value, flows, np.full(count, 0.1), (-0.99, 10), answer)
