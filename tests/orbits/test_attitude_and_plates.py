import numpy as np
import pytest

from groundsim.core.timescale import parse_utc
from groundsim.core.vectors import separation_deg, tangents, unit
from groundsim.orbits import earth
from groundsim.orbits.motion import Circular
from groundsim.spacecraft.attitude import body_axes
from groundsim.spacecraft.detector.geometry import GEOMETRIES, response_of

TABLES = ["crossing", "large-negative", "large-positive", "small-negative", "small-positive"]


@pytest.mark.parametrize("name", TABLES)
def test_attitude_follows_the_orekit_tables(data, name):
    table = np.loadtxt(
        data / f"orbits/attitude/beta-{name}-GALILEO.txt", usecols=[1, 2, *range(6, 25)]
    )
    seconds = (table[:, 0] - 1024) * 604800 + table[:, 1] / 1e3
    rotation = earth.fixed_to_gcrs(seconds)  # the tables give inertial vectors on Earth-fixed axes

    def inertial(vectors):
        return np.einsum("tij,tj->ti", rotation, vectors)

    position = table[:, 2:5] / 1e3
    velocity = table[:, 5:8] / 1e3
    assert separation_deg(inertial(table[:, 8:11]), earth.sun(seconds)[0]).max() < 0.01
    axes = body_axes(inertial(position), inertial(velocity), *earth.sun(seconds))
    assert separation_deg(axes[:, :, 0], inertial(table[:, 17:20])).max() < 0.25


@pytest.mark.parametrize("radius_km", [7000, 29_600])
@pytest.mark.parametrize("tilt_deg", [23.44, 23.0, 25.0, 40.0])
def test_the_yaw_rate_is_limited_even_with_the_sun_in_the_plane(radius_km, tilt_deg):
    start = parse_utc("2028-06-21") / 1e6
    rate = np.sqrt(earth.GM_KM3_S2 / radius_km**3)
    times = start + np.linspace(0, 2 * np.pi / rate, 6000)
    position, velocity = Circular(radius_km, np.radians(tilt_deg), 0, 0, 0, rate, start).state(
        times
    )
    sun, sun_velocity = (np.broadcast_to(each, position.shape) for each in earth.sun(start))
    axes = body_axes(position, velocity, sun, 0 * sun_velocity)
    yaw = np.unwrap(np.arctan2(*(np.sum(axes[:, :, k] * velocity, axis=1) for k in (1, 0))))
    assert np.degrees(abs(np.diff(yaw)) / np.diff(times)).max() < 0.204
    assert np.linalg.det(axes) == pytest.approx(1)
    assert axes[:, :, 2] == pytest.approx(-unit(position))


def test_plates_follow_the_cosine_law():
    direction = np.array([np.cos(0.5), -np.sin(0.5), 0])
    assert response_of(3).band_area_cm2(direction) == pytest.approx(
        3600 * np.array([np.cos(0.5), 0, 0, np.sin(0.5)])
    )


@pytest.mark.parametrize("geometry", [each for each in GEOMETRIES if each != 2])
def test_a_flat_plate_shows_the_sky_a_quarter_of_its_area(geometry):
    directions = unit(np.random.default_rng(0).standard_normal((200_000, 3)))
    assert response_of(geometry).band_area_cm2(directions).mean(axis=0) == pytest.approx(
        900, rel=0.015
    )


@pytest.mark.parametrize("below_deg", [-30, 0, 5, 12, 25])
def test_the_cubes_shadow_agrees_with_ray_tracing(below_deg):
    direction = np.array([np.cos(np.radians(below_deg)), 0, np.sin(np.radians(below_deg))])
    heights = np.linspace(0, 30, 3001)
    lit = np.mean(heights > 95 * direction[2] / direction[0])  # the ray must clear the deck's edge
    assert response_of(2).band_area_cm2(direction)[0] == pytest.approx(
        1800 * direction[0] * lit, abs=1
    )


@pytest.mark.parametrize("geometry", [2, 3])
def test_the_slope_of_the_area_is_its_derivative(geometry):
    response = response_of(geometry)
    directions = unit(np.random.default_rng(0).standard_normal((500, 3)))
    for towards in tangents(directions):
        here, there = (response.band_area_cm2(directions + step * towards) for step in (0, 1e-7))
        slope = response.band_slope_cm2(directions, towards)
        assert slope[here > 0] == pytest.approx((there - here)[here > 0] / 1e-7, abs=0.01)
