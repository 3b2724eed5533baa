"""The problems of the benchmarks."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse


def read_libsvm(path: Path) -> tuple[Any, Any]:
    """Features and labels from lines of the form `label index:value ...`."""
    labels, entries = [], []
    for line in Path(path).read_text(encoding="utf-8-sig").splitlines():
        if fields := line.partition("#")[0].split():
            entries += [(len(labels), *map(float, field.split(":"))) for field in fields[1:]]
            labels.append(float(fields[0]))
    rows, columns, values = np.array(entries).T
    return scipy.sparse.csr_array((values, (rows.astype(int), columns.astype(int) - 1))), np.array(labels)
