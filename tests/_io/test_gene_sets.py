import pytest

from mioflow_sc._io.text import read_gmt

TEXT = "Wnt β\thttp://a\tA\tB\t\t\n\nNotch\t\tC\t C \tD\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_sets_are_read_however_the_file_was_saved(tmp_path, encoding, end):
    (path := tmp_path / "sets.gmt").write_bytes(TEXT.replace("\n", end).encode(encoding))
    assert read_gmt(path) == {"Wnt β": ["A", "B"], "Notch": ["C", "D"]}


def test_weights_quotes_and_repeated_names(tmp_path):
    lines = ['a\t"5\' end, or 3" end\tA,1.0\tB,-2e-3', '"a"\t"open\t"C"', "a\t\tA\tB"]
    (path := tmp_path / "sets.gmt").write_text("\n".join(lines))
    assert read_gmt(path) == {"a": ["A", "B"], "a (line 2)": ["C"]}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "holds no gene sets"),
        (b"a\t\tA\nb,,B,C\n", "Line 2 .* tabs"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_other_files_are_refused(tmp_path, content, words):
    (path := tmp_path / "sets.gmt").write_bytes(content)
    with pytest.raises(ValueError, match=words):
        read_gmt(path)
