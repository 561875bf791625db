"""The user's stands on the page: what `stands` saves for it, and the table that is made of that."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from canopyslope.io.storage.folder import plain_json
from canopyslope.report.wording import (
    Basis,
    Summary,
    amount,
    bias_interval,
    capital,
    counted,
    hectares,
    number,
)

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd

_MOST_ROWS, _MOST_CORNERS = 2000, 120_000  # what a page under 10 MB has room for
_SUMMED = ("surveyed_ha", "trees", "agb_mg", "total")
_SHOWN = (*_SUMMED, "top_height", "agb_mg_ha", "estimator")
_BIAS = ("plain_bias_percent", "plain_bias_ci_low", "plain_bias_ci_high")
_INTERVALS = ("estimate", "ci_low", "ci_high", "total_ci_low", "total_ci_high")


class Row(NamedTuple):
    name: str
    #: Each figure with its interval, which may be empty.
    cells: list[tuple[str, str]]


class Stands:
    """The table and the outlines of a saved view: calibrated if a `basis` is given, and else not."""

    def __init__(self, view: Summary, basis: Basis | None, survey: Summary) -> None:
        """`survey` has the headline's figures, under the names of a stand's."""
        self.view = view = view if "sums" in view else _from_format_2(view)
        self.basis, self._survey, names = basis, survey, [str(row["name"]) for row in view["table"]]
        self.rows = [self._row(name, row) for name, row in zip(names, view["table"], strict=True)]
        # Long names find no room on a crowded map, so their rows are numbered.
        sign = "#" * any(name.isdigit() for name in names)
        numbered = len(names) > 10 and max(map(len, names)) > 5
        self.numbers = [f"{sign}{n + 1}" if numbered else "" for n in range(len(names))]
        self.outlines = [outline | self._label(outline) for outline in view["outlines"]]
        self.drawn = {outline["row"] for outline in self.outlines}

    @property
    def header(self) -> list[str]:
        own = ["Trees (count)", "Biomass (t)", "Biomass (t/ha)", "Error from slope, removed (%)"]
        if self.basis:
            own = [f"{capital(quantity.name)} ({quantity.unit})" for quantity in self.basis.quantities]
        return ["Stand", "Surveyed (ha)", "Top height (m)", *own]

    @property
    def totals(self) -> list[Row]:
        """The sum of the stands, what else the survey holds, and the survey."""
        view, survey = self.view, self._survey
        sums = view["sums"]
        rest = {
            name: survey[name] - value for name, value in sums.items() if value is not None and name in survey
        }
        parts = {
            "outside the stands": view["overlap"] or abs(rest["surveyed_ha"]) > 1e-6 * survey["surveyed_ha"],
            "less what they count twice": view["overlap"],
            "the adjustment of stands to their own plots": self.basis and view["assisted"],
        }
        rows = [
            self._row(f"Sum of {counted(view.get('summed') or view['count'], 'stand')}", _with_means(sums))
        ]
        if name := ", ".join(name for name, applies in parts.items() if applies):
            is_ground = name == "outside the stands"
            rows += [self._row(capital(name), _with_means(rest) if is_ground else rest)]
        return [*rows, self._row("The whole survey", _with_means(survey) | survey)]

    def _row(self, name: str, row: Summary) -> Row:
        cells = [
            (hectares(row["surveyed_ha"]), ""),
            (number(row["top_height"], ".1f") if "top_height" in row else "", ""),
        ]
        if self.basis:
            return Row(name, cells + [quantity.of(row) for quantity in self.basis.quantities])
        cells += [(number(row.get("trees"), ",.0f"), "")]
        cells += [(amount(row.get(column)), "") for column in ("agb_mg", "agb_mg_ha")]
        return Row(name, [*cells, (number(row.get("plain_bias_percent"), "+.1f"), bias_interval(row))])

    def _label(self, outline: Summary) -> Summary:
        """Its number, and what the map tells under the pointer."""
        if outline["row"] >= len(self.rows):
            return {"number": "", "text": outline["name"]}
        row, text = self.view["table"][outline["row"]], outline["name"]
        if self.basis and row.get("estimate") is not None:
            text += f": {amount(row['estimate'])} {self.basis.per_hectare}"
        elif "total" not in self._survey and row["agb_mg_ha"] is not None:
            text += f": {amount(row['agb_mg_ha'])} t/ha, uncalibrated"
        return {"number": self.numbers[outline["row"]], "text": text}


def _with_means(sums: Summary) -> Summary:
    def mean(name: str) -> float | None:
        return (
            sums[name] / sums["surveyed_ha"]
            if sums.get(name) is not None and sums["surveyed_ha"] > 0
            else None
        )

    return sums | {"estimate": mean("total"), "agb_mg_ha": mean("agb_mg")}


def _from_format_2(view: Summary) -> Summary:
    """Its view has 30 rows at most, and outlines that do not say whose they are."""
    import shapely

    rows, outlines = view["table"], []
    places = {row["name"]: n for n, row in enumerate(rows)}
    shapes = []
    for outline in (outline for outline in view["outlines"] if outline["rings"]):
        name = re.sub(r": [\d,]+ t/ha, uncalibrated$", "", outline["text"])
        rings = shapely.MultiLineString([np.reshape(ring, (-1, 2)) for ring in outline["rings"]])
        shapes.append(shapely.make_valid(shapely.build_area(rings)))
        at = shapely.get_coordinates((rings if shapes[-1].is_empty else shapes[-1]).point_on_surface())[
            0
        ].tolist()
        outlines.append(
            {"row": places.get(name, len(rows)), "name": name, "at": at, "rings": outline["rings"]}
        )
    return view | {
        "summed": len(rows),
        "sums": {
            name: sum(row.get(name) or 0 for row in rows)
            for name in _SUMMED
            if any(row.get(name) is not None for row in rows)
        },
        "assisted": sum(row.get("estimator") == "assisted" for row in rows),
        "overlap": _overlap(np.array(shapes)),
        "outlines": outlines,
    }


def stands_view(table: gpd.GeoDataFrame, names: pd.Series, metres_per_unit: float) -> dict[str, Any]:
    """The first rows of the table of stands, the sums of all, and their outlines, ready for JSON."""
    shown = table[[name for name in (*_SHOWN, *_BIAS, *_INTERVALS) if name in table]].assign(
        name=names.to_numpy()
    )
    shapes = table.geometry.to_numpy()
    return {
        "count": len(table),
        "table": plain_json(shown[:_MOST_ROWS].to_dict("records")),
        "sums": plain_json({name: shown[name].sum(min_count=1) for name in _SUMMED if name in shown}),
        "assisted": int((shown["estimator"] == "assisted").sum()) if "estimator" in shown else 0,
        "overlap": _overlap(shapes),
        "outlines": _outlines(shapes, shown, metres_per_unit),
    }


def _overlap(shapes: np.ndarray) -> bool:
    """By more than the slivers of digitising."""
    import shapely

    first, second = shapely.STRtree(shapes).query(shapes, "intersects")
    shared = shapely.area(shapely.intersection(shapes[first[first < second]], shapes[second[first < second]]))
    return bool(shared.sum() > 0.001 * shapely.area(shapes).sum())


def _outlines(shapes: np.ndarray, table: pd.DataFrame, metres_per_unit: float) -> list[dict[str, Any]]:
    """Made coarser, and then fewer, until the page can hold them. `at` is a point inside, for the name."""
    import shapely

    for metres in 0.5, 2, 8, 32:
        shapes = shapely.simplify(shapes, metres / metres_per_unit)
        if shapely.get_num_coordinates(shapes).sum() <= _MOST_CORNERS:
            break
    largest = np.argsort(-table["surveyed_ha"].to_numpy(), kind="stable")
    largest = largest[shapely.area(shapes[largest]) > 0]
    # A name and its point take the room of about six corners.
    drawn = largest[np.cumsum(shapely.get_num_coordinates(shapes[largest]) + 6) <= 1.5 * _MOST_CORNERS]
    names = table["name"].tolist()

    def flat(shape: Any) -> list[float]:
        return shapely.get_coordinates(shape).round(1).ravel().tolist()

    return [
        {
            "row": n,
            "name": names[n],
            "at": flat(shapes[n].point_on_surface()),
            "rings": [flat(ring) for ring in shapely.get_rings(shapely.get_parts(shapes[n]))],
        }
        for n in sorted(drawn.tolist())
    ]
