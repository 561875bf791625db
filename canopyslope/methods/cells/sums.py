"""Sums and histograms in whole steps, which come out the same however the cells are split into chunks."""

import numpy as np

from canopyslope.methods.kernel import kernel

PER_UNIT = 16384  # steps to a metre or a degree
_LARGEST = 131_000.0  # so that a cell's steps fit an int32, which the processor converts eight at a time
_FINE = 2.0**20  # steps to a unit in `span_sums`; a float64 adds them exactly up to 8.6e9 units
BINS_PER_METRE, LOWEST, BINS = 20, -200, 16_000  # 5 cm each, from −200 to 600 m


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


def in_steps(values: np.ndarray) -> np.ndarray:
    """Rounded as `span_sums` rounds its cells."""
    return np.rint(values.astype(np.float64) * _FINE) / _FINE


@kernel
def span_sums(
    values: np.ndarray, spans: np.ndarray, count: int, floor: float, levels: np.ndarray
) -> np.ndarray:
    """For each of `count` zones: its valid cells, their sum and that of their squares, and those above each level.

    Values under `floor` count as that.
    """
    sums = np.zeros((count, 3 + len(levels)))
    for i in range(len(spans)):
        zone, cells = spans[i, 0], values[spans[i, 1], spans[i, 2] : spans[i, 3]]
        valid, total, squares = 0, 0.0, 0.0
        for col in range(len(cells)):
            known = abs(cells[col]) < np.inf
            value = max(np.float64(cells[col]), floor) if known else 0.0
            valid += known
            total += np.rint(value * _FINE)
            squares += np.rint(value * value * _FINE)
        sums[zone, 0] += valid
        sums[zone, 1] += total / _FINE
        sums[zone, 2] += squares / _FINE
        for k in range(len(levels)):
            above = 0
            for col in range(len(cells)):
                above += cells[col] > levels[k]
            sums[zone, 3 + k] += above
    return sums


@kernel
def histograms(
    heights: np.ndarray, spans: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells of each zone in each of the BINS, as the data, indices and row starts of a sparse matrix.

    The spans are in the order of their zones.
    """
    room = min((spans[:, 3] - spans[:, 2]).sum(), count * BINS) + 1
    counts, bins, starts = np.empty(room, np.int32), np.empty(room, np.int32), np.zeros(count + 1, np.int32)
    in_bin, i, kept = np.zeros(BINS, np.int32), 0, 0
    for zone in range(count):
        low, high = BINS, -1
        while i < len(spans) and spans[i, 0] == zone:
            for col in range(spans[i, 2], spans[i, 3]):
                height = heights[spans[i, 1], col]
                if abs(height) < np.inf:
                    at = int(min(max((np.float64(height) - LOWEST) * BINS_PER_METRE + 0.5, 0.0), BINS - 1.0))
                    in_bin[at] += 1
                    low, high = min(low, at), max(high, at)
            i += 1
        for at in range(low, high + 1):  # without a branch, which the processor could not predict
            counts[kept], bins[kept] = in_bin[at], at
            kept += in_bin[at] > 0
            in_bin[at] = 0
        starts[zone + 1] = kept
    return counts[:kept], bins[:kept], starts


def percentiles(counts: np.ndarray, bins: np.ndarray, starts: np.ndarray, percents: np.ndarray) -> np.ndarray:
    """Zone × percent, in metres, from `histograms`. They are NumPy's linear percentiles to within half a bin."""
    running = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
    before, cells = running[starts[:-1], None], np.diff(running[starts])[:, None]
    rank = (cells - 1) * (percents / 100)
    heights = np.append(bins, 0)  # an empty zone may point past the end
    low, high = (
        heights[np.searchsorted(running, before + way(rank).astype(np.int64), "right") - 1]
        for way in (np.floor, np.ceil)
    )
    return np.where(cells > 0, (low + (high - low) * (rank % 1)) / BINS_PER_METRE + LOWEST, np.nan)
