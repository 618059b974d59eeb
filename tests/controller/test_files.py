import gzip
import io
import zipfile

import numpy as np
import pytest

from wattflock_controller.feeds import files
from wattflock_controller.feeds.fleet_file import read_fleet
from wattflock_controller.feeds.signal_file import read_signal
from wattflock_protocols import InputError

HEADER = "id,capacity_kwh,charge_kw,discharge_kw,soc"
FLEET = f"{HEADER}\ncafé,1234.5,2,2.5,0.8\nb,4,2,2,0.5\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "file.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        FLEET,
        FLEET.encode("utf-8-sig"),
        FLEET.encode("utf-16"),
        FLEET.encode("cp1252"),
        gzip.compress(FLEET.encode()),
        FLEET.replace("\n", "\r"),
        FLEET.replace(",", "\t"),
        FLEET.replace(",", " , "),
        FLEET.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        FLEET.replace("1234.5", '"1,234.5"').replace("0.8", "80%"),
        "sep=;\n" + FLEET.replace(",", ";"),
        "My fleet, spring\n\n" + FLEET.replace("\n", ",,\n,,,\n"),
        FLEET.replace(HEADER, "ID,Capacity (kWh),Charge kW,Discharge kW,SOC"),
    ],
)
def test_a_fleet_reads_the_same_however_it_was_saved(saved, content):
    ids, fleet = read_fleet(saved(content))
    assert ids == ["café", "b"]
    assert [*fleet.capacity_wh, *fleet.discharge_w, *fleet.soc] == [1_234_500, 4000, 2500, 2000, 0.8, 0.5]
    assert [*fleet.soc_min, *fleet.charge_efficiency] == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (b"PK\x03\x04\x00\x00", "damaged zip"),
        (b"\xd0\xcf\x11\xe0\x00", "not a text table"),
        (gzip.compress(FLEET.encode())[:30], "damaged gzip"),
        ("id,capacity_kwh,soc\na,1,1", "line 1: the header lacks charge_kw, discharge_kw"),
        (f"{HEADER},soc_mn\na,1,1,1,1,0", "did you mean soc_min"),
        (f"{HEADER},soc\na,1,1,1,1,0", "two soc columns"),
        (f"{HEADER}\na,1,1,1,80", "line 2: soc is 80, and must be a fraction"),
        (f"{HEADER}\na,1,1,1,", "line 2: soc has no value"),
        (f"{HEADER}\na,1,1,1,0.2\nTotal,1,1,1,0.2", "line 3: this is a row of totals"),
        (f"{HEADER}\na,0,1,1,1", "line 2: capacity_kwh is 0"),
        (f"{HEADER}\na,ten,1,1,1", "line 2: capacity_kwh is 'ten'"),
        (f"{HEADER}\na,inf,1,1,1", "not a number"),
        (f'{HEADER}\na,"1,234",1,1,1', "is the comma a decimal mark"),
        (f"{HEADER}\na,1,1,1,0,5", "line 2: there are more cells"),
        (f"{HEADER}\na,1,1,1,1\n\na,1,1,1,1", "line 4: id 'a' is also on line 2"),
    ],
)
def test_a_bad_fleet_file_is_explained(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_fleet(saved(content))


def test_a_guessed_code_page_is_reported(saved, caplog):
    read_fleet(saved(FLEET.encode("cp1252")))
    assert "line 2: not UTF-8" in caplog.text


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content[: len(content) // 2])
        archive.writestr("b.csv", content[len(content) // 2 :])
    return packed.getvalue()


@pytest.mark.parametrize("content", [b"0" * 3 * 2**19, b"1,1\n" * 40_000], ids=["bytes", "rows"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped])
def test_a_file_that_unpacks_past_the_limit_is_refused(saved, monkeypatch, pack, content):
    monkeypatch.setattr(files, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="over 1 MB unpacked"):
        read_fleet(saved(pack(content)))


@pytest.mark.parametrize(
    "content",
    [
        ",RegDTest,,\n0:00:00,0.5,,\n0:00:02,-0.25,,\n0:00:04,1,,",
        "time_s;signal\n0;0,5\n2;-0,25\n4;1",
        "10,0.5\n12,-0.25\n14,1",
        "time,value\n11:59:58 PM,0.5\n12:00:00 AM,-0.25\n12:00:02 AM,1",
        "time,value\n2020-07-22T23:59:58Z,0.5\n2020-07-23T00:00:00Z,-0.25\n2020-07-23T02:00:02+02:00,1",
    ],
)
def test_a_signal_reads_the_same_however_it_is_timed(saved, content):
    signal = read_signal(saved(content))
    assert (list(signal.time_s), list(signal.values)) == ([0, 2, 4], [0.5, -0.25, 1])


def test_days_join_at_midnight_and_a_blank_is_a_gap(saved):
    signal = read_signal(saved(",8/1/2017,8/2/2017\n0:00:00,.1,.4\n8:00:00,.2,\n16:00:00,.3,.6\n0:00:00,.4,.7"))
    assert list(signal.time_s / 3600) == [0, 8, 16, 24, 40, 48]
    assert list(signal.values) == [0.1, 0.2, 0.3, 0.4, 0.6, 0.7]
    assert signal.missing_s == 8 * 3600


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\nc,d", "no row has a time"),
        ("0,0.5", "at least two rows"),
        ("0,0.5\n2,35", "reaches 35.*wattflock ace"),
        ("0,0.5\n2,0\n2,1", "line 3: 2 comes twice"),
        ("0,0.5\nsoon,0", "line 2: 'soon' is not a time"),
        ("t,rega,regd\n0,0,0\n2,0,0", "2 value columns. Pick one with --select: rega, regd"),
    ],
)
def test_a_bad_signal_file_is_explained(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_signal(saved(content))


@pytest.mark.parametrize(
    ("name", "rows", "mileage"),
    [("reg-d.CSV", 1201, 19.317), ("reg-a.CSV", 1201, 6.105), ("regd_2020-07-22.csv.gz", 43_200, 665.67)],
)
def test_pjm_files_have_their_known_mileage(data, name, rows, mileage):
    signal = read_signal(data / "pjm_signal" / name)
    assert (len(signal.values), signal.step_s, signal.missing_s) == (rows, 2, 0)
    assert np.abs(np.diff(signal.values)).sum() == pytest.approx(mileage, abs=0.005)
