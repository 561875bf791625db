"""Fits the weights of canopy/ownership.py to planted canopies, and leaves each site out in turn.

python ci/benchmarks/ownership.py [--leave-out]
"""

import sys

import numpy as np
from planted import CUTS, Hill, canopies, plane, plant
from scipy.optimize import minimize

import canopyslope as cs
from canopyslope.methods.cells.rays import facing, rays
from canopyslope.methods.correction import claims as ownership
from canopyslope.methods.correction.claims import EVIDENCE, WORK_ROWS, gather_evidence
from canopyslope.methods.crowns.growth import grow_crowns
from canopyslope.methods.surface import Surface
from canopyslope.methods.treetops.detectors import choose_detector
from canopyslope.methods.treetops.pairing import pair_tops
from canopyslope.settings import Settings

CELLS = 12_000  # of each hill
MEAN_PENALTY = 0.01  # an error of 1 % in a site's mean height weighs as this share of the error left


class Sample:
    """Every claim to some cells of a hill."""

    def __init__(self, hill, level_mean, window_radius="auto"):
        dtm, dsm, truth = (np.pad(z, 4, constant_values=np.nan) for z in hill[:3])
        spacing = hill.cell, hill.cell
        plain, around = Surface.level(dsm - dtm, spacing), rays(ownership.CROWN_REACH, spacing)
        surface = plain.on(dtm, dsm, spacing)
        detector = choose_detector(Settings(window_radius=window_radius), spacing)
        apexes = pair_tops(surface, detector.tops(surface), detector.tops(plain), detector).apexes
        traits = ownership.traits(surface, apexes, grow_crowns(surface, apexes, spacing), spacing)
        error = (surface.chm - truth).ravel()
        drawn = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(error)))[:CELLS]
        place = np.full(error.size, -1)
        place[drawn] = np.arange(len(drawn))

        layers = ownership.evidence_layers(surface)
        uphill = facing(surface.smooth, spacing)
        size = len(around.rows)
        work, found = (np.empty((rows, size), "f4") for rows in (WORK_ROWS, len(EVIDENCE)))
        cells = np.empty(size, "u4")
        kinds, parts = [EVIDENCE.index(kind) for kind, _ in ownership.WEIGHTS], []
        factors = np.transpose([traits[trait] for _, trait in ownership.WEIGHTS])
        for apex, radius, factor in zip(apexes, ownership.usual_radii(surface, apexes), factors, strict=True):
            count = gather_evidence(layers, uphill, apex, radius, around, work, cells, found)
            kept = np.flatnonzero((place[cells[:count]] >= 0) & np.isfinite(found[:, :count]).all(axis=0))
            terms = np.c_[found.T[kept][:, kinds] * factor, -np.log(surface.chm.take(cells[kept]))]
            parts.append((terms.astype("f4"), place[cells[kept]], dtm.take(apex) - dtm.take(cells[kept])))
        self.terms, self.cells, self.lifts = map(np.concatenate, zip(*parts, strict=True))
        self.error, self.level_mean = error[drawn], level_mean
        # Lifted crowns hide one another, so the true heights' mean is not quite that of level ground.
        self.offset = np.nanmean(truth) - level_mean

    def score(self, weights):
        """The share of the error that is left, the error of the mean in per cent, and their gradients."""
        claims = np.exp(np.clip(self.terms @ weights.astype("f4"), -60, 60), dtype=float)
        count = len(self.error)
        total = 1 + np.bincount(self.cells, claims, count)
        lift = np.bincount(self.cells, claims * self.lifts, count) / total
        miss, scale = lift - self.error, abs(self.error).sum()
        soft, pull = np.sqrt(miss**2 + 1e-3), claims * (self.lifts - lift[self.cells]) / total[self.cells]
        pull[abs(pull) < 1e-12] = 0  # or single precision would crawl through subnormal numbers
        gradients = np.array(
            [pull * (miss / soft)[self.cells] / scale, pull * -100 / count / self.level_mean], "f4"
        )
        return (
            soft.sum() / scale,
            100 * (self.offset - miss.mean()) / self.level_mean,
            *(gradients @ self.terms),
        )


def fit(sites):
    spread = np.vstack([sample.terms[::50] for samples in sites for sample in samples]).std(axis=0) + 0.05

    def loss(scaled):
        value, gradient = 0.0, 0.0
        for samples in sites:
            scores = zip(*(sample.score(scaled / spread) for sample in samples), strict=True)
            left, mean, by_left, by_mean = (np.mean(score, axis=0) for score in scores)
            value = value + left + MEAN_PENALTY * mean**2
            gradient = gradient + by_left + 2 * MEAN_PENALTY * mean * by_mean
        return value, gradient / spread

    start = np.array([*ownership.WEIGHTS.values(), ownership.OWN_GROUND])
    return minimize(loss, start * spread, jac=True, method="L-BFGS-B", options={"maxfun": 150}).x / spread


def show(name, samples, weights):
    scores = [sample.score(weights)[:2] for sample in samples]
    print(f"  {name:<12}" + "".join(f"{left:8.3f} {mean:+5.1f} %" for left, mean in scores), flush=True)


if __name__ == "__main__":
    sites = {
        name: [
            Sample(
                plant(canopy, plane(canopy, 35), cut), np.nanmean(plant(canopy, plane(canopy, 0), cut).truth)
            )
            for cut in CUTS
        ]
        for name, canopy in canopies().items()
    }
    stands = [
        cs.synthetic.forest(160, slope=42, shapes=s)
        for s in (["sphere"], ["cone"], ["sphere", "flattened", "cone"])
    ]
    sites["synthetic"] = [
        Sample(
            Hill(s.dtm.values, s.dsm.values, s.true_height.values, 0.5), float(s.true_height.mean()), window
        )
        for s in stands
        for window in (3, "auto")
    ]
    weights = fit(sites.values())
    print(dict(zip([*ownership.WEIGHTS, "own ground"], weights.round(1).tolist(), strict=True)))
    print(f"Error left, and error of the mean, at 35° with the cuts {', '.join(CUTS)}")
    for name, samples in sites.items():
        show(name, samples, weights)
    if "--leave-out" in sys.argv:
        print("The same, by weights that were fitted without the site")
        for name in list(sites)[:-1]:
            show(name, sites[name], fit([others for other, others in sites.items() if other[:2] != name[:2]]))
