"""One file gives ``fit`` and ``stream`` the same rows, or the same refusal."""

import gzip
import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamgmm import open_samples
from streamgmm.inputs.columns.selection import Selection
from streamgmm.sources import files, lines
from streamgmm.sources.base import Reporter, Request
from tests.helpers import read_all, zipped

ROWS = [[i / 4, -i] for i in range(1, 301)]
NOTES = ['"two\nlines"', "é€𝄞", '"a ""b"", c"', '"\n\n"', "plain"]
RECORDS = [f"{NOTES[i % 5]},{a},{b}\n" for i, (a, b) in enumerate(ROWS)]
HEADER = "note,a,b\n"


def source(path, positions=(), follow=False):
    reporter = Reporter(lambda _: None, lambda _: None)
    kind = files.FileSource if path.is_file() else lines.LineSource
    return kind(Request(str(path), Selection(), reporter, follow, positions))


def spreadsheet():
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", "1,2\n3,4\n" * 50)
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"a,b\n" + b"1,2\n2,3\n" * 50_000 + b'"1,339",3\n', "line 100002"),
        (b"a;b\n1,5;2\n1.339;3\n", "thousands"),
        (b"2019,2020\n" + b"2500,1000\n1000,1700\n" * 5, "--header"),
        (b'[{"a": 1}, {"a": 2}]', "one JSON document"),
        (b"a;b\n1,234;5\n2,345;6\n", "thousands"),
        (b"a,b\n1.5,2\n(3.5),4\n5,6\n", "accounting"),
        (spreadsheet(), "spreadsheet"),
        (zipped({"é.csv": "1,2\n"}).replace("é".encode(), b"\xff\xff"), "damaged"),
        (b"1,2\n3,4\n\x00\x01\x02\x00" * 9, "is not text"),
        (gzip.compress(b"1,2\n3,4\n" * 999)[:-20], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_both_refuse_in_the_same_words(cli, content, words):
    Path("data").write_bytes(content)
    fitted, streamed = cli("fit", "data", "-k", 1), cli("stream", "data", "-k", 1, "--state", "s")
    fitted.assert_mistake(words)
    streamed.assert_mistake(fitted.err.splitlines()[-1])


def test_both_leave_out_a_total(cli):
    total = "Total,{},{}\n".format(*np.sum(ROWS, axis=0))
    Path("data").write_text(HEADER + "".join(RECORDS) + total, "utf-8")
    fitted = cli("fit", "data", "-k", 1, "--json")
    streamed = cli("stream", "data", "-k", 1, "--state", "s", "--json")
    assert fitted.json["n_rows"] == streamed.json["n_rows"] == len(ROWS)
    assert "as a total" in fitted.err
    assert "as a total" in streamed.err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@given(st.sampled_from(["\n", "\r\n", "\r"]), st.data())
def test_a_file_that_grows_by_any_bytes_between_restarts_gives_each_row_once(
    tmp_path_factory, encoding, line_end, data
):
    content = (HEADER + "".join(RECORDS)).replace("\n", line_end).encode(encoding)
    cuts = data.draw(st.lists(st.integers(len(content) // 8, len(content)), max_size=4))
    path, positions, rows = tmp_path_factory.mktemp("grows") / "data", [], []
    for cut in [*sorted(cuts), len(content)]:
        path.write_bytes(content[:cut])
        reader = source(path, positions, follow=True)
        for _ in range(2):
            rows += reader.poll().locations.tolist()
        positions = [json.loads(json.dumps(reader.position()))]
        assert reader.reporter.n_skipped == 0
        reader.close()
    assert rows == ROWS


def test_a_stray_quote_costs_a_stream_one_line(tmp_path):
    plain = [f"x,{a},{b}\n" for a, b in ROWS]
    (tmp_path / "data").write_text("".join([HEADER, *plain[:50], '"oops,1,1\n', *plain[50:]]))
    for follow in False, True:
        reader = source(tmp_path / "data", follow=follow)
        assert reader.poll().locations.tolist() + reader.poll().locations.tolist() == ROWS
        assert reader.reporter.n_skipped == 1


def test_a_live_source_goes_on_past_noise_and_a_number_in_another_notation(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    writer = os.open(tmp_path / "pipe", os.O_RDWR)
    reader, rows = source(tmp_path / "pipe"), []
    for data in b"\x00", b"\na,b\n1,2\n3,4\n\x00\xff\n", b'"1.000,5",1\n', b'"5,6\n', b"7,8\n":
        os.write(writer, data)
        rows += reader.poll().locations.tolist()
    os.close(writer)
    assert (rows, reader.reporter.n_skipped) == ([[1, 2], [3, 4], [7, 8]], 3)


def test_a_line_with_only_a_form_feed_is_a_faulty_line(cli):
    Path("data").write_text("1,2\n3,4\n\f\n5,6\n")
    cli("fit", "data", "-k", 1).assert_mistake("Line 3 of", "has 1 fields, not 2")
    assert cli("stream", "data", "-k", 1, "--state", "s", "--json").json["n_skipped"] == 1


def test_half_of_a_surrogate_pair_in_a_key_does_not_stop_a_stream(cli):
    Path("data").write_text('{"a": 1, "k": "\\ud800"}\n{"a": 2, "k": "\\ud800"}\n')
    groups = cli("stream", "data", "-k", 1, "--by", "k", "--state", "s", "--json").json["groups"]
    assert [(each["key"], each["n_rows"]) for each in groups] == [("\\ud800", 2)]


def test_a_column_of_json_does_not_make_a_table_json_lines(tmp_path):
    (tmp_path / "data").write_text('a\tb\tc\n1\t2\t{"x": 1}\n3\t4\t{"x": 2}\n')
    reader = source(tmp_path / "data")
    assert reader.poll().locations.tolist() + reader.poll().locations.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "notes", [{100: '"ab', 250: '5"'}, dict.fromkeys(range(300), '"'), {7: '"big" one'}]
)
def test_sloppy_quotes_in_a_note_lose_no_row(tmp_path, notes):
    records = [f"{a},{b},{notes.get(i, 'x')}\n" for i, (a, b) in enumerate(ROWS)]
    (tmp_path / "data").write_text("a,b,note\n" + "".join(records))
    reader = source(tmp_path / "data")
    assert reader.poll().locations.tolist() + reader.poll().locations.tolist() == ROWS
    assert read_all(open_samples(tmp_path / "data")).tolist() == ROWS
