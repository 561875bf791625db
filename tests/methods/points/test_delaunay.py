import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

from canopyslope.grid import Window
from canopyslope.methods.points.delaunay import triangulate
from canopyslope.methods.points.tin import tin_at, tin_cells


def as_points(places, elevations=0):
    return np.column_stack([places, np.broadcast_to(elevations, len(places))]).astype(np.int32)


def triangles(vertices, corners):
    return {frozenset(map(tuple, triangle)) for triangle in vertices[corners.reshape(-1, 3), :2].tolist()}


def test_triangles_are_those_of_qhull():
    mesh = triangulate(as_points(np.random.default_rng(0).integers(0, 10**6, (3000, 2))), 10**5)
    assert triangles(mesh.vertices, mesh.corners) == triangles(
        mesh.vertices, Delaunay(mesh.vertices[:, :2]).simplices
    )


# So small a lattice is full of duplicates, lines and shared circles; the large step overflows 64 bits.
@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=40),
    st.sampled_from([1, 9_999_991]),
)
def test_degenerate_points_give_a_delaunay_triangulation(places, step):
    mesh = triangulate(as_points(np.array(places) * step), step)
    vertices, area = mesh.vertices[:, :2].tolist(), 0
    for triangle in mesh.corners.reshape(-1, 3):
        (ax, ay), (bx, by), (cx, cy) = corners = [vertices[index] for index in triangle]
        own = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        assert own > 0
        area += own
        for x, y in vertices:
            (a, b, c), (d, e, f), (g, h, i) = (
                (p - x, q - y, (p - x) ** 2 + (q - y) ** 2) for p, q in corners
            )
            assert a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g) <= 0
    assert area == 2 * (vertices[2][0] - vertices[0][0]) * (vertices[2][1] - vertices[0][1])
    assert {tuple(vertices[index]) for index in mesh.corners if index >= 4} == {
        (x * step, y * step) for x, y in places
    }


@pytest.mark.parametrize("step", [10, 1_000_003])
def test_ties_on_a_square_lattice_fall_alike_in_any_part_and_order(step):
    places = np.argwhere(np.ones((20, 20)))
    whole = triangulate(as_points(places * step), 10 * step)
    chosen = np.random.default_rng(1).permutation(places[(places > 6).all(axis=1)])
    part = triangulate(as_points(chosen * step), 10 * step)
    inner = triangles(
        part.vertices, part.corners.reshape(-1, 3)[(part.corners.reshape(-1, 3) >= 4).all(axis=1)]
    )
    assert len(inner) == 2 * 12**2
    assert inner <= triangles(whole.vertices, whole.corners)


def test_cells_and_places_are_interpolated_as_by_scipy():
    rng = np.random.default_rng(2)
    points = as_points(rng.integers(0, 40_000, (800, 2)), rng.integers(0, 10**6, 800))
    centres = np.stack(np.meshgrid(np.arange(10, 30), np.arange(5, 35)), axis=-1) * 1000 + 500
    expected = LinearNDInterpolator(points[:, :2], points[:, 2])(centres)
    np.testing.assert_allclose(tin_cells(points, Window(5, 35, 10, 30), 1000, 50_000), expected)
    np.testing.assert_allclose(tin_at(points, as_points(centres.reshape(-1, 2)), 50_000), expected.ravel())


@pytest.mark.parametrize(("reach", "expected"), [(5000, 30.0), (4999, np.nan)])
def test_a_triangle_counts_if_its_circle_is_within_the_reach(reach, expected):
    corners = as_points([(0, 0), (3000, 0), (0, 4000)], [0, 90, 0])  # its hypotenuse is the diameter
    np.testing.assert_equal(tin_at(corners, as_points([(1000, 1000)]), reach), [expected])


def test_the_lowest_of_duplicates_counts():
    points = as_points([(0, 0), (100, 0), (0, 100), (0, 0), (0, 0)], [7, 0, 0, 5, 9])
    assert tin_at(points, points[:1], 1000) == [5]
