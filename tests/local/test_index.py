"""Folders of the user's own naming."""

import json
import subprocess
import sys
from datetime import date, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cubes
from cubes import InputError
from cubes.catalog.local.names import span_in
from cubes.catalog.local.timelines import read_timeline


def days(cube):
    return cube.time.dt.strftime("%Y-%m-%d").values.tolist()


@given(
    st.dates(date(1972, 1, 1), date(2099, 1, 1)),
    st.sampled_from(["%Y%m%d", "%Y-%m-%d", "%Y_%m_%d", "%Y.%m.%d", "A%Y%j", "%Y/%m/%d/x"]),
)
def test_any_date_written_year_first_is_found(day, spelling):
    span = span_in(f"h12v10_30m_{day.strftime(spelling)}_epsg.3035_v20230720.tif")
    assert span.start.date() == span.end.date() == day


def test_tiles_are_mosaicked_and_masked_by_a_coarser_layer(put, indexed):
    for left, value, scl in ((500_000, 1000, 4), (500_080, 2000, 9)):
        put(f"{left}/2021-06-01_red.tif", value, left=left, scales=[1e-4], offsets=[0.01])
        put(f"{left}/2021-06-01_SCL.tif", scl, "uint8", size=4, left=left)
    np.testing.assert_allclose(indexed().red[0, 0], [0.11] * 8 + [np.nan] * 8, atol=1e-5)


def test_a_pattern_and_stated_encodings(put, indexed):
    put("B4 of 01022021.tif", 300)
    put("B4 of 02032021.tif", 7)
    with pytest.raises(InputError, match="--pattern"):
        indexed()
    cube = indexed(
        *("--pattern", "{band} of {date:%d%m%Y}.tif", "--band", "B4=red"),
        *("--scale", "red=0.001", "--offset", "-0.1", "--nodata", "7"),
    )
    assert days(cube) == ["2021-02-01", "2021-03-02"]
    np.testing.assert_allclose(cube.red[:, 0, 0], [0.2, np.nan], atol=1e-5)


def test_no_scale_is_invented_for_reflectance(put, indexed, caplog):
    put("red_20210601.tif", 1234)
    assert indexed().red[0, 0, 0] == 1234
    assert "state no scale" in caplog.text


@pytest.mark.parametrize("fill", [-3000, -9999])
def test_an_untagged_fill_of_a_wrapped_index_is_missing(put, indexed, fill):
    put("ndvi_20210601.tif", np.tile([8000, 2**16 - 500, 2**16 + fill, 0], 16).reshape(8, 8))
    np.testing.assert_allclose(indexed().ndvi[0, 0, :4], [0.8, -0.05, np.nan, 0], atol=1e-6)


def test_65535_is_a_fill_where_nothing_else_is_negative(put, indexed):
    put("ndvi_20210601.tif", np.tile([8000, 65535], 32).reshape(8, 8))
    np.testing.assert_allclose(indexed().ndvi[0, 0, :2], [0.8, np.nan], atol=1e-6)


def test_band_descriptions_name_bands_or_dates(put, indexed):
    put("scene_20210601.tif", [0.1, 0.4], "float32", descriptions=["Red", "NIR"])
    put("evi.tif", [0.7, 0.6], "float32", descriptions=["2021-07-01", "2021-06-01"])
    cube = indexed().isel(x=0, y=0)
    np.testing.assert_allclose(cube.evi, [0.6, 0.7])
    np.testing.assert_allclose([cube.red[0], cube.nir[0]], [0.1, 0.4])


def test_monthly_composites_of_unknown_bands_stay_apart(put, indexed):
    for name, value in (("lai_2020-01", 1), ("lai_2020-02", 2), ("fpar_2020-03", 3)):
        put(f"site_{name}.tif", value)
    put("site_fpar_2020-04.tif", 4)
    cube = indexed().isel(x=0, y=0)
    np.testing.assert_array_equal(cube.lai, [1, 2, np.nan, np.nan])
    assert str(cube.end_time.values[1]).startswith("2020-02-29T23:59:59")


def test_a_stack_needs_one_date_per_band(put, indexed, tmp_path):
    put("ndvi.tif", [0.1, 0.2, 0.3, 0.4, 0.5], "float32")
    (tmp_path / "d.csv").write_text("2020-01-01\n2020-01-02\n")
    with pytest.raises(InputError, match="give --dates"):
        indexed()
    with pytest.raises(InputError, match="5 bands, but --dates lists 2"):
        indexed("--dates", tmp_path / "d.csv")


@pytest.mark.parametrize(
    "content",
    [
        b"2020-01-02\n2020-01-18",
        "2020-01-02\r\n2020-01-18\r\n".encode("utf-16"),
        "Série\n\nn°;date\n2;18.01.2020\n1;02.01.2020\n;\n".encode("cp1252"),
        b"\xef\xbb\xbf1/2/2020\n1/18/2020\n",
        b'date\n"Jan 2, 2020"\n18 January 2020\n',
        b"A2020002\nA2020018\n",
    ],
)
def test_lists_of_dates_as_people_save_them(tmp_path, content):
    (tmp_path / "d.csv").write_bytes(content)
    assert read_timeline(tmp_path / "d.csv") == [datetime(2020, 1, 2), datetime(2020, 1, 18)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("01/02/2020\n01/03/2020", "day or the month first. Write"),
        ("2020-01-01\n2020-02-30", "2020-02-30"),
        ("2020-01-01\n2020-01-01", "repeats"),
        ("a\nb", "no dates"),
    ],
)
def test_doubtful_lists_of_dates_are_refused(tmp_path, content, message):
    (tmp_path / "d.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_timeline(tmp_path / "d.csv")


def test_only_its_own_catalog_is_replaced(put, index, folder):
    put("a/red_20210601.tif", 1)
    (folder / "items.json").write_text('{"features": []}')
    with pytest.raises(InputError, match="not written by"):
        index(folder)
    assert (folder / "items.json").read_text() == '{"features": []}'
    index(folder, "--overwrite")
    put("a/red_20210602.tif", 1)
    index(folder)
    with pytest.raises(InputError, match="another folder"):
        index(folder / "a", "-o", folder)
    assert len(cubes.search(folder)) == 2
    (folder / "catalog.json").write_text("{}")
    with pytest.raises(InputError, match="would read it instead"):
        index(folder)


def test_catalog_and_files_move_together(put, index, folder, tmp_path):
    put("vår åker/red_20210601.tif", 5)
    index(folder, "-o", tmp_path / "stac" / "mine.json")
    (tmp_path / "moved").mkdir()
    for name in ("files", "stac"):
        (tmp_path / name).rename(tmp_path / "moved" / name)
    catalog = tmp_path / "moved/stac/mine.json"
    assert json.loads(catalog.read_bytes())["features"][0]["assets"]["red"]["href"][:3] == "../"
    assert cubes.load(cubes.search(catalog)).red[0, 0, 0] == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--scale", "rde=2"], "Did you mean 'red'"),
        (["--scale", "0"], "cannot be 0"),
        (["--nodata", "-1"], "cannot occur"),
        (["--band", "nir=red"], "both hold red"),
        (["--pattern", "{day}.tif"], "no field"),
        (["--pattern", "{date}.jp2"], "do not match"),
    ],
)
def test_bad_options_write_nothing(put, index, folder, options, message):
    put("red_20210601.tif", 1)
    put("nir_20210601.tif", 1)
    with pytest.raises(InputError, match=message):
        index(folder, *options)
    assert not (folder / "items.json").exists()


def test_a_broken_file_is_named_and_can_be_left_out(put, indexed, folder):
    put("red_20210601.tif", 1)
    (folder / "red_20210602.tif").write_text("Please log in")
    with pytest.raises(InputError, match=r"red_20210602\.tif"):
        indexed()
    assert days(indexed("--exclude", "*0602*")) == ["2021-06-01"]


def test_the_command_imports_nothing_heavy_until_it_runs():
    code = "import sys, pipelines.commands.indexing; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
