"""Plots and trees as inventories keep them: each form gives the same tonnes, or is told its true fault."""

import numpy as np
import pandas as pd
import pytest

import canopyslope as cs
from canopyslope.results.run import folder_of
from canopyslope.workflows.tonnes.sample import Options, read_sample
from canopyslope.workflows.zonal.tables import open_zonal

AREA = 0.25  # ha


@pytest.fixture(scope="module")
def forest(known):
    """Twelve plots, their trees, their biomass by Chave et al. (2014), and a function that reads such tables."""
    run, squares = known
    x, y = np.meshgrid(squares.x.min() + 30 + 60 * np.arange(4), squares.y.min() + 30 + 60 * np.arange(3))
    plots = pd.DataFrame({"plot": range(12), "x": x.ravel(), "y": y.ravel(), "side": 50})
    tops = run.read_trees().query("status != 'unresolved'")
    inside = [
        tops[(abs(tops.x - plot.x) < 25) & (abs(tops.y - plot.y) < 25)].assign(plot=plot.plot)
        for plot in plots.itertuples()
    ]
    trees = pd.concat(inside, ignore_index=True)[["plot", "height"]].astype(float).round(1)
    trees = trees.assign(dbh=(1.6 * trees.height).round(1), tag=trees.index)
    agb = (0.0673 * (0.6 * trees.dbh**2 * trees.height) ** 0.976 / 1000 / AREA).groupby(trees["plot"]).sum()

    with open_zonal(folder_of(run), workers=1, quiet=True) as zonal:

        def read(plots, trees=None, **options):
            sample = read_sample(zonal, plots, trees, Options(**dict.fromkeys(Options._fields) | options))
            return sample.plots.rows.target.to_numpy()

        yield plots, trees, agb.to_numpy(), read


def with_dead(trees, column, alive, dead):
    return pd.concat(
        [trees.assign(**{column: alive}), trees[::5].assign(**{column: dead}, tag=-trees.tag[::5] - 1)]
    )


def censuses(trees, column, *labels):
    """The trees are those of the second label; at the first they were thinner, and at a third thicker."""
    return pd.concat(trees.assign(**{column: label}, dbh=trees.dbh + n - 1) for n, label in enumerate(labels))


def renamed(trees, old, new, factor):
    return trees.assign(**{new: trees[old] * factor}).drop(columns=old)


def in_quarters(trees, column, whole, quarter):
    """Every other tree stands for four, in four rows of a quarter each."""
    return pd.concat(
        [
            trees[::2].assign(**{column: whole}),
            *(trees[1::2].assign(**{column: quarter}, tag=trees.tag[1::2] + 1000 * n) for n in range(4)),
        ]
    )


FORMS = {
    "as they are": (lambda t: t, {}),
    "mm in the header": (lambda t: renamed(t, "dbh", "DBH_mm_2020", 10), {}),
    "inches in words": (lambda t: renamed(t, "dbh", "Diameter (inches)", 1 / 2.54), {}),
    "units by option": (
        lambda t: t.assign(dbh=t.dbh / 2.54, height=t.height / 0.3048),
        {"field_units": "dbh=in,height=ft"},
    ),
    "girth": (lambda t: renamed(t, "dbh", "GBH (m)", np.pi / 100), {}),
    "girth named as dbh": (lambda t: renamed(t, "dbh", "c130", np.pi), {"field_columns": "dbh=c130"}),
    "density in kg/m³": (lambda t: t.assign(wd=600), {}),
    "a column set aside": (lambda t: t.assign(wd=7), {"field_columns": "wood_density=none"}),
    "dead in words": (lambda t: with_dead(t, "plantStatus", "Live, dead top", "Standing dead"), {}),
    "dead in letters": (lambda t: with_dead(t, "status", "A", "D"), {}),
    "dead as a flag": (lambda t: with_dead(t, "dead", False, True), {}),
    "alive as a flag": (lambda t: with_dead(t, "alive", 1, 0), {}),
    "dead by FIA": (lambda t: with_dead(t, "STATUSCD", 1, 2), {}),
    "FIA's own units": (
        lambda t: renamed(renamed(t, "dbh", "DIA", 1 / 2.54), "height", "HT", 1 / 0.3048).assign(STATUSCD=1),
        {},
    ),
    "dead standing": (lambda t: with_dead(t, "status", "LS", "DS"), {}),
    "only the dead are marked": (lambda t: with_dead(t, "status", "", "D"), {"stems": ""}),
    "in Spanish": (
        lambda t: with_dead(renamed(t, "dbh", "Perímetro", np.pi), "Condición", "Vivo", "Tocón").assign(
            **{"Factor de expansión": 4}
        ),
        {},
    ),
    "in German": (
        lambda t: with_dead(t, "Vitalität", "lebend", "tot").rename(
            columns={"dbh": "Durchmesser", "plot": "Probefläche"}
        ),
        {},
    ),
    "999 for a density": (lambda t: t.assign(wd=np.resize([0.6, 0.6, 999], len(t))), {}),
    "a remark on a living tree": (lambda t: t.assign(notes="dead top"), {}),
    "hectares of the nest": (lambda t: in_quarters(t, "nest_area_ha", 0.25, 1), {}),
    "alike under one number": (lambda t: in_quarters(t, "TPH", 4, 1).assign(tag=1), {}),
    "a rare code": (lambda t: t.assign(state=np.where(t.index < 3, 2, 1)), {}),
    "own codes": (lambda t: with_dead(t, "state", 7, 3), {"stems": "7,8"}),
    "dominant is not dead": (lambda t: t.assign(status=np.resize(["D", "C", "I"], len(t))), {}),
    "a chosen year": (lambda t: censuses(t, "year", 2010, 2015, 2020), {"census": 2016}),
    "a chosen date": (
        lambda t: censuses(t, "date", "03/04/2010", "12/11/2015", "1/2/2021"),
        {"census": 2015},
    ),
    "a chosen census": (lambda t: censuses(t, "census", "C9", "C10", "C11"), {"census": "c10"}),
    "one census over new year": (
        lambda t: t.assign(date=np.resize(["2019-12-30", "2020-01-02"], len(t))),
        {},
    ),
    "a year for each plot": (lambda t: t.assign(year=2010 + t["plot"]), {}),
    "trees a hectare": (lambda t: in_quarters(t, "TPH", 4, 1), {}),
    "trees an acre": (lambda t: in_quarters(t, "TPA_UNADJ", 4 * 0.404686, 0.404686), {}),
    "a factor for a hectare": (lambda t: t.assign(expansion_factor=4), {}),
    "a factor for the plot": (lambda t: t.assign(EF=1), {}),
    "the subplot's area": (lambda t: in_quarters(t, "subplot_area", 2500, 10_000), {}),
    "subplots that tile the plot": (lambda t: t.assign(subplot_area=100), {}),
    "an angle count": (lambda t: t.assign(BAF=np.pi / 4 * (t.dbh / 100) ** 2 / AREA), {}),
    "the plot's count": (lambda t: t.assign(n_trees=t.groupby("plot").tag.transform("size")), {}),
    "the plot's stocking": (lambda t: t.assign(stems_ha=t.groupby("plot").tag.transform("size") / AREA), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_what_a_table_declares_is_understood(forest, caplog, form):
    (plots, trees, agb, read), (change, options) = forest, FORMS[form]
    assert read(plots, change(trees), **options) == pytest.approx(agb, rel=1e-5)
    assert [record.message for record in caplog.records if record.levelname == "WARNING"] == []


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: pd.concat([t, t[:5].assign(dbh=999, tag=-1)]), "'dbh' is 999 on 5 lines"),
        (lambda t: t.assign(density=350 + 10 * t["plot"]), "does not look like a wood density"),
        (lambda t: censuses(t, "INVYR", 2010, 2015), "several censuses in 'INVYR' (2010, 2015)"),
    ],
)
def test_what_is_set_right_is_warned_of(forest, caplog, change, cause):
    plots, trees, agb, read = forest
    assert read(plots, change(trees)) == pytest.approx(agb)
    assert cause in caplog.text


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.assign(dbh=t.dbh * 10), "dbh=mm"),
        (lambda t: t.assign(dbh=t.dbh / 100), "dbh=m\\."),
        (lambda t: t.assign(dbh=t.dbh / 2.54), "inches"),
        (lambda t: t.assign(dbh=t.dbh * np.pi), "girths"),
        (lambda t: t.assign(height=t.height / 0.3048), "height=ft"),
        (lambda t: t.assign(wood_density=4), "no wood has a density of 4"),
        (lambda t: censuses(t, "when", 1, 2), "more than once"),
        (lambda t: t.assign(dbh=t.dbh.mask(t.index == 3, 412)), "line 4: a stem of 412 cm"),
        (lambda t: pd.concat([t, t[:4]]), "more than once, on 4 lines"),
        (lambda t: pd.concat([t, t[t["plot"] == 3]]).drop(columns="tag"), "more than once"),
        (lambda t: with_dead(t, "notes", "", "Standing dead"), "status=notes"),
        (lambda t: with_dead(t, "status", 1, 0), "WARNING.*stems='1'"),
        (lambda t: t.assign(height=t.height * 100), "height=cm"),
        (lambda t: t.assign(height=t.height.mask(t["plot"] == 0, t.height / 0.3048)), "twice as tall"),
        (lambda t: t[::12], "the plots' size"),
    ],
)
def test_what_cannot_be_is_told_its_cause(forest, caplog, change, cause):
    plots, trees, _, read = forest
    with pytest.raises(cs.InputError, match=cause):
        read(plots, change(trees))
        raise cs.InputError(caplog.text)


def test_a_plot_of_dead_trees_has_no_biomass(forest):
    plots, trees, agb, read = forest
    assert read(plots, trees.assign(dead=trees["plot"] == 0)) == pytest.approx([0, *agb[1:]])


def test_targets_are_converted_and_each_plot_counts_once(forest, caplog, tmp_path):
    plots, _, agb, read = forest
    assert read(plots.assign(agb=agb * AREA * 1000), target="agb", unit="kg/plot") == pytest.approx(agb)
    assert len(read(plots.assign(agb=[999, *(700 * agb / agb.max())[1:]]), target="agb", unit="x/ha")) == 11
    caplog.clear()
    text = plots.assign(agb=agb / 10).to_csv(index=False).replace("agb\n", "agb\n,m,m,m,kg m-2\n")
    (tmp_path / "plots.csv").write_text(text)
    assert read(tmp_path / "plots.csv", target="agb") == pytest.approx(agb)
    visits = pd.concat(
        [plots.assign(agb=0.9 * agb, year=2010), plots.assign(agb=1.1 * agb, year=2020, x=plots.x + 2)]
    )
    assert read(visits, target="agb", census=2011) == pytest.approx(0.9 * agb)
    assert "WARNING" not in caplog.text
    assert read(visits.drop(columns="year"), target="agb") == pytest.approx(agb)
    assert "counts once" in caplog.text
    with pytest.raises(cs.InputError, match=r"does not fit a canopy.*kg/ha"):
        read(plots.assign(agb=agb * 1000), target="agb")


def test_each_visit_may_have_its_own_name(forest):
    plots, trees, agb, read = forest
    visits = [plots.assign(plot=plots["plot"] + 100 * n, year=2010 + 5 * n) for n in (0, 1)]
    later = trees.assign(plot=trees["plot"] + 100)
    assert read(pd.concat(visits), pd.concat([trees[::2], later]), census=2015) == pytest.approx(agb)
