"""From the tops of the DSM and of the CHM to trees (Alexander et al. 2018, extended)."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from canopyslope.methods.kernel import Spacing
from canopyslope.methods.surface import Surface
from canopyslope.methods.treetops.walks import NOWHERE
from canopyslope.methods.treetops.window import Detector


class Status(IntEnum):
    paired = 0
    climbed = 1
    dsm_only = 2
    unresolved = 3


class Treetops(NamedTuple):
    """The trees of a patch, in the order of their cells."""

    #: The apex; for an unresolved tree, its CHM top.
    cells: np.ndarray
    chm_tops: np.ndarray
    status: np.ndarray
    #: The CHM tops that reached a tree which has a closer one.
    duplicates: np.ndarray

    @classmethod
    def paired(cls, apexes: np.ndarray, chm_tops: np.ndarray) -> "Treetops":
        return cls(apexes, chm_tops, np.full(len(apexes), Status.paired, np.int8), duplicates=apexes[:0])

    @property
    def has_apex(self) -> np.ndarray:
        return self.status != Status.unresolved

    @property
    def apexes(self) -> np.ndarray:
        return self.cells[self.has_apex]

    def without(self, apexes: np.ndarray) -> "Treetops":
        """Their CHM tops remain, as duplicates."""
        gone = np.isin(self.cells, apexes) & self.has_apex
        spare = np.union1d(self.duplicates, self.chm_tops[gone & (self.status != Status.dsm_only)])
        return Treetops(self.cells[~gone], self.chm_tops[~gone], self.status[~gone], spare)


def distance(cells: np.ndarray, others: np.ndarray, columns: int, spacing: Spacing) -> np.ndarray:
    rows, cols = cells // columns - others // columns, cells % columns - others % columns
    return np.sqrt((rows * spacing[0]) ** 2 + (cols * spacing[1]) ** 2)


def pair_tops(surface: Surface, dsm_tops: np.ndarray, chm_tops: np.ndarray, detector: Detector) -> Treetops:
    """Climb the DSM from each CHM top, and give each peak that is an apex the closest top that reached it."""
    dsm, chm = surface.cells, surface.chm
    is_dsm_top = np.zeros(dsm.size, bool)
    is_dsm_top[dsm_tops] = True
    peaks = detector.climb(surface, chm_tops, is_dsm_top)
    heights = np.where(peaks == NOWHERE, np.nan, chm.take(peaks))
    paired, too_tall = is_dsm_top[peaks] & (peaks != NOWHERE), chm.take(chm_tops) >= heights
    paired &= too_tall | detector.pairs_lower_tops
    climbed = ~paired & too_tall & (heights >= detector.min_height)
    if climbed.any():
        climbed[climbed] = detector.summits(dsm, peaks[climbed], chm) == peaks[climbed]

    claims = np.flatnonzero(paired | climbed)
    lengths = distance(chm_tops[claims], peaks[claims], dsm.shape[1], detector.spacing)
    claims = claims[np.argsort(lengths, kind="stable")]
    apexes, closest = np.unique(peaks[claims], return_index=True)
    kept = claims[closest]
    unreached = np.setdiff1d(dsm_tops, apexes, assume_unique=True)
    # A window too narrow for the eight neighbours lets a top that climbs nowhere be a DSM top itself.
    lost = ~np.isin(peaks, apexes, kind="table") & ~np.isin(chm_tops, unreached, kind="table")
    spare = ~lost
    spare[kept] = False

    cells = np.concatenate([apexes, unreached, chm_tops[lost]])
    tops = np.concatenate([chm_tops[kept], np.full(len(unreached), NOWHERE), chm_tops[lost]])
    status = np.concatenate(
        [
            np.where(paired[kept], Status.paired, Status.climbed),
            np.full(len(unreached), Status.dsm_only),
            np.full(lost.sum(), Status.unresolved),
        ]
    )
    order = np.argsort(cells)
    return Treetops(cells[order], tops[order], status[order].astype(np.int8), chm_tops[spare])
