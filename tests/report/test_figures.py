import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import canopyslope as cs
from canopyslope.report import colours, svg
from canopyslope.report.drawing import Dots, Drawing, Line, Scale, ticks
from canopyslope.report.maps import Maps
from canopyslope.results import styles

SEC, SIN = 1 / np.cos(np.radians(35)), np.sin(np.radians(35))


def drawn(name, run):
    ax = Figure().subplots()
    assert getattr(cs.figures, name)(run, ax) is ax
    return ax


def labelled(ax, label):
    return next(artist for artist in ax.get_children() if artist.get_label().startswith(label))


def values_of(drawing, place=(slice(None), slice(None))):
    """The middle of the class of each pixel of a map of even ground, as a reader would take it from the legend."""
    classes = drawing.scale.colours
    pixels = drawing.picture.rgb[place][::9, ::9, None]
    return (abs(pixels - classes).sum(-1).argmin(-1) + 0.5) * drawing.scale.top / len(classes)


@pytest.mark.parametrize("name", cs.figures.__all__)
def test_each_figure_draws_on_the_given_axes_and_leaves_the_style_alone(checked_run, name):
    style = matplotlib.rcParams.copy()
    ax = drawn(name, checked_run.path)
    ax.figure.draw_without_rendering()
    assert ax.has_data()
    assert ax.get_title()
    assert dict.__eq__(matplotlib.rcParams, style)


def test_a_figure_makes_its_own_axes(steep_run):
    from matplotlib import pyplot

    ax = cs.figures.slope_map(steep_run)
    assert ax is pyplot.gca()
    pyplot.close(ax.figure)


def test_what_a_run_lacks_is_told_with_the_remedy(steep_run):
    with pytest.raises(cs.InputError, match="Call `validate`"):
        cs.figures.field_heights(steep_run)


def test_maps_lie_in_the_coordinates_of_the_survey(steep_run):
    assert drawn("bias_map", steep_run).images[0].get_extent() == [450_000, 450_100, 5_149_900, 5_150_000]


def test_the_maps_show_the_errors_of_the_geometry(steep_run):
    maps, biomass = Maps(steep_run._folder), steep_run.summary["biomass"]
    slope, error, mass = (
        values_of(maps.drawing(theme())) for theme in (maps.slope, maps.error, maps.biomass)
    )
    assert np.median(slope) == pytest.approx(35, abs=2.5)
    assert error.mean() == pytest.approx(4 * (SEC - 1), abs=0.15)
    # The survey is one hectare.
    assert mass.mean() == pytest.approx(biomass["agb_mg"], rel=0.05)
    assert np.nanmean(maps.bias().values) == pytest.approx(
        biomass["agb_plain_mg"] - biomass["agb_mg"], rel=0.1
    )


def test_a_layer_with_a_sign_is_blue_below_zero_and_red_above():
    values = np.linspace(-9, 37, 47)
    scale = Scale.fitting(values, styles.SIGNED, 1, "t/ha")
    red, _, blue = colours.paint(values, scale.colours, scale.bottom, scale.top).T
    assert ((blue > red) == (values < 0)).all()
    assert list(scale.ticks.values()) == ["−40", "−20", "0", "20", "40"]


def test_the_bias_is_such_a_layer(steep_run):
    scale = Maps(steep_run._folder).bias().scale
    assert scale.bottom == -scale.top


def test_ground_beyond_the_dsm_does_not_thin_the_biomass(steep, steep_run, tmp_path):
    northern = steep.dsm.where(steep.dsm.y > 5_149_950)
    maps = Maps(cs.run(cs.open_survey(steep.dtm, northern), tmp_path, quiet=True)._folder)
    biomass = maps.drawing(maps.biomass())
    near_the_edge = values_of(biomass, np.s_[420:490, :])
    assert near_the_edge.mean() == pytest.approx(steep_run.summary["biomass"]["agb_mg"], rel=0.3)
    assert (abs(biomass.picture.rgb[800:] - colours.rgb("#e4e4e4")) < 30).all()


def test_arrows_point_downhill(steep_run):
    x, y = labelled(drawn("close_up", steep_run), "To the top").get_data()
    shift = np.median(x[1::6] - x[::6]), np.median(y[1::6] - y[::6])
    assert shift == pytest.approx(4 * SIN * np.array([-0.8, 0.6]), abs=0.4)


def test_the_cross_section_peaks_where_the_sphere_says(steep_run):
    ax = drawn("cross_section", steep_run)
    along, before = labelled(ax, "The crown as it stands").get_data()
    _, after = labelled(ax, "The same crown").get_data()
    assert along[np.nanargmax(before)] == 0
    assert along[np.nanargmax(after)] == pytest.approx(4 * SIN, abs=0.4)
    assert np.nanmax(after) - np.nanmax(before) == pytest.approx(4 * (SEC - 1), abs=0.05)


def test_the_curve_is_that_of_the_runs_crown_radius(steep_run):
    slopes, dv = labelled(drawn("dv_against_slope", steep_run), "Sphere").get_data()
    assert np.interp(35, slopes, dv) == pytest.approx(3.5 * (SEC - 1), abs=1e-3)


def test_svg_has_north_up_and_lifts_the_pen_at_gaps():
    line = Line(np.array([0, 1, np.nan, 3, 4]), np.array([0, 3, 0, 3, 0]), "#000000")
    dot = Dots(np.array([1.0]), np.array([2.0]), "#000000")
    marks = svg.Canvas(Drawing("", "", (0, 4), (0, 3), [line, dot])).marks()
    assert 'd="M0 3600L1200 0M3600 0L4800 3600"' in marks
    assert 'cx="1200" cy="1200"' in marks


def test_ticks_are_round():
    assert list(ticks((-0.009, 0.31)).values()) == ["0", "0.05", "0.1", "0.15", "0.2", "0.25", "0.3"]
    assert list(ticks((-1200, 2100)).values()) == ["−1,000", "−500", "0", "500", "1,000", "1,500", "2,000"]


@pytest.mark.parametrize(("rise", "light"), [((0, 0), 0.5**0.5), ((1, 1), 1), ((-1, -1), 0), ((1, -1), 0.5)])
def test_the_light_comes_from_the_north_west(rise, light):
    # Planes of 45°, and a level one, on cells of 2 × 3 m.
    south, east = np.indices((4, 5)) * np.array([2, 3])[:, None, None]
    heights = (rise[0] * south + rise[1] * east) / np.sqrt(2)
    assert colours.hillshade(heights, (2, 3)) == pytest.approx(np.full((4, 5), light), abs=1e-6)


@pytest.mark.parametrize("ramp", [styles.SLOPE, styles.ERROR, styles.BIOMASS, styles.DOUBT])
@pytest.mark.parametrize("eye", [(0.213, 0.715, 0.072), (0.1, 0.8, 0.1), (0.3, 0.65, 0.05), (0.5, 0.5, 0)])
def test_ramps_darken_steadily_however_an_eye_weighs_the_colours(ramp, eye):
    assert (np.diff((colours.palette(ramp, 14) / 255) ** 2.2 @ eye) < 0).all()
