"""Markdown tables, and the marked sections of the docs that they go into."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from aaa_array import kernel_info

DOCS = Path(__file__).parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def geometric_mean(ratios: Sequence[float]) -> str:
    return f"{np.exp(np.mean(np.log(ratios))):.2f}" if ratios else ""


def spread(ratios: Any) -> str:
    """The median, and the range."""
    return f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    threads = os.environ.get("OMP_NUM_THREADS")
    limit = f", OMP_NUM_THREADS={threads}" if threads else ""
    return (
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores{limit}; "
        f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}; "
        f"{kernel_info()['instructions'] or 'no'} kernels"
    )


def code_blocks(page: Path) -> list[str]:
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def publish(page: str, section: str, text: str) -> None:
    """Print the text, and put it between `<!-- section -->` and `<!-- end -->` on a page of the docs."""
    print(text, flush=True)
    path, opening = DOCS / page, f"<!-- {section} -->"
    before, rest = path.read_text().split(opening)
    path.write_text(f"{before}{opening}\n{text}\n{rest[rest.index('<!-- end -->') :]}")
