"""Which column of a field table holds what, from the names that people give them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from canopyslope.errors import InputError
from canopyslope.io.tables.spreadsheet import METRES
from canopyslope.settings import check_choice

#: Each role's groups of names, the surest first. Case, accents, punctuation and units are ignored.
Names = Mapping[str, Sequence[str]]

LONGITUDE = "lon long lng longitude longitud"
_POSITION = {
    "x": [
        "easting eastings east rechtswert utme utmeasting",
        "x xcoord xcoordinate coordx xpos posx xutm utmx",
        LONGITUDE,
        "*x *easting *longitude *lon",
        "*east *e",
    ],
    "y": [
        "northing northings north hochwert utmn utmnorthing",
        "y ycoord ycoordinate coordy ypos posy yutm utmy",
        "lat latitude latitud",
        "*y *northing *latitude *lat",
        "*north *n",
    ],
    "wkt": ["wkt wktgeom geomwkt geometrywkt geometry geom thegeom shape"],
}
_PLOT = "plot plotid plotno plotnr plotnumber plotname plotcode idplot placette parcela"
_STAND = "stand standid compartment compartmentid cpt site siteid parcelle bestand"
TREE_NAMES: Names = _POSITION | {
    "height": [
        "height treeheight totalheight heighttotal htot totht topheight hauteur hauteurtotale alturatotal "
        "hohe hoehe baumhohe altura",
        "ht hgt",
        "h",
    ],
    "dbh": ["dbh bhd dap dhp dbhob diameteratbreastheight stemdiameter", "diameter diametre diam dia", "d"],
    "crown_width": ["crownwidth crowndiameter crowndiam crownspread", "cw cd"],
    "crown_radius": ["crownradius"],
    "species": [
        "species treespecies speciesname espece essence especie baumart art scientificname taxon taxonid",
        "speciescode spp sp spcd",
        "s",
    ],
    "wood_density": ["wooddensity wd wsg density rho"],
    "plot": [_PLOT, _STAND],
    "id": ["treeid treeno treenr treenumber tree tag", "id", "number no nr n"],
}
PLOT_NAMES: Names = _POSITION | {
    "radius": ["radius plotradius rayon radio", "r"],
    "side": ["side sidelength plotside"],
    "area": ["area plotarea areaha plotareaha sizeha plotsizeha surface surfaceha flache flacheha"],
    "cluster": ["cluster clusterid"],
    "target": [],
    "plot": [_PLOT, "name", "id", _STAND],
}
LABELS = {"species", "plot", "id", "cluster", "wkt"}
#: A table may have several columns that would do for these, and the first is as good as any.
ANY_WILL_DO = {"id", "species", "wkt"}


def parse_columns(
    option: str, given: str | Iterable[str] | Mapping[str, str] | None, names: Names
) -> dict[str, str]:
    """The user's own choice of columns, from a mapping or from text such as `x=E,height=Ht (m)`."""
    if isinstance(given, Mapping):
        chosen = dict(given)
    else:
        texts = [given] if isinstance(given, str) else list(given or [])
        pairs = [pair.partition("=") for text in texts for pair in re.split(r",(?=\s*[\w-]+\s*=)", text)]
        if not all(role.strip() and column.strip() for role, _, column in pairs):
            raise InputError(
                f"{option} cannot be '{','.join(texts)}'. Give ROLE=COLUMN pairs, as in x=East,y=North."
            )
        chosen = {role.strip().lower().replace("-", "_"): column.strip() for role, _, column in pairs}
    for role in chosen:
        check_choice(f"{option} role", role, list(names))
    return chosen


def find_columns(header: Sequence[Any], names: Names, chosen: Mapping[str, str]) -> dict[str, list[int]]:
    """The columns that fit each role best. More than one for a role means that the header is ambiguous."""
    found = {role: _named(header, column) for role, column in chosen.items()}
    words = [split_unit(cell)[0] for cell in header]

    def fitting(group: str) -> list[int]:
        taken = {index for indices in found.values() for index in indices}
        return [index for index, its in enumerate(words) if index not in taken and _fits(its, group.split())]

    # x and y go by pairs, so that a lone E, such as a tree's condition, is never taken for an easting.
    if names.keys() >= {"x", "y"} and not chosen.keys() & {"x", "y"}:
        for east, north in zip(names["x"], names["y"], strict=True):
            if (x := fitting(east)) and (y := fitting(north)) and x != y:
                found |= {"x": x, "y": y}
                break
    for role, groups in names.items():
        if role not in found and (role not in ("x", "y") or chosen.keys() & {"x", "y"}):
            found[role] = next(filter(None, map(fitting, groups)), [])
    return {role: indices for role, indices in found.items() if indices}


def split_unit(name: Any) -> tuple[list[str], float | None]:
    """The plain words of a column's name, and the length in metres of the unit that it names."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    text = "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
    remarks = re.findall(r"[^\W_]+", " ".join(re.findall(r"[(\[](.*?)[)\]]", text)))
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"[(\[].*?[)\]]", " ", text))
    unit = next((METRES[word] for word in reversed(remarks) if word in METRES), None)
    if len(words) > 1 and words[-1] in METRES:
        unit = METRES[words.pop()]
        words = words[:-1] if words[-1] == "in" else words  # "height in m"
    return words, unit


def _fits(words: list[str], names: list[str]) -> bool:
    """A name with a star may stand among other words, as in POINT_X. Numbers, as in h2019, do not count."""
    return "".join(word for word in words if not word.isdigit()) in names or any(
        f"*{word}" in names for word in words
    )


def _named(header: Sequence[Any], column: str) -> list[int]:
    exact = [index for index, cell in enumerate(header) if str(cell) == column]
    return exact or [
        index for index, cell in enumerate(header) if split_unit(cell)[0] == split_unit(column)[0] != []
    ]
