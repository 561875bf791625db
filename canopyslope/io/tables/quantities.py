"""What a figure for an area measures, and in which unit, from a name such as `agb_kg_ha` or `Volume (ft3/ac)`."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

from canopyslope.errors import InputError
from canopyslope.methods.biomass.carbon import BIOMASS, CARBON, CO2_PER_CARBON

ACRE = 0.40468564224  # ha
_FOOT, _POUND = 0.3048, 0.00045359237  # m, Mg

# The patterns of each unit, and its size. Text is matched in lower case, with spaces for all punctuation.
_MASS = {
    "(?:short|us) ?tons?": 2000 * _POUND,
    "mg|mt|t|(?:metric )?tonnes?|(?:metric )?tons?|tonnen|toneladas?|megagrams?": 1.0,
    "gg|kt|kilotonnes?|gigagrams?": 1e3,
    "dt|q|quintals?": 0.1,
    "kg|kilos?|kilograms?": 1e-3,
    "g|grams?": 1e-6,
    "lbs?|pounds?": _POUND,
}
_VOLUME = {
    "m ?3|cu ?m|cbm|[ve]?fm|cubic met(?:er|re)s?": 1.0,
    "ft ?3|cu ?ft|cf|cubic f(?:ee|oo)t": _FOOT**3,
    "dm ?3": 1e-3,
}
_AREA = {"m ?2|sq ?m|square met(?:er|re)s?": 1.0, "ft ?2|sq ?ft|square f(?:ee|oo)t": _FOOT**2, "cm ?2": 1e-4}
#: In hectares; 0 stands for the plot's own area.
_PER = {"ha|hectares?|hm ?2": 1.0, "ac|acres?": ACRE, "km ?2": 100.0, "m ?2|sq ?m": 1e-4, "plot": 0.0}
_OF = "(?:co ?2 ?(?:eq?)?|c|dm|dw)?"  # as in tC, or Mg DM for dry matter
_MULTIPLE = re.compile(r"(?i)(/|per)[ _]*(\d*[.,]?\d+)[ _-]*(?=ha|hect|ac|k?m[2²^]|sq)")  # as in t/0.25 ha


class _Kind(NamedTuple):
    words: str
    unit: str
    amounts: dict[str, float]


# A name with the words of several is of the first, so that `biomass_carbon` is carbon.
_KINDS = {
    "CO₂e": _Kind(r"co ?2 ?(?:eq?)?", CARBON, {unit: size / CO2_PER_CARBON for unit, size in _MASS.items()}),
    "carbon": _Kind(
        r"carbon[eo]?|kohlenstoff|\b(?:acd|agc[dc]?|c ?stock|c|(?:mg|t|kg|g|lbs?) ?c(?:ha|m2)?)\b",
        CARBON,
        _MASS,
    ),
    "biomass": _Kind(r"agbd?|biom(?:ass?[ae]?)?|\b(?:dm|dw|dry matter)\b(?! ?3)", BIOMASS, _MASS),
    "volume": _Kind(r"vol(?:umen?)?|vorrat|growing stock|^v\b", "m³/ha", _VOLUME),
    "basal area": _Kind(r"basal|terriere|grundflache|\bba\b|^baa\b|^[bg]\b", "m²/ha", _AREA),
    "stems": _Kind(r"stems|trees|dens|^n\b|\b(?:tpa|tph|sph)\b", "1/ha", {"1|n|stems|trees": 1.0}),
}


class Unit(NamedTuple):
    """A value times `factor` is in `name`; with `per_plot`, it must still be divided by the plot's hectares."""

    quantity: str | None
    name: str
    factor: float = 1.0
    per_plot: bool = False
    #: "amount" or "area", if the text did not state that.
    assumed: str | None = None


def is_density(text: str) -> bool:
    """Whether a text is nothing but a unit such as kg/ha or m3 ha-1."""
    amounts, areas = "|".join([*_MASS, *_VOLUME, *_AREA]), "|".join(_PER)
    return bool(re.fullmatch(f"(?:{amounts}) ?{_OF} ?(?:per )?(?:{areas})(?: ?1)?", _plain(text)))


def read_unit(column: str, given: str | None = None) -> Unit:
    """From the `given` unit, and the column's name for all that it leaves unsaid. An unknown unit stays as it is."""
    if (many := _MULTIPLE.search(given or column)) and (areas := float(many[2].replace(",", "."))):
        one = many.string.replace(many[0], "/")
        each = read_unit(column, one) if given else read_unit(one)
        return each._replace(factor=each.factor / areas)
    header, text = _plain(column), _plain(column if given is None else given)
    quantity = _quantity(header, list(_KINDS))
    if given is not None:
        quantity = _quantity(text, ["CO₂e", "carbon", "biomass"]) or quantity
    else:
        text = re.sub(r"^g\b", "", text)  # the sign of basal area, and no gram
    text = re.sub("agbd?|biomass|carbon|volume", " ", text)
    # A whole unit outweighs the name, as in `volume_t_ha`.
    for kind in filter(None, [quantity, "biomass", "volume", "basal area", "stems"]):
        if (unit := _stated(kind, text)) and (quantity in (kind, None) or not unit.assumed):
            return unit
    per = _area_in(text)
    hectares = ACRE if re.search(r"\b(?:tpa|baa)\b", text) else per[1] if per else 1.0
    if given is not None:  # such as board feet: only the area is converted
        own = re.split(r"(?i)\s*(?:/|\bper\b)", given)[0] + "/ha" if hectares != 1 else given
        return Unit(None, own, 1 / (hectares or 1), not hectares)
    if quantity != "stems" and hectares not in (0, 1):
        raise InputError(
            f"'{column}' names an area, but no known amount on it. Give both, as in --unit kg/m2 or --unit ft3/ac."
        )
    if quantity is None:
        return Unit(None, "per ha", 1.0, not hectares, "amount")
    factor = (1 / CO2_PER_CARBON if quantity == "CO₂e" else 1.0) / (hectares or 1)
    return Unit(quantity, _KINDS[quantity].unit, factor, not hectares, "amount")


def _stated(quantity: str, text: str) -> Unit | None:
    _, name, amounts = _KINDS[quantity]
    for area, hectares in _PER.items():
        if amount := _last(
            amounts, rf"\b({{}}) ?{_OF} ?(?:(?:of |per |par |pro |por )+)?(?:{area})(?: ?1)?\b", text
        ):
            is_short = hectares == ACRE and amount[0] in ("ton", "tons")  # who counts acres means 2,000 lb
            return Unit(
                quantity, name, amount[1] * (2000 * _POUND if is_short else 1) / (hectares or 1), not hectares
            )
    if quantity != "stems" and (amount := _last(amounts, rf"\b({{}}) ?{_OF}\b", text)):
        per = _area_in(text.replace(amount[0], " "))
        hectares = per[1] if per else 1.0
        return Unit(quantity, name, amount[1] / (hectares or 1), not hectares, None if per else "area")
    return None


def _area_in(text: str) -> tuple[str, float] | None:
    """The area that a text names apart from any amount. `plot_agb` is not said to be for a whole plot."""
    return _last(_PER, r"(?:\b|per)({})(?: ?1)?\b", re.sub("(?<!per )plot", "", text))


def _last(units: dict[str, float], form: str, text: str) -> tuple[str, float] | None:
    """The spelling and the size of the unit that ends last in the text; of two such, the longer."""
    found = [(match, size) for unit, size in units.items() for match in re.finditer(form.format(unit), text)]
    best = max(found, key=lambda one: (one[0].end(), -one[0].start()), default=None)
    return best and (best[0][1], best[1])


def _quantity(text: str, among: list[str]) -> str | None:
    return next((quantity for quantity in among if re.search(_KINDS[quantity].words, text)), None)


def _plain(text: str) -> str:
    text = re.sub("(?<=[a-z])(?=[A-Z])", " ", text)
    text = "".join(c for c in unicodedata.normalize("NFKD", text).lower() if not unicodedata.combining(c))
    return re.sub("[^a-z0-9]+", " ", text.replace("/", " per ")).strip()
