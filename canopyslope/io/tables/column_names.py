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
_PLOT = "plot plotid plotno plotnr plotnumber plotname plotcode idplot placette parcela probeflache"
_STAND = "stand standid compartment compartmentid cpt site siteid parcelle bestand"
TREE_NAMES: Names = _POSITION | {
    "height": [
        "height treeheight totalheight heighttotal htot totht topheight hauteur hauteurtotale alturatotal "
        "hohe hoehe baumhohe altura",
        "ht hgt",
        "h",
    ],
    "dbh": [
        "dbh bhd dap dhp dbhob diameteratbreastheight stemdiameter brusthohendurchmesser diametronormal",
        "diameter diametre diametro durchmesser diam dia",
        "d",
    ],
    "crown_width": ["crownwidth crowndiameter crowndiam crownspread", "cw cd"],
    "crown_radius": ["crownradius"],
    "species": [
        "species treespecies speciesname espece essence especie baumart art scientificname taxon taxonid",
        "speciescode spp sp spcd",
        "s",
    ],
    "wood_density": [
        "wooddensity wd meanwd wsg woodspecificgravity specificgravity basicdensity holzdichte densitedubois "
        "infradensite densidaddelamadera densidadmadera densidadedamadeira",
        "density rho",
    ],
    "plot": [_PLOT, _STAND],
    "cluster": ["cluster clusterid"],
    "id": ["treeid treeno treenr treenumber tree tag", "id", "number no nr n"],
}
GIRTH = (
    "girth gbh cbh cap circ circumference circonference circunferencia perimeter perimetre perimetro umfang "
    "c130 c13"
)
_CENSUS = [
    "census censusid censusno censusyear invyr inventoryyear campaign campagne censo",
    "year yr measyear measurementyear yearmeasured surveyyear annee jahr aufnahmejahr ano visit cycle "
    "remeasurement measurement survey surveyno inventory inventaire inventur inventario",
    "date exactdate censusdate measurementdate surveydate datum fecha",
]
#: For summing the trees of a plot, it also matters which of them count, and for how many.
STEM_NAMES: Names = {
    **TREE_NAMES,
    "girth": [GIRTH],
    "status": [
        "alive isalive live living codealive dead isdead snag mortality livedead deadalive vivant mort",
        "status statuscd treestatus stemstatus plantstatus dfstatus statuscode lifestatus vitalstatus",
        "state condition treecondition health vitality etat statut zustand vitalitat estado condicion "
        "situacao veget",
    ],
    "census": _CENSUS,
    "stem": ["stem stemid stemno stemtag", "subplot subp quadrat"],
    "expansion": [
        "treesperha treesha stemsperha stemsha nha nperha tph sph treesperhectare stemsperhectare",
        "tpa tpaunadj treesperacre stemsperacre treesac",
        "expansionfactor expfactor expfactorha expfac ef treefactor samplingweight blowup blowupfactor "
        "hochrechnungsfaktor *expansion *expansao *expf",
        "count treecount ntrees frequency tally",
    ],
    "baf": ["baf basalareafactor zahlfaktor"],
    "area": [
        "subplotarea subplotareaha subplotsize subplotsizeha nestarea nestareaha samplearea sampledarea tallyarea",
        "plotarea plotareaha plotsizeha",
    ],
    "radius": ["subplotradius nestradius", "plotradius"],
}
PLOT_NAMES: Names = _POSITION | {
    "radius": ["radius plotradius rayon radio", "r"],
    "side": ["side sidelength plotside"],
    "area": ["area plotarea areaha plotareaha sizeha plotsizeha surface surfaceha flache flacheha"],
    "cluster": ["cluster clusterid"],
    "census": _CENSUS,
    "target": [],
    "plot": [_PLOT, "name", "id", _STAND],
}
LABELS = {"species", "plot", "id", "cluster", "wkt", "status", "census", "stem"}
#: A table may have several columns that would do for these, and the first is as good as any.
ANY_WILL_DO = {"id", "species", "wkt", "status", "census", "stem"}


def parse_columns(
    option: str, given: str | Iterable[str] | Mapping[str, str] | None, names: Iterable[str]
) -> dict[str, str]:
    """The user's columns or units for some roles, from a mapping or from text such as `x=E,height=Ht (m)`."""
    if isinstance(given, Mapping):
        chosen = dict(given)
    else:
        texts = [given] if isinstance(given, str) else list(given or [])
        pairs = [pair.partition("=") for text in texts for pair in re.split(r",(?=\s*[\w-]+\s*=)", text)]
        if not all(role.strip() and column.strip() for role, _, column in pairs):
            form = (
                "UNIT pairs, as in dbh=mm"
                if option.endswith("units")
                else "COLUMN pairs, as in x=East,y=North"
            )
            raise InputError(f"{option} cannot be '{','.join(texts)}'. Give ROLE={form}.")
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
    if len(words) > 2 and words[-2] in METRES and words[-1].isdigit() and len(words[-1]) == 4:  # dbh_mm_2020
        words[-2:] = words[:-3:-1]
    if len(words) > 1 and words[-1] in METRES:
        unit = METRES[words.pop()]
        words = words[:-1] if words[-1] == "in" else words  # "height in m"
    return words, unit


def _fits(words: list[str], names: list[str]) -> bool:
    """A name with a star may stand among other words, as in POINT_X. Numbers, as in h2019, do not count."""
    forms = (
        "".join(words),
        "".join(word for word in words if not word.isdigit()),
        *(f"*{word}" for word in words),
    )
    return any(form in names for form in forms)


def _named(header: Sequence[Any], column: str) -> list[int]:
    exact = [index for index, cell in enumerate(header) if str(cell) == column]
    return exact or [
        index for index, cell in enumerate(header) if split_unit(cell)[0] == split_unit(column)[0] != []
    ]
