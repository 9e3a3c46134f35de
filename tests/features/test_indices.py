import numpy as np
import pytest

import cubes
from tests.support.series import cube_of

BANDS = {
    **{"blue": 0.04, "green": 0.08, "red": 0.1, "nir": 0.4, "swir16": 0.2, "swir22": 0.12},
    **{"rededge1": 0.15, "rededge2": 0.3, "rededge3": 0.36},
}
WORKED = {  # From the papers' tables, with the numbers above put in.
    "gcvi": 4,
    "ndvi": 0.6,
    "ndwi": 1 / 3,
    "lswi": 1 / 3,
    "ndbi": -1 / 3,
    "ndsi": -3 / 7,
    "ndti": 0.25,
    "nbr2": 0.25,
    "nbr": 7 / 13,
    "evi": 0.75 / 1.7,
    "savi": 0.45,
    "rep": 705 + 35 * 0.08 / 0.15,
    "ireci": 0.52,
    "bsi": -7 / 37,
    "fapar": 0.57 * 0.949 / 0.93 + 0.001,
    "nirv": 0.208,
}


def index(name, **bands):
    cube = cube_of(["2021-06-01"], **{band: [value] for band, value in bands.items()})
    return cubes.composites(cube, bands=[name], method="median").item()


def test_every_index_gives_its_worked_value():
    assert {name: index(name, **BANDS) for name in cubes.INDICES} == pytest.approx(WORKED, rel=1e-5)


def test_a_band_comes_before_the_index_of_its_name():
    assert index("nirv", ndvi=0.58, **BANDS) == pytest.approx(0.2)


def test_division_by_zero_is_missing():
    assert np.isnan(index("gcvi", nir=0.3, green=0))


def test_users_can_add_an_index(monkeypatch):
    monkeypatch.setitem(cubes.INDICES, "mine", "-sqrt(ndvi) ** 2 + abs(red)")
    assert index("mine", **BANDS) == pytest.approx(-0.5)


@pytest.mark.parametrize(
    "formula",
    ["__import__('os').getcwd()", "nir.real", "nir[0]", "nir if red else 1", "3", "mine + 1"],
)
def test_a_formula_is_arithmetic_on_bands_and_nothing_else(monkeypatch, formula):
    monkeypatch.setitem(cubes.INDICES, "mine", formula)
    with pytest.raises(cubes.InputError, match=r"Cannot read the formula|in terms of itself"):
        index("mine", **BANDS)
