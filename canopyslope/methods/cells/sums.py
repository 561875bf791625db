"""Sums in fixed point, which come out the same however the cells are split into chunks."""

import numpy as np

from canopyslope.methods.kernel import kernel

PER_UNIT = 16384  # steps to a metre or a degree
_LARGEST = 131_000.0  # so that a cell's steps fit an int32, which the processor converts eight at a time


@kernel
def block_sums(values: np.ndarray, row_edges: np.ndarray, col_edges: np.ndarray) -> np.ndarray:
    """The sum in steps, and the count, of the valid cells in each block between the edges."""
    sums = np.zeros((2, len(row_edges) - 1, len(col_edges) - 1), np.int64)
    steps, largest = np.float32(PER_UNIT), np.float32(_LARGEST)
    for i in range(len(row_edges) - 1):
        for row in range(row_edges[i], row_edges[i + 1]):
            for j in range(len(col_edges) - 1):
                cells = values[row, col_edges[j] : col_edges[j + 1]]
                total, count = np.int64(0), 0
                for col in range(len(cells)):
                    valid = abs(cells[col]) < largest
                    total += np.int32(np.rint(cells[col] * steps if valid else np.float32(0)))
                    count += valid
                sums[0, i, j] += total
                sums[1, i, j] += count
    return sums
