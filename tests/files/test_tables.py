"""Tables as people save them give the cells that were typed."""

import csv
import gzip
import io
from datetime import date, datetime

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cubes import InputError
from cubes.files.dates import parse_dates
from cubes.files.numbers import parse_degrees, parse_numbers
from cubes.files.tables import TableFormat, read_table

CLEAN = 'crop,area,note\nmaïs,1.5,"a, b"\nNA,20.25,\n'
SHOTS = [84480000200057403, 2**64 - 1]


@pytest.fixture
def table(tmp_path):
    def read(content, columns=None, **format):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, TableFormat.parse(format), expected=["crop"], columns=columns)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "sep=;\nCROP;Area (ha);Note\nmaïs;1,5;a, b\nNA;20,25\n",
        "Survey, 2019\n\n Crop \tarea\tnote\n\t\t\nmaïs\t1,5\ta, b\n\nNA\t20,25\t\n",
        "Survey;;\nBy;me;\n;;\ncrop;area;note;;\nmaïs;1.5;a, b;;\nNA;20.25;x;;\n",
        'crop, area, note\n"maïs" , 1.5, "a, b"\ncrop,area,note\nNA, 20.25,',
        "crop|area|note\nmaïs|1.5|a, b\nNA|20.25|\n",
        'crop  area note\nmaïs  1.5  "a, b"\nNA 20.25\n',
    ],
)
def test_every_usual_form_gives_the_same_cells(table, content):
    found = table(content)
    assert list(found.rows[found.require("crop")]) == ["maïs", "NA"]
    assert list(found.numbers(found.require("area"))) == [1.5, 20.25]
    assert found.rows[found.require("note")].iloc[0] == "a, b"


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", "blé maïs Rüben caña"),
        ("cp1250", "pšenice kukuřice ječmen řepka"),
        ("cp1250", "żyto jęczmień łąka"),
        ("cp1254", "buğday mısır ayçiçeği"),
        ("mac_roman", "blé maïs pâturage"),
        ("cp1251", "Пшеница кукуруза подсолнечник ячмень"),
        ("cp1253", "σιτάρι καλαμπόκι βαμβάκι"),
        ("cp1256", "القمح الذرة البرسيم"),
        ("cp874", "ข้าว อ้อย ยางพารา"),
        ("gbk", "小麦 玉米 水稻 大豆 棉花"),
        ("gbk", "小麦 谷子 花生 blé"),
        ("big5", "小麥 玉米 水稻 大豆"),
        ("cp932", "小麦 とうもろこし 水稲 大豆"),
        ("cp949", "옥수수 보리 감자 고구마 배추"),
    ],
)
def test_a_code_page_is_found_and_reported(table, caplog, encoding, names):
    content = "crop,n\n" + "".join(f"{name},1\n" for name in names.split())
    assert list(table(content.encode(encoding)).rows["crop"]) == names.split()
    assert "set `encoding`" in caplog.text


def test_an_unclear_code_page_is_settled_by_its_key(table):
    content = "crop,n\n大豆,1\n".encode("gbk")
    with pytest.raises(InputError, match=r"gb18030 gives '大豆'.*Set `encoding`"):
        table(content)
    assert list(table(content, encoding="gbk").rows["crop"]) == ["大豆"]
    with pytest.raises(InputError, match="'klingon' is not an encoding"):
        table(content, encoding="klingon")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)), "is not text"),
        ("crop,area\nrye,1\noat,1,5\nrye,2\n", "row 3, has 3 cells under a header of 2"),
        ('crop,area\nrye,1\n"oat,2\nrye,3\n', "row 3, has a quote"),
        ("Title\n\ncrop,area\nrye,1\n\noat,ca. 2\n", "row 6: 'ca. 2' in 'area' is not a number"),
        ("crop;area\nrye;1.234\n", "row 2: '1.234'.*Set `decimal`"),
        ('crop,area\nrye,"1,234"\n', "row 2: '1,234'.*Set `decimal`"),
        ("crop,area,area\nrye,1,2\n", "which differ"),
        ("crop,size\nrye,1\n", "needs a column 'area'; it has crop, size"),
    ],
)
def test_faults_are_named(table, content, message):
    with pytest.raises(InputError, match=message):  # noqa: PT012
        found = table(content)
        found.numbers(found.require("area"))


def test_the_decimal_mark_comes_from_its_key_or_from_other_numbers(table):
    content = "crop;area\nrye;1.234\n"
    assert table(content, decimal=",").numbers("area").item() == 1234
    assert table(content, decimal=".").numbers("area").item() == 1.234
    assert list(table(content + "oat;2,5\n").numbers("area")) == [1234, 2.5]
    assert table("crop;area;n\nrye;1,234;0,5\n").numbers("area").item() == 1.234


@given(st.lists(st.integers(-(10**11), 10**11), min_size=1), st.sampled_from(",. '"), st.booleans())
def test_grouped_numbers_read_back(cents, group, comma):
    mark = {",": ".", ".": ","}.get(group, "," if comma else ".")
    texts = [f"{n / 100:,.2f}".translate({44: group, 46: mark}) for n in cents]
    assert list(parse_numbers(pd.Series(texts), "file")) == [n / 100 for n in cents]


@pytest.mark.parametrize("text", ["12°30'36\"S", "S 12 30.6", "-12,51°", "12.51 S", "−12.510"])
def test_degrees(text):
    assert parse_degrees(pd.Series([text]), "file", "NS").item() == pytest.approx(-12.51)


def test_a_longitude_is_not_taken_for_a_latitude():
    with pytest.raises(InputError, match="is not a latitude"):
        parse_degrees(pd.Series(["4.5 E"]), "file", "NS")


@given(
    st.lists(st.dates(date(1985, 1, 1), date(2060, 1, 1))),
    st.sampled_from(
        [
            *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%y"),
            *("%B %d, %Y", "%m/%d/%Y 12:00 AM", "%Y-%m-%dT02:00:00+02:00", "%Y年%m月%d日"),
        ]
    ),
)
def test_dates_read_back(days, spelling):
    days = [*days, date(2019, 6, 25)]
    [found] = parse_dates([pd.Series([day.strftime(spelling) for day in days])], "file")
    assert list(found) == list(map(pd.Timestamp, days))


@pytest.mark.parametrize("text", ["43641", "1561420800000", "25 juin 2019", "25 de junio de 2019"])
def test_dates_of_excel_earth_engine_and_other_languages(text):
    [found] = parse_dates([pd.Series([text, "NA", ""])], "file")
    assert found[0] == datetime(2019, 6, 25)
    assert found[1:].isna().all()


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2019", "03/03/2019"], "'01/02/2019'.*Set `day_first`"),
        (["25/02/2019", "02/25/2019"], "Write all in one order"),
        (["2019-01-01", "2019-02-30"], "row 1: '2019-02-30'"),
        (["2019"], "not a full date"),
        (["June 2019"], "not a full date"),
    ],
)
def test_unclear_dates_are_refused(texts, message):
    with pytest.raises(InputError, match=message):
        parse_dates([pd.Series(texts)], "file")


def test_shot_numbers_keep_every_digit(table, tmp_path):
    text = f"shot,crop\n{SHOTS[0]},a\n,b\n{SHOTS[1]},c\n"
    shots = pa.array([SHOTS[0], None, SHOTS[1]], pa.uint64())
    pyarrow.parquet.write_table(pa.table({"Shot": shots, "b": [1, 2, 3]}), tmp_path / "a.parquet")
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text.encode()))
    files = [read_table(tmp_path / name, columns=["shot"]) for name in ("a.parquet", "a.csv.gz")]
    for found in (table(text, ["shot"]), *files):
        assert found.rows.shape[1] == 1
        assert found.integers(found.require("shot")).dropna().tolist() == SHOTS
    with pytest.raises(InputError, match=r"row 2: '8\.448E\+16'.*lost digits"):
        table("shot,crop\n8.448E+16,a\n").integers("shot")


def test_a_real_lidar_export_reads_as_the_csv_module_reads_it(shared):
    path = shared / "lidar/gedi_gedidb_csv/example_data.csv"
    rows, found = list(csv.DictReader(io.StringIO(path.read_text()))), read_table(path)
    assert found.integers("shot_number").tolist() == [int(row["shot_number"]) for row in rows]
    assert found.numbers("latitude").tolist() == [float(row["latitude"]) for row in rows]


@pytest.mark.parametrize("last", ["oat;x", "oat;x;"])
def test_large_files_keep_their_row_numbers(table, last):
    rows = f'rye;1,5;"{"a" * 60}\nb"\n\n' * 20_000
    found = table(f"\ufeffTitle;;\n\ncrop;area;note\n{rows}{last}\n")
    assert found.rows["crop"].value_counts().to_dict() == {"rye": 20_000, "oat": 1}
    with pytest.raises(InputError, match="row 40004: 'x'"):
        found.numbers("area")


def test_sheets(tmp_path, caplog):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("2019")
    for row in (["Title"], [], ["crop", "n", "shot"], ["NA", 1.234, SHOTS[0]], ["rye", "2,5"]):
        sheet.append(row)
    book.save(path)
    found = read_table(path, expected=["crop"])
    assert "reading '2019'" in caplog.text
    assert found.rows["crop"].to_dict() == {4: "NA", 5: "rye"}
    assert list(found.numbers("n")) == [1.234, 2.5]
    with pytest.raises(InputError, match="lost digits"):
        found.integers("shot")
    book.copy_worksheet(sheet).append(["oat"])
    book.save(path)
    with pytest.raises(InputError, match=r"3 sheets.*`layer`"):
        read_table(path, expected=["crop"])
    assert len(read_table(path, TableFormat(layer="2019 copy")).rows) == 3
