import pytest

from canopyslope.errors import InputError
from canopyslope.io.tables.quantities import read_unit

# The factors of the imperial units are those of conversion tables.
HEADERS = {
    ("Mg/ha", 1): [
        "agb",
        "AGB_Mg_ha",
        "agb_t_ha",
        "AGBD",
        "volume_t_ha",
        "biomass (t ha-1)",
        "agb_t1",
        "Biomass, tons/ha",
        "agb_tha",
        "AGB [Mg·ha⁻¹]",
    ],
    ("Mg/ha", 0.001): [
        "agb_kg_ha",
        "AGB (kg/ha)",
        "agbKgHa",
        "biomass kg per hectare",
        "AGBKGHA",
        "y_kg_ha",
        "agb_kg_ha_2020",
    ],
    ("Mg/ha", 10): ["agb_kg_m2", "Biomass (kg m-2)", "AGB kg/m²", "AGB_Gg_km2"],
    ("Mg/ha", 4): ["AGB (t/0.25ha)", "agb_t_per_2500m2", "Biomasse (t/0,25 ha)"],
    ("Mg/ha", 0.1): ["AGB (q/ha)", "Biomasse dt/ha"],
    ("Mg/ha", 0.01): ["biomass_g_m2"],
    ("Mg/ha", 2.2417): ["Biomass (tons/acre)", "agb_short_tons_ac"],
    ("Mg/ha", 2.47105): ["agb_tonnes_per_acre"],
    ("Mg/ha", 0.00112085): ["drybio_lbs_ac"],
    ("Mg C/ha", 1): [
        "biomass_carbon",
        "ACD",
        "agc",
        "AGB (Mg C/ha)",
        "tC_ha",
        "AGB_MgCha",
        "MgC/ha",
        "C_stock",
        "agb_tc_ha",
    ],
    ("Mg C/ha", 10): ["carbon (kg C m-2)", "kgC/m2"],
    ("Mg C/ha", 12 / 44): ["tCO2e/ha", "CO₂e", "carbon_tco2_ha"],
    ("m³/ha", 1): ["tvol", "Volume (m3/ha)", "V_m3_ha", "stock m³ ha-1", "vol_m3ha", "Vorrat Vfm/ha"],
    ("m³/ha", 0.0699725): ["Volume (ft3/ac)", "cuft_per_acre", "vol cu ft/acre"],
    ("m²/ha", 1): ["basal_area", "G_m2_ha", "BA", "G", "ba_ha", "G_ha"],
    ("m²/ha", 0.229568): ["BA (ft2/ac)", "basal area sq ft per acre"],
    ("1/ha", 1): ["N_ha", "stems", "trees per ha", "density"],
    ("1/ha", 2.47105): ["TPA", "stems/acre"],
    ("per ha", 1): ["lorey_height", "y"],
}


@pytest.mark.parametrize(
    ("header", "right"), [(one, right) for right, all_ in HEADERS.items() for one in all_]
)
def test_a_header_states_its_unit(header, right):
    unit = read_unit(header)
    assert (unit.name, unit.factor, unit.per_plot) == (right[0], pytest.approx(right[1], rel=1e-5), False)


@pytest.mark.parametrize(
    ("header", "given", "right"),
    [
        ("agb_kg_ha", "t/ha", ("Mg/ha", 1, False)),
        ("carbon", "kg/ha", ("Mg C/ha", 0.001, False)),
        ("agb_c", "Mg DM/ha", ("Mg/ha", 1, False)),
        ("y", "kg per 400 m²", ("Mg/ha", 0.025, False)),
        ("y", "g/m2", ("Mg/ha", 0.01, False)),
        ("y", "kg/plot", ("Mg/ha", 0.001, True)),
        ("agb", "m³/ha", ("m³/ha", 1, False)),
        ("volume", "bdft/ac", ("bdft/ha", 2.47105, False)),
        ("height", "m", ("m", 1, False)),
        ("agb_kg_plot", None, ("Mg/ha", 0.001, True)),
        ("plot_agb", None, ("Mg/ha", 1, False)),
    ],
)
def test_a_given_unit_wins(header, given, right):
    assert read_unit(header, given)[1:4] == (right[0], pytest.approx(right[1], rel=1e-5), right[2])


def test_what_is_not_stated_is_known_to_be_assumed():
    assert [read_unit(name).assumed for name in ("agb_t_ha", "agb", "agb_kg")] == [None, "amount", "area"]
    with pytest.raises(InputError, match="no known amount"):
        read_unit("biomass_per_acre")
