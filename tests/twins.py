"""Slow, obvious readings of the methods, on whole arrays, that share no code with the package."""

import math

import numpy as np
from scipy import ndimage


def disk(radius, spacing, *, with_neighbours=False):
    if with_neighbours:
        radius = max(radius, math.hypot(*spacing))
    high, wide = (int(radius / size) + 1 for size in spacing)
    offsets = [(r, c) for r in range(-high, high + 1) for c in range(-wide, wide + 1)]
    return [(r, c) for r, c in offsets if math.hypot(r * spacing[0], c * spacing[1]) <= radius + 1e-9]


NEIGHBOURS = [(r, c) for r in (-1, 0, 1) for c in (-1, 0, 1) if r or c]


def around(array, cell, offsets):
    """The valid cells at these offsets, as {(row, col): value}."""
    places = ((cell[0] + r, cell[1] + c) for r, c in offsets)
    inside = (p for p in places if 0 <= p[0] < array.shape[0] and 0 <= p[1] < array.shape[1])
    return {place: array[place] for place in inside if not np.isnan(array[place])}


def rank(array, cell):
    """Sorts cells from low to high; of equal cells, the first counts as higher."""
    return array[cell], -cell[0], -cell[1]


def valid_cells(array):
    return [tuple(cell) for cell in np.argwhere(~np.isnan(array)).tolist()]


def slope_and_aspect(dtm, spacing):
    z = np.pad(dtm.astype(float), 1, constant_values=np.nan)
    (a, b, c), (d, e, f), (g, h, i) = [
        [z[r:, k:][: len(dtm), : dtm.shape[1]] for k in range(3)] for r in range(3)
    ]
    east = (c + 2 * f + i - a - 2 * d - g) / (8 * spacing[1]) + 0 * (b + e + h)
    north = (a + 2 * b + c - g - 2 * h - i) / (8 * spacing[0])
    slope = np.degrees(np.arctan(np.hypot(east, north)))
    return slope, np.where(slope > 0, np.degrees(np.arctan2(-east, -north)) % 360, np.nan)


def mean_slope(dtm, radius, spacing):
    slope, offsets = slope_and_aspect(dtm, spacing)[0], disk(radius, spacing)
    mean = np.full(dtm.shape, np.nan)
    for cell in valid_cells(dtm):
        if values := list(around(slope, cell, offsets).values()):
            mean[cell] = sum(values) / len(values)
    return mean


def despike(dsm, dtm):
    spike, clean = np.zeros(dsm.shape, bool), dsm.copy()
    for cell in valid_cells(dsm):
        highest = max(around(dsm, cell, NEIGHBOURS).values(), default=np.inf)
        spike[cell] = dsm[cell] - highest > 20 or dsm[cell] - dtm[cell] > 150
    for cell in map(tuple, np.argwhere(spike)):
        sound = [float(z) for place, z in around(dsm, cell, NEIGHBOURS).items() if not spike[place]]
        clean[cell] = sum(sound) / len(sound) if sound else np.nan
    return spike, clean


def window(rule, height, spacing):
    """`rule` is a radius, or the A and B of A + B·h."""
    if isinstance(rule, tuple):
        return disk(min(rule[0] + rule[1] * float(height), 15), spacing, with_neighbours=True)
    return disk(rule, spacing)


def maxima_and_tops(surface, chm, rule, min_height, spacing):
    maxima, tops = np.full(surface.shape, np.nan), np.zeros(surface.shape, bool)
    for cell in valid_cells(chm if isinstance(rule, tuple) else surface):
        cells = around(surface, cell, window(rule, chm[cell], spacing))
        highest = max(cells, key=lambda place: rank(surface, place))
        maxima[cell], tops[cell] = surface[highest], highest == cell and chm[cell] >= min_height
    return maxima, tops


def layers(dtm, dsm, spacing, rule, min_height, slope_radius, radius, angle):
    spike, dsm = despike(dsm, dtm)
    chm, (slope, aspect) = dsm - dtm, slope_and_aspect(dtm, spacing)
    degrees = mean_slope(dtm, slope_radius, spacing)
    theta = np.radians(degrees)
    dh_cone = np.where(degrees > angle, radius, 0) + 0 * theta * radius
    maps = {"chm": chm, "slope": slope, "aspect": aspect, "mean_slope": degrees, "spike": spike}
    maps["dsm_max"], maps["top_dsm"] = maxima_and_tops(dsm, chm, rule, min_height, spacing)
    maps["chm_max"], maps["top_chm"] = maxima_and_tops(chm, chm, rule, min_height, spacing)
    return maps | {
        "dh_sphere": radius * np.sin(theta),
        "dv_sphere": radius * (1 / np.cos(theta) - 1),
        "dh_cone": dh_cone,
        "dv_cone": dh_cone * (np.tan(theta) - np.tan(np.radians(angle))),
        "edge_error": radius * np.tan(theta),
        "area_factor": 1 / np.cos(theta),
    }


def paired_trees(dsm, dsm_tops, chm_tops, spacing):
    """{apex: CHM top}, for the tops whose steepest ascent stays within 10 m and ends on a DSM top."""

    def distance(a, b):
        return math.hypot((a[0] - b[0]) * spacing[0], (a[1] - b[1]) * spacing[1])

    def climb(cell):
        start = cell
        while distance(start, cell) <= 10 + 1e-9:
            higher = [place for place in around(dsm, cell, NEIGHBOURS) if rank(dsm, place) > rank(dsm, cell)]
            if not higher:
                return cell
            cell = higher[np.argmax([(dsm[place] - dsm[cell]) / distance(place, cell) for place in higher])]
        return None

    pairs = {}
    for top in map(tuple, np.argwhere(chm_tops).tolist()):
        peak = climb(top)
        if (
            peak
            and dsm_tops[peak]
            and (peak not in pairs or distance(top, peak) < distance(pairs[peak], peak))
        ):
            pairs[peak] = top
    return pairs


def morphological_tops(surface, radius, spacing):
    """Open, reconstruct until nothing changes, subtract, and take the highest cell of each patch."""
    offsets = np.array(disk(radius, spacing, with_neighbours=True))
    footprint = np.zeros(2 * offsets.max(axis=0) + 1, bool)
    footprint[tuple((offsets + offsets.max(axis=0)).T)] = True
    eroded = ndimage.minimum_filter(surface, footprint=footprint, mode="constant", cval=np.inf)
    rebuilt = ndimage.maximum_filter(eroded, footprint=footprint, mode="constant", cval=-np.inf)
    while ((grown := np.minimum(ndimage.maximum_filter(rebuilt, 3), surface)) != rebuilt).any():
        rebuilt = grown
    patches, count = ndimage.label(surface > rebuilt, np.ones((3, 3)))
    cells = (map(tuple, np.argwhere(patches == patch).tolist()) for patch in range(1, count + 1))
    return {max(patch, key=lambda cell: rank(surface, cell)) for patch in cells}


def mended(surface, spacing):
    """The surface without pits; that with its hollows closed; and that blurred."""
    filled = surface.astype(float)
    for cell in np.ndindex(surface.shape):
        others = sorted(around(surface, cell, NEIGHBOURS).values())
        if len(others) >= 6:
            filled[cell] = np.mean(others) if np.isnan(surface[cell]) else max(surface[cell], others[2])

    def box_maximum(z):
        box = [2 * int(0.55 / size) + 1 for size in spacing]
        return 0 * z + ndimage.maximum_filter(np.fmax(z, -np.inf), box, mode="constant", cval=-np.inf)

    closed = -box_maximum(-box_maximum(filled))
    smooth = closed = np.where(closed - filled > 2, closed, filled)
    for axis, size in enumerate(spacing):
        if reach := int(0.7 / size):
            weights = np.exp(-0.5 * (size * np.arange(-reach, reach + 1) / 0.28) ** 2)
            total, weight = (
                ndimage.correlate1d(np.nan_to_num(z), weights, axis, mode="constant")
                for z in (smooth, 0 * smooth + 1)
            )
            smooth = total / (weight + 0 * smooth)
    return filled, closed, smooth


def auto_tops(dsm, dtm, spacing, min_height=5):
    """The highest cell around each peak of the mended surface that is no bump on a higher one."""
    chm, smooth = dsm - dtm, mended(dsm, spacing)[2]
    heights = mended(chm, spacing)[1]
    peaks = [
        cell
        for cell in valid_cells(smooth)
        if heights[cell] >= 2
        and all(rank(smooth, other) < rank(smooth, cell) for other in around(smooth, cell, NEIGHBOURS))
    ]

    def is_bump_on(peak, other):
        offset, reach = np.subtract(other, peak), min(4 + 0.1 * heights[peak], 10)
        distance, steps = math.hypot(*offset * spacing), abs(offset).max()
        if distance > reach or rank(smooth, other) <= rank(smooth, peak):
            return False
        valley = (0.3 + 0.015 * heights[peak]) * (1 - distance / reach)
        valley *= 1 if len(around(smooth, peak, NEIGHBOURS)) == 8 else 2
        shares = np.arange(1, steps) / steps
        way = smooth[tuple((peak + np.rint(np.outer(shares, offset)).astype(int)).T)]
        return (smooth[peak] + shares * (smooth[other] - smooth[peak]) - way < valley).all()

    trees = [peak for peak in peaks if not any(is_bump_on(peak, other) for other in peaks)]
    tops = {max(around(chm, peak, [(0, 0), *NEIGHBOURS]), key=lambda cell: dsm[cell]) for peak in trees}
    return {top for top in tops if chm[top] >= min_height}


def envelope(surface, spacing):
    """The maximum in a square metre: a box of whole cells, and then a window that is no whole number wide."""

    def maximum(z, size, axis, origin=0):
        return 0 * z + ndimage.maximum_filter1d(
            np.fmax(z, -np.inf), size, axis, origin=origin, mode="nearest"
        )

    widths = [max(1 / size, 1) for size in spacing]
    for axis, width in enumerate(widths):
        surface = maximum(surface, int((width - 1) // 2) * 2 + 1, axis)
    for axis, width in enumerate(widths):
        two = (maximum(surface, 2, axis) + maximum(surface, 2, axis, -1)) / 2
        shares = np.maximum(1 - abs((width - 1) % 2 - np.arange(3)), 0)
        surface = np.tensordot(shares, [surface, two, maximum(surface, 3, axis)], 1)
    return surface


def crowns(dsm, dtm, apexes, spacing):
    """For each cell, the index of its apex, or −1."""
    chm, (filled, _, smooth) = dsm - dtm, mended(dsm, spacing)
    heights = mended(chm, spacing)[1]
    gradient = np.nan_to_num(np.gradient(np.pad(smooth, 1, constant_values=np.nan), *spacing))[:, 1:-1, 1:-1]
    uphill, stride = gradient / (np.hypot(*gradient) + 0.5), max(round(0.5 / max(spacing)), 1)

    costs = np.full((len(apexes), *dsm.shape), np.inf)
    for tree, apex in enumerate(apexes):
        rises, costs[tree][apex] = {apex: 0.0}, 0
        reached = around(smooth, apex, disk(min(5 + 0.2 * float(chm[apex]), 15), spacing))
        for cell in sorted(reached, key=lambda cell: math.dist(cell, apex))[1:]:
            offset = np.subtract(cell, apex)
            share = max(abs(offset).max() - stride, 0) / abs(offset).max()
            before = tuple((apex + np.rint(share * offset).astype(int)).tolist())
            if heights[cell] >= 2 and before in rises:
                rises[cell] = rises[before] + max(smooth[cell] - smooth[before], 0)
                distance = math.hypot(*offset * spacing)
                cosine = -uphill[:, *cell] @ (offset * spacing) / distance
                costs[tree][cell] = (distance + 2.2 * rises[cell]) * (1 + 1.6 * (1 - cosine))
                costs[tree][cell] *= 2 if smooth[apex] - smooth[cell] >= (1.8 + 0.25 * chm[apex]) / 2 else 1
    claimed = np.where(np.isfinite(costs).any(axis=0), costs.argmin(axis=0), -1)

    numbers, outer = np.full(dsm.shape, -1), envelope(np.where(np.isnan(dsm), filled, dsm), spacing)
    for tree, apex in enumerate(apexes):
        too_deep = outer[apex] - outer + 0.5 * (dtm[apex] - dtm) >= 1.8 + 0.25 * chm[apex]
        pieces = ndimage.label((claimed == tree) & ~too_deep)[0]
        numbers[pieces == pieces[apex]] = tree
    numbers, missing = (
        np.pad(numbers, 1, constant_values=-1),
        np.pad(np.isnan(filled), 1, constant_values=True),
    )
    holes, count = ndimage.label(numbers < 0)
    for hole in (holes == number + 1 for number in range(count)):
        owners = set(numbers[ndimage.binary_dilation(hole) & ~hole])
        if len(owners) == 1 and not missing[hole].any():
            numbers[hole] = owners.pop()
    return numbers[1:-1, 1:-1]
