"""Labels, legends and areas in every format, and the keys that settle what they leave open."""

import json
import zipfile

import geopandas as gpd
import pandas as pd
import pytest
import shapely

from cubes import InputError, read_labels
from cubes.areas import read_area
from cubes.labels.codes import read_codes

NAMES = ["maïs", "NA", "小麦"]
BOXES = [shapely.box(4 + n, 50, 4.5 + n, 50.5) for n in range(3)]
FIELDS = gpd.GeoDataFrame({"crop": NAMES}, geometry=BOXES, crs=4326)
FORMATS = "gpkg geojson shp zip kml kmz parquet wkb.parquet csv geo.csv xlsx".split()  # noqa: SIM905


def save(folder, ending, frame=FIELDS):
    path, plain = folder / f"fields.{ending}", pd.DataFrame(frame[["crop"]])
    match ending:
        case "zip" | "kmz":
            save(folder, {"zip": "shp", "kmz": "kml"}[ending], frame)
            parts = list(folder.iterdir())
            with zipfile.ZipFile(path, "w") as archive:
                for part in parts:
                    archive.write(part, f"export/{part.name}")
                    archive.writestr(f"__MACOSX/export/._{part.name}", b"\0")
        case "parquet":
            frame.to_parquet(path)
        case "wkb.parquet":
            plain.assign(geom=frame.geometry.to_wkb()).to_parquet(path)
        case "csv":
            plain.assign(WKT=frame.geometry.to_wkt()).to_csv(path, sep=";")
        case "geo.csv":
            plain.assign(**{".geo": shapely.to_geojson(frame.geometry.values)}).to_csv(path)
        case "xlsx":
            plain.assign(geometry=frame.geometry.to_wkt()).to_excel(path)
        case _:
            frame.to_file(path, driver="KML" if ending == "kml" else None)
    return path


@pytest.fixture
def written(tmp_path):
    def write(text, name="labels.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize("ending", FORMATS)
def test_every_format_gives_the_same_labels_and_area(tmp_path, ending):
    path = save(tmp_path, ending)
    labels = read_labels(path, column="Crop")
    assert list(labels["label"]) == NAMES
    assert labels.crs.to_epsg() == 4326
    assert shapely.equals(labels.geometry.values, BOXES).all()
    assert read_area(path).equals(shapely.union_all(BOXES))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("Lat;Long;Crop\n50,125;4,500;rye", {}),
        ("Y,X,class\n50.125,4.5,rye", {}),
        ("Latitude (°),Longitude (°),label\n50°7'30\"N,4°30'E,rye", {}),
        ('crop,lon,lat,.geo\nrye,4.5,50.125,"{""type"":""MultiPoint"",""coordinates"":[]}"', {}),
        ("crop,geom\nrye,SRID=4326;POINT Z (4.5 50.125 9)", {}),
        ("a,b,crop\n50.125,4.5,rye", {"coordinates": ["b", "a"]}),
        ("lon,lat,crop\n50.125,4.5,rye", {"swap_xy": True}),
    ],
)
def test_coordinates_in_tables(written, text, keys):
    labels = read_labels(written(text), **keys)
    assert (labels["label"].item(), labels.geometry.item().wkt) == ("rye", "POINT (4.5 50.125)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,crop\n1,2,rye", "`coordinates"),
        ("x,y,crop\n574680,5622440,rye", "row 2.*not in degrees.*`crs`"),
        ("lon,lat,crop\n40,-100,rye", "seem swapped.*`swap_xy"),
        ("lon,lat,crop\n4,50,a\n4,50,a\n4,5000,a", "row 4.*unlike most"),
        ("wkt,crop\nPOINT (1 2),a\nPOLYGON ((1,a\n", "row 3: 'POLYGON"),
        ("lon,lat,crop,date\n4,50,a,01/02/2019", "`day_first`"),
        ("lon,lat,crop,year\n4,50,a,19", "row 2: '19'.*not a year"),
        ("lon,lat,crop,from,to\n4,50,a,2019-05-01,2019-04-01", "row 2.*before"),
        ("lon,lat,crop\n", "no rows"),
    ],
)
def test_what_is_unclear_names_its_cause(written, text, message):
    with pytest.raises(InputError, match=message):
        read_labels(written(text))


def test_day_and_month_are_settled_by_the_key_or_by_another_column(written):
    path = written("lon,lat,crop,date\n4,50,a,01/02/2019")
    months = [read_labels(path, day_first=first)["date"].item().month for first in (True, False)]
    assert months == [2, 1]
    path = written("lon,lat,crop,Start Date,End Date\n4,50,a,01/09/2018,31/08/2019")
    assert read_labels(path)["from"].item() == pd.Timestamp("2018-09-01")


@pytest.mark.parametrize("ending", ["shp", "csv", "geojson"])
def test_projected_coordinates_need_a_crs(tmp_path, ending):
    path = save(tmp_path, ending, FIELDS.to_crs(32631))
    path.with_suffix(".prj").unlink(missing_ok=True)
    if ending == "geojson":
        assert read_labels(path).crs.to_epsg() == 32631
        path.write_text(json.dumps(json.loads(path.read_bytes()) | {"crs": None}))
    with pytest.raises(InputError, match="`crs`"):
        read_labels(path)
    with pytest.raises(InputError, match=r"`crs`.*`area: \{path"):
        read_area(path)
    expected = pytest.approx(FIELDS.total_bounds, abs=1e-3)
    assert read_labels(path, crs="32631").to_crs(4326).total_bounds == expected
    assert read_area({"path": path, "crs": "EPSG:32631"}).bounds == expected


@pytest.mark.parametrize("encoding", ["utf-8", "cp1251"])
def test_a_shapefile_that_does_not_name_its_encoding(tmp_path, encoding):
    names = ["пшеница", "овес", "картофель"]
    FIELDS.assign(crop=names).to_file(tmp_path / "a.shp", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    assert list(read_labels(tmp_path / "a.shp")["label"]) == names


def test_kml_in_a_declared_code_page(tmp_path):
    path = save(tmp_path, "kml", FIELDS[:1])
    path.write_text(path.read_text("utf-8").replace("utf-8", "windows-1252"), "cp1252")
    assert read_labels(path)["label"].item() == "maïs"


def test_one_of_several_layers_must_be_named(tmp_path):
    (tmp_path / "folder").mkdir()
    for name, rows in {"old": FIELDS[:1], "new": FIELDS[1:]}.items():
        rows.to_file(tmp_path / "a.gpkg", layer=name)
        rows.to_file(tmp_path / f"folder/{name}.shp")
    for path in (tmp_path / "a.gpkg", tmp_path / "folder"):
        for read in (read_labels, read_area):
            with pytest.raises(InputError, match=r"2 layers.*`layer`"):
                read(path)
        assert list(read_labels(path, layer="new")["label"]) == NAMES[1:]
        assert read_area({"path": path, "layer": "old"}).equals(BOXES[0])


def test_polygons_are_repaired_and_dropped_rows_counted(written, caplog):
    rows = [
        "a;POLYGON ((0 0, 2 2, 2 0, 0 2, 0 0))",
        "b;POLYGON ((0 0, 1 0, 1 1, 0 1))",
        ";POINT (1 1)",
        "c;",
        "d;LINESTRING (0 0, 1 1)",
        "e;POINT (9 9)",
    ]
    labels = read_labels(written("\n".join(["crop;wkt", *rows])), area=[0, 0, 3, 3])
    assert list(shapely.area(labels.geometry.values)) == [2, 1]
    reasons = ("without a class", "without a geometry", "that are lines", "outside the area")
    assert labels.attrs == {"dropped": dict.fromkeys(reasons, 1), "repaired": 1}
    assert "without a geometry (row 5)" in caplog.text


def test_geojson_in_utf16_and_with_a_damaged_feature(written):
    text = FIELDS.to_json(ensure_ascii=False)
    assert list(read_labels(written(text, "a.geojson", "utf-16"))["label"]) == NAMES
    with pytest.raises(InputError, match="feature 1, is not valid GeoJSON"):
        read_area(written(text.replace("Polygon", "Polgon", 1), "a.geojson"))


@pytest.mark.parametrize("ending", ["gpkg", "geojson", "shp", "zip", "kml", "parquet", "xlsx"])
def test_a_file_cut_short_is_refused(tmp_path, ending):
    path = save(tmp_path, ending)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=path.name):
        read_labels(path)


def test_legends(written):
    legend = written("Legend;\n\nClass Name;VALUE\nmaïs;5,0\nNA;007\n", "legend.csv", "cp1252")
    assert read_codes(legend) == {5: "maïs", 7: "NA"}
    labels = read_labels(written("lon,lat,crop\n4,50,5.0\n4,50,007\n4,50,9"), legend=legend)
    assert list(labels["label"]) == ["maïs", "NA"]
    legend = written("code,name\n1,大豆", "legend.csv", "gbk")
    with pytest.raises(InputError, match=r"`encoding`.*`legend: \{path"):
        read_codes(legend)
    assert read_codes({"path": legend, "encoding": "gbk"}) == {1: "大豆"}


def test_real_samples_read_the_same_as_a_european_spreadsheet_saves_them(shared, tmp_path):
    original = shared / "scenes/mato-grosso/samples.csv"
    rows = pd.read_csv(original, parse_dates=["from", "to"], float_precision="round_trip")
    rows = rows.astype({"from": "datetime64[ns]", "to": "datetime64[ns]"})
    options = {"sep": ";", "decimal": ",", "date_format": "%d/%m/%Y", "encoding": "utf-16"}
    rows.iloc[:, ::-1].rename(columns=str.upper).to_csv(tmp_path / "a.csv", **options)
    for labels in (read_labels(original), read_labels(tmp_path / "a.csv", day_first=True)):
        assert labels[["label", "from", "to"]].equals(rows[["label", "from", "to"]])
        assert list(labels.geometry.x) == list(rows["longitude"])
