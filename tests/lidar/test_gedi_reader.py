import json
import shutil
from datetime import datetime

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cubes
from cubes.files.storage import locate
from cubes.labels.lidar import granules
from cubes.labels.lidar.gedi import read_gedi, read_shots
from pipelines.demo.gedi import overpass, write_granules
from pipelines.demo.landscape import square_grid
from tests.support.web import Files

HEIGHTS = [f"rh{n}" for n in range(101)]


@pytest.fixture(scope="module")
def cerrado(shared):
    return read_gedi(shared / "lidar/gedi_v1_cerrado")


def simulated(count=40):
    rng = np.random.default_rng(0)
    return overpass(square_grid(8), np.ones((8, 8)), datetime(2020, 8, 1), count, rng, poor=0.4)


def check_first(shots, number, lat, lon, time, **heights):
    first = shots[shots.shot_number == number].iloc[0]
    assert (first.geometry.y, first.geometry.x) == pytest.approx((lat, lon), abs=1e-12)
    assert first.time.round("ms") == pd.Timestamp(time)
    assert first[list(heights)].tolist() == pytest.approx(list(heights.values()), abs=0.005)


def test_version_1_granules_give_the_published_values(cerrado):
    assert cerrado.beam.value_counts().to_dict() == {
        **{1: 16, 2: 37, 3: 60, 5: 73, 6: 61, 8: 38, 11: 16}
    }
    assert (cerrado.shot_number.dtype, cerrado.crs) == ("uint64", "EPSG:4326")
    assert (cerrado.quality_flag.sum(), cerrado.degrade_flag.sum()) == (301, 0)
    assert (cerrado.view_angle.min(), cerrado.view_angle.max()) == pytest.approx(
        (1.5444422, 1.5569938), abs=1e-7
    )
    assert ((cerrado.sensitivity >= 0.95).sum(), (cerrado.rh100 > 10).sum()) == (247, 15)
    place = (19640119100108615, -13.726368834795366, -44.13998943428699, "2019-04-18T08:21:59.752")
    check_first(cerrado, *place, rh0=-4.86, rh50=-0.14, rh95=2.65, rh100=4.30)
    assert cerrado.view_angle[0] == pytest.approx(1.5484339, abs=1e-7)
    assert cerrado.attrs["missing"] == {}


def test_chewie_tables_join_although_their_rows_differ_in_order(shared):
    folder = shared / "lidar/gedi_v2_redwoods_parquet"
    shots = read_gedi(folder / "*.parquet")
    assert (len(shots), shots.shot_number.nunique(), shots.quality_flag.sum()) == (1174, 1174, 956)
    assert ((shots.quality_flag == 1) & (shots.sensitivity >= 0.95)).sum() == 874
    place = (233300200300278326, 41.43541736351582, -124.0770667647689, "2023-01-25T06:09:04.645")
    check_first(shots, *place, rh95=1.83, rh100=2.32)
    l2b = pd.read_parquet(next(folder.glob("GEDI02_B*")))
    angles = dict(zip(l2b.shot_number.tolist(), l2b.local_beam_elevation, strict=True))
    assert shots.view_angle.tolist() == [angles[number] for number in shots.shot_number.tolist()]


def test_what_a_subset_lacks_is_named_and_left_empty(shared, caplog):
    folder = shared / "lidar/gedi_v2_granules"
    shots = read_gedi(folder)
    assert (len(shots), (shots[HEIGHTS] == 0).all(axis=1).sum()) == (8000, 7164)
    place = (28120000400277537, -0.08760510504112728, -46.66235882658251, "2019-06-11T23:35:23.533")
    check_first(shots, *place, rh95=1.61)
    assert shots[["quality_flag", "degrade_flag", "view_angle"]].isna().all(axis=None)
    missing = [["quality_flag", "degrade_flag"], ["local_beam_elevation"]]
    assert list(shots.attrs["missing"].values()) == missing
    assert "There is no quality_flag in" in caplog.text
    (l2b,) = folder.glob("GEDI02_B*")
    assert read_shots(locate(l2b)).rows.shot_number[0] == 21020000100000001
    with pytest.raises(cubes.InputError, match="all GEDI L2B"):
        read_gedi(l2b)


def test_gedidb_counts_from_one_and_its_rh100_is_not_ours(shared):
    shots = read_gedi(shared / "lidar/gedi_gedidb_csv")
    place = (84480000200057402, 6.196893781016448, 9.329960494393424, "2020-06-09T08:18:44.717")
    check_first(shots, *place, rh95=3.58, rh100=4.03)
    assert (len(shots), shots.beam[0], set(HEIGHTS) <= set(shots)) == (5, 0, True)


def earth_engine(shots, path):
    table = pd.DataFrame(shots[["quality_flag", "degrade_flag", *HEIGHTS]])
    table = table.assign(
        shot_number=shots.shot_number.astype(str),
        delta_time=(shots.time - pd.Timestamp("2018")).dt.total_seconds(),
        local_beam_elevation=shots.view_angle,
        **{".geo": [json.dumps(point.__geo_interface__) for point in shots.geometry]},
    )
    table.to_csv(path, index_label="system:index")


def gedixr(shots, path):
    table = gpd.GeoDataFrame((shots[HEIGHTS] * 100).round().astype(int), geometry=shots.geometry)
    table["shot"] = [f"{number:018d}" for number in shots.shot_number]
    table["acq_time"] = shots.time
    (table.to_parquet if path.suffix == ".parquet" else table.to_file)(path)


@pytest.mark.parametrize(
    ("export", "name"), [(earth_engine, "a.csv"), (gedixr, "a.parquet"), (gedixr, "a.gpkg")]
)
def test_exports_give_the_granules_shots(cerrado, tmp_path, export, name):
    export(cerrado, tmp_path / name)
    shots = read_gedi(tmp_path / name)
    assert shots.shot_number.equals(cerrado.shot_number)
    np.testing.assert_allclose(shots[HEIGHTS], cerrado[HEIGHTS], atol=0.0051)
    np.testing.assert_allclose(shots.get_coordinates(), cerrado.get_coordinates(), atol=1e-9)
    assert (shots.time - cerrado.time).abs().max() < pd.Timedelta("2ms")


@pytest.mark.parametrize("version", [2, 3])
def test_later_versions_join_by_shot_number(tmp_path, version):
    given = simulated()
    write_granules(tmp_path, given, 23330, version)
    order = ["view_angle", "quality_flag", "degrade_flag", "rh98"]
    found = read_gedi(tmp_path).sort_values("view_angle")[order].astype(float)
    expected = given.rename(columns={"angle": "view_angle"}).sort_values("view_angle")[order]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@given(st.floats(0, 1), st.floats(0.01, 1))
def test_reading_by_area_equals_cutting_afterwards(shared, cerrado, start, width):
    west, south, east, north = cerrado.total_bounds
    box = [west + start * (east - west), south - 1, 0, north - 0.001]
    box[2] = box[0] + width * (east - west)
    (l2a,) = (shared / "lidar/gedi_v1_cerrado").glob("GEDI02_A*")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(granules, "_ROWS_AT_ONCE", 25)
        shots = read_gedi(l2a, area=box)
    expected = cerrado.cx[box[0] : box[2], box[1] : box[3]]
    assert shots.shot_number.tolist() == expected.shot_number.tolist()
    np.testing.assert_array_equal(shots[HEIGHTS], expected[HEIGHTS])


def test_a_remote_granule_is_read_by_ranges(tmp_path):
    paths = write_granules(tmp_path, simulated(), 1)
    with Files(tmp_path) as server:
        remote = read_gedi([f"{server.url}/{server.container}/{path.name}" for path in paths])
    assert remote.equals(read_gedi(paths))


@pytest.mark.parametrize("dataset", ["rh", "lat_lowestmode", "shot_number"])
def test_a_missing_dataset_is_named(tmp_path, dataset):
    l2a, _ = write_granules(tmp_path, simulated(), 1)
    with h5py.File(l2a, "r+") as granule:
        del granule[f"BEAM0101/{dataset}"]
    with pytest.raises(cubes.InputError, match=f"lacks the dataset BEAM0101/{dataset}"):
        read_gedi(tmp_path)


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("shot_number,rh98", "2.333002003002783e17,2", "lost digits"),
        ("shot_number,rh_98", "1,2", "may be RH98 or, as in gedidb, RH97"),
        ("shot_number,rh98", "1,250", "cannot be metres"),
        ("shot_number,height", "1,2", "no relative heights"),
        ("rh98,local_beam_elevation", "2,88.5", "radians"),
        ("rh98,quality_flag", "2,0.5", "quality_flag of 0.5"),
    ],
)
def test_tables_that_could_be_misread_are_refused(tmp_path, header, row, message):
    (tmp_path / "a.csv").write_text(f"lon,lat,{header}\n4.5,50.5,{row}\n")
    with pytest.raises(cubes.InputError, match=message):
        read_gedi(tmp_path / "a.csv")


def test_a_row_of_units_is_no_shot(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("Lon;Lat;RH98;Quality Flag\n-;-;-;-\n4,5;50,5;2,25;TRUE\n")
    shots = read_gedi(tmp_path / "a.csv")
    assert (shots.rh98.tolist(), shots.quality_flag.tolist()) == ([2.25], [1])
    assert shots.shot_number.isna().all()
    assert "left out row 2, without coordinates" in caplog.text


def test_paths_folders_and_patterns(tmp_path):
    paths = write_granules(tmp_path / "2020[a]" / "deep", simulated(), 1)
    for stray in ("._GEDI02_A.h5", "GEDI02_A.h5.xml", "notes.csv"):
        (paths[0].parent / stray).write_text("x")
    expected = list(map(locate, paths))
    for spelling in ("2020[a]", "**/GEDI*", ["2020[a]/deep", paths[0]], "2020*"):
        assert granules.list_granules(spelling, locate(tmp_path)) == expected
    for spelling, message in (("*.nc", "No file matches"), ("x.h5", "not exist"), ([], "Name the")):
        with pytest.raises(cubes.InputError, match=message):
            granules.list_granules(spelling, locate(tmp_path))
    shutil.copy(paths[0].parent / "notes.csv", paths[0])
    with pytest.raises(cubes.InputError, match="download it again"):
        read_gedi(paths)
