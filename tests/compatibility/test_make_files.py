from tests.compatibility.make_files import STORED, make


def test_today_s_code_can_make_the_files_for_its_own_release(tmp_path):
    make(tmp_path / "next")
    made = {path.name for path in (tmp_path / "next").iterdir() if path.stat().st_size}
    assert made >= {path.name for path in (STORED / "0.1.0").iterdir()}
