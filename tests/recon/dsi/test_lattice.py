import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from recon.dsi.lattice import Grid, find_lattice
from recon.errors import ReconError
from tests.dsi_scans import ball, subset, table

SEEDS = st.integers(0, 10_000)


@pytest.mark.parametrize(("squared_radius", "count"), [(13, 203), (16, 257), (25, 515)])
def test_balls_have_the_counts_of_the_usual_schemes(squared_radius, count):
    grid = Grid.ball(squared_radius)
    assert len(grid.points) == count
    assert (grid.pair_of(grid.points) == grid.pair_of(-grid.points)).all()
    assert grid.pair_of(np.array([40, 0, 0])) == -1


@given(SEEDS, st.sampled_from([13, 25, 49]), st.sampled_from([1, 3, 6]), st.booleans())
def test_a_real_table_gives_its_points(seed, squared_radius, acceleration, is_oblique):
    rng = np.random.default_rng(seed)
    points = ball(squared_radius)
    points = np.r_[points[subset(points, rng, acceleration)], [[0, 0, 0]]]
    axes = Rotation.random(rng=rng).as_matrix() if is_oblique else np.eye(3)
    motion = Rotation.from_rotvec(rng.normal(0, 0.01, 3)).as_matrix()
    b_values, directions = table((points + rng.normal(0, 0.03, points.shape)) @ axes @ motion, 310)
    b_values = np.where(points.any(axis=1), 5 * np.round(b_values / 5), 15)

    lattice = find_lattice(b_values, directions.round(3), [axes])

    assert (lattice.points == points).all()
    assert lattice.b_step == pytest.approx(310, rel=0.02)


@given(SEEDS)
def test_a_full_table_is_found_however_it_was_turned(seed):
    b_values, directions = table(ball(13) @ Rotation.random(rng=seed).as_matrix())
    lattice = find_lattice(b_values, directions)
    assert lattice.table(lattice.points)[1] == pytest.approx(directions, abs=1e-6)
    assert len(lattice.grid().points) == 203


def test_b_may_be_in_the_lengths_of_the_directions():
    points = ball(16)
    assert (find_lattice(np.full(len(points), 4000.0), points / 4).points == points).all()


def test_a_full_cube_is_its_own_grid_and_b_max_widens_a_ball():
    cube = ball(27)[np.abs(ball(27)).max(axis=1) <= 3]
    assert len(find_lattice(*table(cube)).grid().points) == 7**3
    lattice = find_lattice(*table(ball(24)))
    assert len(lattice.grid(7000).points) == 515
    with pytest.raises(ReconError, match="must hold"):
        lattice.grid(3000)


@given(SEEDS, st.sampled_from([[1000], [1000, 2000, 3000], [1000, 4000, 9000]]), st.integers(6, 64))
def test_shells_are_refused(seed, shells, count):
    directions = np.random.default_rng(seed).standard_normal((count * len(shells) + 1, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    with pytest.raises(ReconError, match="shells"):
        find_lattice(np.r_[0.0, np.repeat(shells, count)], directions)


def test_other_units_and_trace_images_are_refused():
    b_values, directions = table(ball(13))
    for scale in (1e-3, 1e6):
        with pytest.raises(ReconError, match="s/mm²"):
            find_lattice(b_values * scale, directions)
    with pytest.raises(ReconError, match="no direction"):
        find_lattice(np.r_[b_values, 1000], np.r_[directions, [[0, 0, 0]]])
