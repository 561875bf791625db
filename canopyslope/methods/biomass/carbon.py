"""Carbon and CO₂e from tonnes of dry biomass."""

from __future__ import annotations

from typing import Any

CARBON_FRACTION = 0.47  # of dry biomass; the IPCC's default
CO2_PER_CARBON = 44 / 12
BIOMASS, CARBON = "Mg/ha", "Mg C/ha"


def carbon_of(totals: Any, unit: str, fraction: float = CARBON_FRACTION) -> dict[str, Any]:
    """Mg of carbon and of CO₂e with their intervals, from the `total`, `total_ci_low` and `total_ci_high` of a target.

    It is empty for a target that is neither biomass nor carbon.
    """
    if unit not in (BIOMASS, CARBON):
        return {}
    carbon = fraction if unit == BIOMASS else 1.0
    return {
        f"{name}_{part}": factor * totals[key]
        for name, factor in (("carbon", carbon), ("co2e", carbon * CO2_PER_CARBON))
        for part, key in (("mg", "total"), ("ci_low", "total_ci_low"), ("ci_high", "total_ci_high"))
    }
