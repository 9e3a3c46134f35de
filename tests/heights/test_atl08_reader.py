import shutil
from collections import Counter

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pytest

import cubes
from cubes.labels.lidar.segments import SegmentFilters

CLIP = "lidar/icesat2_atl03_atl08_clip/atl08_clip.h5"
ONTARIO = "lidar/icesat2_atl08_v4_ontario"


def kept(segments, **filters):
    return int((~pd.DataFrame(SegmentFilters(**filters).failures(segments)).any(axis=1)).sum())


def test_the_wyoming_clip_gives_its_known_values(shared):
    segments = cubes.read_atl08(shared / CLIP)
    assert list(segments["segment_id"]) == list(range(771236, 771281))
    totals = segments[["photons", "ground_photons", "vegetation_photons", "signal_photons"]].sum()
    assert list(totals) == [1771, 181, 1300, 1481]
    heights = segments["median_height"]
    np.testing.assert_allclose(heights[:5], [3.1172, 2.5051, 3.9146, 4.2188, 4.4148], atol=1e-4)
    assert (heights.sum(), heights.median()) == pytest.approx((121.3301, 2.5132), abs=1e-4)
    first = segments.iloc[0]
    assert (first.geometry.y, first.geometry.x) == pytest.approx((41.539043, -106.56987), abs=5e-6)
    assert abs(first["time"] - pd.Timestamp("2022-04-01T22:23:04.081")).total_seconds() < 0.01
    assert not segments["night"].any()
    assert not segments["strong_beam"].any()
    assert (first["beam"], first["version"]) == ("gt1r", "006")
    with h5py.File(shared / CLIP) as file:
        photons = {name: values[:] for name, values in file["gt1r/signal_photons"].items()}
    own = photons["ph_h"][(photons["ph_segment_id"] == 771236) & (photons["classed_pc_flag"] > 1)]
    assert first["mean_height"] == pytest.approx(own.mean())
    assert first["p95_height"] == pytest.approx(np.percentile(own, 95))


def test_the_papers_filters_keep_what_they_should_of_the_clip(shared):
    segments, anytime = cubes.read_atl08(shared / CLIP), {"night": False, "strong_beam": False}
    assert kept(segments) == 0
    assert kept(segments, **anytime) == 25
    assert kept(segments, **anytime, min_photons=10, min_ground_photons=3) == 11


def test_version_4_is_placed_along_its_track_and_loses_no_photon(shared):
    segments = cubes.read_atl08(shared / ONTARIO)
    by_beam = segments.groupby("beam")
    assert list(by_beam["photons"].sum()) == [2717, 1130, 2374, 490]
    assert list(by_beam["strong_beam"].all()) == [True, False, True, False]
    enough = segments[segments["vegetation_photons"] >= 3]
    assert Counter(enough["beam"]) == {"gt1l": 24, "gt1r": 62, "gt2r": 3}
    track = segments[segments["beam"] == "gt1l"].to_crs(segments.estimate_utm_crs())
    steps = track.distance(track.shift()) / track["segment_id"].diff().astype(float)
    assert steps.median() == pytest.approx(20, abs=0.5)


def test_positions_without_the_20_m_arrays_are_close_to_nasas(shared, tmp_path):
    copy = shutil.copyfile(shared / CLIP, tmp_path / "old.h5")
    with h5py.File(copy, "r+") as file:
        del file["gt1r/land_segments/latitude_20m"], file["gt1r"].attrs["atlas_beam_type"]
        file["orbit_info/sc_orient"][...] = 1
    stated, inferred = (cubes.read_atl08(path).to_crs(32613) for path in (shared / CLIP, copy))
    assert stated.distance(inferred).max() < 5
    assert inferred["strong_beam"].all()


def test_an_area_limits_the_rows_and_a_granule_without_photons_is_refused(shared):
    assert len(cubes.read_atl08(shared / CLIP, area=[-107, 41.5384, -106, 42])) == 4
    assert cubes.read_atl08(shared / CLIP, area=[0, 0, 1, 1]).empty
    with pytest.raises(cubes.InputError, match="lacks the dataset gt1l/signal_photons"):
        cubes.read_atl08(shared / "lidar/icesat2_atl08_nsidc")
    with pytest.raises(cubes.InputError, match="not ATL08"):
        cubes.read_atl08(shared / "lidar/gedi_v1_cerrado")


@pytest.mark.parametrize("name", ["saved.parquet", "saved.gpkg", "saved.csv"])
def test_saved_segments_read_back(shared, tmp_path, name):
    segments, path = cubes.read_atl08(shared / CLIP), tmp_path / name
    {".parquet": segments.to_parquet, ".gpkg": segments.to_file, ".csv": segments.to_csv}[
        path.suffix
    ](path)
    again = cubes.read_atl08(path)
    pd.testing.assert_frame_equal(*(s.to_wkt().drop(columns="time") for s in (again, segments)))


def test_openlandmap_tables(tmp_path):
    (tmp_path / "olm.csv").write_text(
        "lat,lon,lat_20m,lon_20m,med_ht,p95_ht,n_ph_20m,n_ph_te_20m,bin0,bin1,bin2,bin3,bin4,"
        "night_flag,beam_strength,start_dt\n"
        "-15,-50,-15.0002,-50.0001,1.5,4,30,12,1,2,3,0,0,1,strong,2020-03-04 05:06:07\n"
    )
    (row,) = cubes.read_atl08(tmp_path / "olm.csv").itertuples()
    assert (row.geometry.x, row.median_height, row.p95_height) == (-50.0001, 1.5, 4)
    assert (row.photons, row.vegetation_photons, row.signal_photons) == (30, 6, 18)
    assert row.night
    assert row.strong_beam
    assert row.time.month == 3


@pytest.mark.parametrize("name", ["sliderule.parquet", "sliderule.csv"])
def test_sliderule_tables(tmp_path, name):
    columns = {
        "canopy_h_metrics": [np.arange(1, 21) / 2] * 2,
        **{"veg_ph_count": 9, "gnd_ph_count": 4, "ph_count": 15, "gt": [10, 60], "spot": [1, 6]},
        "solar_elevation": [-20.0, 3.0],
    }
    times = pd.to_datetime(["2021-05-06", "2021-07-08"]).rename("time")
    table = gpd.GeoDataFrame(columns, times, geometry=gpd.points_from_xy([3, 4], [5, 6]), crs=7912)
    (table.to_csv if name.endswith("csv") else table.to_parquet)(tmp_path / name)
    segments = cubes.read_atl08(tmp_path / name)
    assert list(segments["median_height"]) == [5, 5]
    assert list(segments["p95_height"]) == [9.5, 9.5]
    assert list(segments["night"]) == list(segments["strong_beam"]) == [True, False]
    assert list(segments["beam"]) == ["gt1l", "gt3r"]
    assert list(segments["time"]) == list(times)
