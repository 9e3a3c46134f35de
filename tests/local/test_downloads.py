"""Simulated files under providers' names, against the providers' published encodings."""

import numpy as np
import pytest

from cubes import InputError

HALF = np.repeat([0, 1], 32).reshape(8, 8)


def check(band, value):
    """The top half is clear and has `value`; the bottom half is masked."""
    np.testing.assert_allclose(band.values[..., 0, 0], value, rtol=1e-3)
    assert np.isnan(band.values[..., -1, 0]).all()


def sentinel2(put, prefix, red, suffix="_10m"):
    put(f"{prefix}B04{suffix}.tif", red)
    put(f"{prefix}SCL{suffix}.tif", 4 + 5 * HALF, "uint8")


def test_safe_products_get_the_offset_of_their_baseline(put, indexed):
    for day, baseline, red in (("20200601", "0214", 2000), ("20200611", "0500", 3000)):
        safe = f"S2A_MSIL2A_{day}T104619_N{baseline}_R051_T31UFS_{day}T120000.SAFE/GRANULE/x"
        sentinel2(put, f"{safe}/R10m/T31UFS_{day}T104619_", red)
        put(f"{safe}/R20m/T31UFS_{day}T104619_B04_20m.tif", 9, size=4)
        put(f"{safe}/QI_DATA/MSK_CLDPRB_20m.tif", 9, size=4)
    cube = indexed()
    assert list(cube) == ["red"]
    check(cube.red, [0.2, 0.2])


@pytest.mark.parametrize(
    ("prefix", "suffix", "stored", "expected"),
    [
        ("T31UFS_20220601T104619_", "_10m", 3000, 0.2),
        ("T31UFS_20200601T104619_", "_10m", 300, 0.03),
        ("S2A_31UFS_20220601_0_L2A/", "", 300, 0.03),
        ("S2A_T31UFS_20200601T104619_L2A/", "", 3000, 0.2),
    ],
)
def test_offsets_without_a_baseline(put, indexed, prefix, suffix, stored, expected):
    sentinel2(put, prefix, stored, suffix)
    check(indexed().red, expected)


@pytest.mark.parametrize("prefix", ["T31UFS_20200601T104619_", "S2A_31UFS_20220601_0_L2A/"])
def test_an_unknowable_offset_is_asked_for(put, indexed, prefix):
    sentinel2(put, prefix, 1500)
    with pytest.raises(InputError, match="--offset 0"):
        indexed()
    check(indexed("--offset", "0").red, 0.15)
    check(indexed("--offset", "-0.1").red, 0.05)


def test_the_baseline_is_read_from_the_products_metadata(put, indexed, folder):
    sentinel2(put, "T31UFS_20200601T104619_", 1500)
    (folder / "MTD_MSIL2A.xml").write_text(
        "<a><PRODUCT_URI>S2A_MSIL2A_20200601T104619_N0500</PRODUCT_URI>"
        "<PROCESSING_BASELINE>05.00</PROCESSING_BASELINE></a>"
    )
    check(indexed().red, 0.05)


def test_landsat_bands_are_numbered_by_mission(put, indexed):
    for mission, day, red, heat in (("LT05", "20100601", 3, 6), ("LC08", "20200601", 4, 10)):
        scene = f"{mission}_L2SP_198024_{day}_20200824_02_T1"
        put(f"{scene}_SR_B{red}.TIF", 10_000)
        put(f"{scene}_SR_B{red + 1}.TIF", 20_000)
        put(f"{scene}_ST_B{heat}.TIF", 44_000)
        put(f"{scene}_QA_PIXEL.TIF", np.where(HALF, 22280, 21824))
    cube = indexed()
    check(cube.red, [0.075] * 2)
    check(cube.nir, [0.35] * 2)
    check(cube.thermal, [299.39] * 2)


def test_hls_pairs_its_two_narrow_nir_bands(put, indexed):
    for kind, day, band in (("L30", 152, "B05"), ("S30", 153, "B8A")):
        scene = f"HLS.{kind}.T31UFS.2022{day}T104619.v2.0"
        put(f"{scene}.{band}.tif", 3000, "int16")
        put(f"{scene}.Fmask.tif", 64 + 2 * HALF, "uint8")
    check(indexed().nir08, [0.3, 0.3])


@pytest.mark.parametrize(
    "name",
    ["MOD13Q1.A2019017.h12v10.061.2020286153000_{}.tif", "MOD13Q1.061__{}_doy2019017_aid0001.tif"],
)
def test_modis_ignores_its_misleading_scale_tag(put, indexed, name):
    put(name.format("250m_16_days_NDVI"), 8000, "int16", scales=[10_000])
    put(name.format("250m_16_days_pixel_reliability"), 3 * HALF, "int8")
    cube = indexed()
    check(cube.ndvi, 0.8)
    assert [str(t.values[0])[:10] for t in (cube.time, cube.end_time)] == [
        "2019-01-17",
        "2019-02-01",
    ]


@pytest.mark.parametrize(
    ("name", "dtype", "message"),
    [
        ("T31UFS_20220601T104619_B04.tif", "uint16", "Level-1C"),
        ("LC08_L1TP_198024_20200601_20200824_02_T1_B4.TIF", "uint16", "Level-2"),
        ("LC08_L2SP_198024_20200601_20200824_02_T1_SR_B4.TIF", "float32", "converted"),
        ("LC08_L2SP_198024_20200601_20200824_02_T1_SR_B4.TIF", "uint16", "cannot be masked"),
    ],
)
def test_what_would_give_wrong_reflectance_is_refused(put, indexed, name, dtype, message):
    put(name, 1, dtype)
    with pytest.raises(InputError, match=message):
        indexed()


def test_a_scene_without_its_quality_layer_is_named(put, index, folder, caplog):
    sentinel2(put, "T31UFS_20220601T104619_", 1500)
    put("T31UFS_20220611T104619_B04_10m.tif", 1500)
    index(folder)
    (warning,) = (record.message for record in caplog.records if record.levelname == "WARNING")
    assert "20220611" in warning
    assert "20220601" not in warning
