import csv
import gzip
import io
import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smallvessel.algorithms.errors import InputError, MissingInputError
from smallvessel.interfaces.io.tables import format_tsv, read_json, read_table, read_text

seeded = settings(derandomize=True, deadline=None, max_examples=80, database=None)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
cells = st.text("ab07 .,;\"'é/-", max_size=6).map(str.strip).filter(lambda text: "éééé" not in text)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "file"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@seeded
@given(
    rows=st.lists(st.lists(cells, min_size=3, max_size=3).filter(any), max_size=5),
    separator=st.sampled_from("\t;,"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(ENCODINGS),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    blank_rows=st.integers(0, 2),
    declared=st.booleans(),
)
def test_a_table_reads_the_same_however_it_is_saved(
    saved, rows, separator, line_end, encoding, quoting, blank_rows, declared
):
    header, text, blank = ["id", "Größe", "sex"], io.StringIO(), [["", "", ""]] * blank_rows
    text.write(f"sep={separator}{line_end}" * declared)
    writer = csv.writer(text, delimiter=separator, lineterminator=line_end, quoting=quoting)
    writer.writerows([*[[]] * blank_rows, *blank, header, *blank, *rows, *blank])
    assert read_table(saved(text.getvalue().encode(encoding))) == [
        dict(zip(header, r, strict=True)) for r in rows
    ]


@seeded
@given(st.one_of(st.binary(max_size=60), st.text('{}[]":,\t\n;a1 \\', max_size=30).map(str.encode)))
def test_any_bytes_are_read_or_refused_by_name(saved, content):
    path = saved(content)
    for read in (read_text, read_table, read_json):
        try:
            read(path)
        except InputError as error:
            assert error.path == path


@seeded
@given(st.dictionaries(cells, st.integers() | cells | st.none()), st.sampled_from(ENCODINGS))
def test_json_reads_in_any_encoding(saved, content, encoding):
    text = json.dumps(content, ensure_ascii=False, indent=1).replace("\n", "\r\n")
    assert read_json(saved(text.encode(encoding))) == content


@seeded
@given(
    st.lists(st.tuples(st.text(max_size=8).filter(lambda text: "\0" not in text), st.floats()), max_size=4)
)
def test_what_is_written_keeps_its_rows_and_numbers_and_is_no_formula(saved, pairs):
    rows = read_table(saved(format_tsv([{"text": text, "x": x} for text, x in pairs], ["text", "x"])))
    for row, (_, x) in zip(rows, pairs, strict=True):
        assert row["x"] == "n/a" if not math.isfinite(x) else row["x"] == f"{x:.10g}"
        assert not row["text"].startswith(("=", "@"))


def test_quoted_commas_in_a_header_do_not_choose_the_separator(saved):
    assert read_table(saved('id;"age, in years, at scan"\n007;70,5')) == [
        {"id": "007", "age, in years, at scan": "70,5"}
    ]


@pytest.mark.parametrize(
    "read, text, cause",
    [
        (read_table, "a\ta\n1\t2", "stands twice"),
        (read_table, "\n\na\tb\n1\t2\t3", "line 4 has a value"),
        (read_table, 'a,b\n"1,2', "line 2"),
        (read_table, " \n", "empty"),
        (read_json, '{"a": 1,}', "line 1, column"),
        (read_json, '{"a": "j", "a": "j-"}', "stands twice"),
        (read_json, "[" * 10**5, "nested more than 100 deep"),
        (read_json, '{"a": ' + "1" * 5000 + "}", "thousands of digits"),
        (read_text, b"PK\3\4\0\0", "not a text file"),
        (read_text, "site\nМосква".encode("cp1251"), "line 2 is in an encoding"),
        (read_text, "Köln\n".encode() + "Köln".encode("cp1252"), "line 1 is in an encoding"),
    ],
    ids=range(11),
)
def test_what_is_ambiguous_is_refused(saved, read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(text))


def test_what_is_no_file_is_told_apart(tmp_path):
    (tmp_path / "link").symlink_to("nowhere")
    for name, cause in (("link", "datalad get"), (".", "a folder"), ("absent", "no such file")):
        with pytest.raises(MissingInputError, match=cause):
            read_text(tmp_path / name)


@pytest.mark.parametrize("depth", [101, 900, 3000])
def test_deep_json_is_refused_but_brackets_in_strings_are_not(saved, depth):
    with pytest.raises(InputError, match="nested more than 100 deep"):
        read_json(saved('{"a":' * depth + "1" + "}" * depth))
    content = {"a": ['\\"' + "[" * depth, "\\"], "b": [{"c": "{" * depth}] * depth}
    assert read_json(saved(json.dumps(content))) == content


def test_the_content_says_how_a_table_is_read(saved, monkeypatch):
    packed = gzip.compress(b"a\tb\n1\t2\n")
    assert read_table(saved(packed)) == [{"a": "1", "b": "2"}]
    for content, cause in (
        (packed[:-6], "cut short"),
        (b"PK\3\4 xl/workbook.xml", "workbook"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0", "not fetched"),
    ):
        with pytest.raises(InputError, match=cause):
            read_table(saved(content))
    monkeypatch.setattr("smallvessel.interfaces.io.tables.MAX_TEXT_MB", 1)
    for content in (b"a" * 3 * 2**20, gzip.compress(b"a" * 3 * 2**20)):
        with pytest.raises(InputError, match="1 MB at most"):
            read_text(saved(content))


def test_a_cell_may_name_a_whole_cohort(saved):
    rows = [{"part": "; ".join(f"sub-{number}" for number in range(50_000))}]
    assert read_table(saved(format_tsv([{"a": "b"} | rows[0]]))) == [{"a": "b"} | rows[0]]
