"""Text tables as people save them give the clean file's numbers, or a message."""

import bz2
import gzip
import json

import numpy as np
import pytest

from streamgmm import GaussianMixture, open_samples
from streamgmm.inputs.formats import text
from tests.helpers import read_all, workbook, zipped

TABLE = np.array([[1.5, -20, 1], [2.25, 30.5, 2], [-0.125, 1000, 3], [4, 7, 1]])
BODY = "1.5,-20,1\n2.25,30.5,2\n-0.125,1e3,3\n4,7,1\n"
CLEAN = "a,b,w\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
NAMED = "name,a,b,w\n" + "".join(f"z,{line}\n" for line in BODY.splitlines())

FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "runs of spaces": "  " + CLEAN.replace(",", "   ").replace("\n", " \n "),
    "tabs that align": CLEAN.replace(",", "\t").replace("4\t", "4\t\t"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "legacy code page": ("Température à Zürich\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line.replace(',', ',,', 1)},,\n" for line in CLEAN.splitlines()),
    "a title": "Run 7, as exported 2024\nsite: north,,\n\n" + CLEAN,
    "a sep line": "sep=;\n" + EUROPEAN,
    "a # header": "# made by a sampler\n# a b w\n" + BODY.replace(",", " "),
    "comments": CLEAN.replace("4,7", "# a pause, then\n4,7"),
    "stray spaces and case": " A , b,W \n" + BODY.replace(",", " , "),
    "a text column": "note,a,b,w\n"
    + "".join(f'"x, ""y""\nz",{line}\n' for line in BODY.splitlines()),
    "a column of hashes": "c,a,b,w\n" + "".join(f"#ff0000,{line}\n" for line in BODY.splitlines()),
    "an index column": ",a,b,w\n"
    + "".join(f"{i},{line}\n" for i, line in enumerate(BODY.splitlines())),
    "row names": "a,b,w\n" + "".join(f"{i},{line}\n" for i, line in enumerate(BODY.splitlines())),
    "a repeated header": CLEAN.replace("4,7", "a,b,w\n4,7"),
    "a NUL in a title": "Run\0\n" + CLEAN,
    "full-width digits": CLEAN.replace("30.5", "３０．５"),
    "bzip2 at its fastest": bz2.compress(CLEAN.encode(), 1),
    "zipped": zipped({"data/t.csv": CLEAN, "__MACOSX/data/._t.csv": "x"}),
    "a workbook": workbook([["Run 7"], [], ["a", "b", "w"], *TABLE.tolist(), [], ["Source: us"]]),
    "JSON Lines": "".join(
        json.dumps({"a": a, "b": b, "e": None, "w": w}) + "\n" for a, b, w in TABLE
    ),
    "JSON of quoted numbers": "".join(f'{{"a":"{a}","b":"{b}","w":"{w}"}}\n' for a, b, w in TABLE),
    "units": CLEAN.replace("w\n", "w\ndegC,m s-1,1\n"),
    "units in brackets": CLEAN.replace("w\n", "w\n[furlong],[firkin],[-]\n"),
    "units that repeat": CLEAN.replace("w\n", "w\nsmoot,smoot,smoot\n"),
    "units after a restart": CLEAN.replace("w\n", "w\nm,s,kg\n").replace(
        "4,7", "a,b,w\nm,s,kg\n4,7"
    ),
    "commented units": "#a b w\n#m m/s kg\n" + BODY.replace(",", " "),
    "a logger's four lines": '"TOA5","s","CR1000","12"\n'
    + CLEAN.replace("w\n", 'w\n"Deg C","%",""\n"Avg","Smp",""\n'),
    "a ruled line": CLEAN.replace("w\n", "w\n---,---,---\n"),
    "groups above the names": "place,,count\n" + CLEAN,
    "a full line above the names": "station,operator,remarks\n" + CLEAN,
    "thousands": CLEAN.replace("1e3", '"1,000.0"'),
    "whole thousands": CLEAN.replace("1e3", '"1,000"'),
    "European thousands": EUROPEAN.replace("1e3", "1.000,0"),
    "thousands by a space": EUROPEAN.replace("1e3", "1\u202f000"),
    "a total": NAMED + "Total,7.625,1017.5,7\n",
    "a total with no label": CLEAN + "7.625,1017.5,7\n",
    "a total of some columns": NAMED + "TOTAL:,,,7\n",
    "a total in a column of numbers": CLEAN + "Total,1017.5,7\n",
    "subtotals and a mean": NAMED.replace("z,-0", "Subtotal,3.75,10.5,3\nz,-0")
    + "Subtotal,3.875,1007,4\nGrand total,7.625,1017.5,7\nAverage,1.906,254.4,1.75\n",
    "Excel's subtotals": NAMED.replace("z,-0", "N Total,3.75,10.5,3\nz,-0")
    + "S Total,3.875,1007,4\nGrand Total,7.625,1017.5,7\n",
    "statistics at the end": NAMED + "Mean,1.9,254,1.75\nSD,1.7,497,1\nMax,4,1000,3\n",
    "a row for all": NAMED + "All,7.625,254,7\n",
    "settings above the names": "Year,2020,\nVersion,3,\n" + CLEAN,
    "a line of JSON above": '{"rate": 100}\n' + CLEAN,
    "units that are numbers": "t,a,b,w\nUTC,1e-3,1,1\n"
    + "".join(f"2020-01-01,{line}\n" for line in BODY.splitlines()),
    "addresses": "ip,a,b,w\n" + "".join(f"192.168.100.101,{line}\n" for line in BODY.splitlines()),
    "a sheet with awkward text": workbook(
        [["About"], ["Year", 2020], ["Pages", 2]],
        [["#", "dims", "a", "b", "w"], *(["# 5", "0 1", *row] for row in TABLE.tolist())],
    ),
    "a closing sentence": CLEAN.replace(",", " ") + "End of file\n",
    "footnotes": CLEAN + "\nSource: Survey, 2020, table 3\n* provisional\nEND\n",
    "a total and padded footnotes": NAMED + "Total,7.625,1017.5,7\n,,,\nNote: all made up,,,\n",
    "other signs": CLEAN.replace("-20", "−20").replace("1e3", "+1D3"),
}


def saved(tmp_path, content):
    path = tmp_path / "table.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("columns", [None, ["a", "b"]])
def test_each_form_gives_the_clean_numbers(tmp_path, form, columns):
    np.testing.assert_array_equal(
        read_all(open_samples(saved(tmp_path, FORMS[form]), columns, "w")), TABLE
    )


@pytest.mark.parametrize("form", FORMS)
def test_each_form_streams_to_the_same_model(cli, tmp_path, form):
    result = cli(
        "stream",
        saved(tmp_path, FORMS[form]),
        "-k",
        1,
        "--weights",
        "w",
        "--state",
        "s.json",
        "--json",
    ).json
    np.testing.assert_allclose(result["means"][0], np.average(TABLE[:, :2], 0, TABLE[:, 2]))
    assert result["n_skipped"] == 0


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gets_a_prediction_for_each_row(cli, tmp_path, form):
    model = GaussianMixture().fit(saved(tmp_path, CLEAN), sample_weight="w")
    model.save("m.json")
    path = saved(tmp_path, FORMS[form])
    assert cli("predict", "m.json", path, "-o", "o.csv", "--log-density", "--keep", "w").status == 0
    expected = np.c_[TABLE[:, 2], np.zeros(4), model.score_samples(TABLE[:, :2])]
    np.testing.assert_allclose(np.loadtxt("o.csv", delimiter=",", skiprows=1), expected)


@pytest.mark.parametrize("title", ["", "Readings\n", "0,1,2\n"])
def test_columns_with_no_header_go_by_position(tmp_path, title):
    samples = open_samples(saved(tmp_path, title + BODY), [0, "1"], -1)
    np.testing.assert_array_equal(read_all(samples), TABLE)


def test_one_column_with_decimal_commas(tmp_path):
    np.testing.assert_array_equal(
        read_all(open_samples(saved(tmp_path, "t\n1,5\n2\n-3,25\n"))), [[1.5], [2], [-3.25]]
    )


def test_legacy_names_are_decoded(tmp_path):
    assert open_samples(saved(tmp_path, "°C,µm\n1,2\n3,4\n".encode("cp1252"))).features == (
        "°C",
        "µm",
    )


def test_missing_values_are_recognised_by_word_and_by_value(tmp_path):
    path = saved(tmp_path, "a;b\nNA;n/a\n1,5;?\n-200,0;2\n;3\n#N/A;4\n")
    expected = [[np.nan, np.nan], [1.5, np.nan], [np.nan, 2], [np.nan, 3], [np.nan, 4]]
    np.testing.assert_array_equal(read_all(open_samples(path, na_values=["?", -200])), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "5,oops,1\n", "'oops' in column 'b' on line 6"),
        ("a,b,w\noops,1,1\n" + BODY, "'oops' in column 'a' on line 2"),
        ("t,v\n00:00,unavailable\n00:01,20.5\n00:02,21\n", "'unavailable' .* line 2.*--na-values"),
        ("a,b\n<0.5,<0.1\n1,2\n3,4\n", "'<0.5' in column 'a' on line 2"),
        ("Ort;n\nA;950\nB;1.234\nC;12.500\n", "'1.234' on line 3 .* thousands separator"),
        ('{"a": {"0": 1, "1": 2}}', "one JSON document"),
        (CLEAN + "\n5,6\n", "Line 7 .* 2 fields, not 3"),
        (CLEAN + "5,6,7,8\n", "Line 6 .* 4 fields, not 3"),
        ("1,2\n" + BODY, "Line 1 .* 2 fields, not 3"),
        (CLEAN + "\n\n5,,1\n", "column 'b' at line 8 .* missing"),
        (CLEAN + '5,"6,1\n7,8,1\n', "stray quote"),
        ("a;b\n1,234;5\n2,345;6\n", "'1,234' on line 2 .* thousands separator"),
        (EUROPEAN + "1,234.5;1;1\n", "'1,234.5' .* decimal mark"),
        (EUROPEAN + "1.234;1;1\n", "'1.234' .* thousands separator.*--decimal"),
        (CLEAN.replace("4,7", "Source: a guess\n4,7"), "Line 5 .* 1 fields, not 3"),
        ("n,a,b\nx,1,2\ny,3,4\nz,5,6\nsite q,7\n", "Line 5 .* 2 fields, not 3"),
        (CLEAN + '"5\n6",1,1\n', "column 'a' on line 6"),
        ("a,b,c,d,e\n" + BODY, "5 names but its rows have 3"),
        ("a,b\n(1.5),1\n(2),2\n3-,3\n", "'\\(1.5\\)' in column 'a'"),
        ("", "no rows of numbers"),
        ("a,b\n", "no rows of numbers"),
        (b"\x00\x01\x02\x00\x00\xff" * 50, "is not text"),
        (gzip.compress(CLEAN.encode() * 100)[:-20], "cut short"),
        (CLEAN + "1" * 5_000_000, "longer than the limit"),
        ("1," * 30_000 + "1\n", "limit is 20,000"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        GaussianMixture().fit(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("a total", "as a total or summary of the rows above: line 6"),
        ("a total with no label", "as a total or summary of the rows above: line 6"),
        ("footnotes", "as a footnote: lines 7, 8, 9"),
        ("units", "Line 1 .* names, and line 2 for their units"),
        ("row names", "3 names but its rows have 4 fields.* 'a' is the second column"),
    ],
)
def test_what_is_left_out_or_guessed_is_said(tmp_path, form, note):
    with pytest.warns(UserWarning, match=note):
        GaussianMixture().fit(open_samples(saved(tmp_path, FORMS[form]), ["a", "b"]))


@pytest.mark.parametrize(
    ("content", "n_rows", "note"),
    [
        ("n\n1\n0\n2\n0\n1\n4\n", 6, "Line 7 .* is the sum of the others, and is used"),
        ("firm,n\nBP,3\nShell,4\nTotal,9\nEni,2\nOMV,1\n", 5, "Used as data .* line 4"),
    ],
)
def test_a_row_that_only_looks_like_a_total_is_kept(tmp_path, content, n_rows, note):
    with pytest.warns(UserWarning, match=note):
        assert GaussianMixture().fit(saved(tmp_path, content)).n_rows_ == n_rows


@pytest.mark.parametrize("last", ["average", "Total SA", "good"])
def test_a_category_or_a_name_is_no_total(tmp_path, last):
    labels = [*["good", "average", "Mean Girls", "total"] * 60, last]
    rows = "".join(f"{label},{1013 + i % 7 / 10},2020\n" for i, label in enumerate(labels))
    assert open_samples(saved(tmp_path, "rating,p,year\n" + rows)).n_rows == len(labels)
    firms = "firm,v\nBP,10\nShell,12\nEni,7\nExxon,30\nTotal SA,11\n"
    assert open_samples(saved(tmp_path, firms)).n_rows == 5


@pytest.mark.parametrize(
    ("top", "columns", "names"),
    [
        ("Annual totals\nyear,count", None, ("year", "count")),
        ("Logger export,v2\nT1,T2", None, ("T1", "T2")),
        ("Instrument,Cary60\nUnits,nm\nwavelength,abs", None, ("wavelength", "abs")),
        ("Instrument,Scope\nt,V", None, ("t", "V")),
        ("torque,power\nNm,hp", None, ("torque", "power")),
        ("length,volume\nfurlong,firkin", ["length"], ("length",)),
        ("flow,stage\n14n,10n", None, ("flow", "stage")),
    ],
)
def test_names_are_told_from_titles_and_units(tmp_path, top, columns, names):
    assert open_samples(saved(tmp_path, top + "\n1,5\n2,9\n3,4\n"), columns).features == names


def test_two_rows_that_could_be_the_names_are_pointed_out(tmp_path):
    path = saved(tmp_path, "length,volume\nfurlong,firkin\n1,5\n2,9\n3,4\n")
    with pytest.warns(UserWarning, match="Line 2 .* If they are on the line above.*--header"):
        GaussianMixture().fit(path)
    assert open_samples(path, header=True).features == ("length", "volume")


def test_a_decimal_comma_holds_for_later_files_and_never_for_a_sheets_numbers(tmp_path):
    (tmp_path / "1.csv").write_text("a;b\n1.234,5;1\n")
    (tmp_path / "2.csv").write_text("a;b\n2.500;1\n")
    assert read_all(open_samples(f"{tmp_path}/*.csv"))[:, 0].tolist() == [1234.5, 2500]
    with pytest.raises(ValueError, match="does not suit the decimal mark"):
        read_all(open_samples(saved(tmp_path, workbook([["a"], [1.125], [2.125]])), decimal=","))


def test_the_decimal_mark_tells_thousands_and_is_remembered_without_overruling(tmp_path):
    path = saved(tmp_path, "a;b\n1.234;5\n2.346;6\n")
    model = GaussianMixture().fit(open_samples(path, decimal=","))
    assert model.means_.tolist() == [[1790, 5.5]]
    assert model.score(path) == model.score([[1234, 5], [2346, 6]])
    dotted = saved(tmp_path, "a;b\n1.234;5.5\n")
    assert model.score(dotted) == model.score([[1.234, 5.5]])


def test_the_decimal_option_settles_a_doubt(tmp_path):
    samples = open_samples(saved(tmp_path, "a;b\n1,234;5\n2,345;6\n"), decimal=",")
    np.testing.assert_array_equal(read_all(samples), [[1.234, 5], [2.345, 6]])


def test_a_mistyped_name_lists_the_real_ones(tmp_path):
    with pytest.raises(
        ValueError, match=r"no column or variable 'bb'. Did you mean 'b'\? It has: 'a', 'b', 'w'"
    ):
        open_samples(saved(tmp_path, CLEAN), ["a", "bb"])


@pytest.mark.parametrize("form", FORMS)
def test_text_is_parsed_once_and_chunks_cut_no_row(tmp_path, monkeypatch, form):
    monkeypatch.setattr(text, "_CHUNK_BYTES", 9)
    path = saved(tmp_path, FORMS[form])
    samples = open_samples(path, weights="w")
    GaussianMixture(callback=lambda _: path.unlink(missing_ok=True)).fit(samples)
    np.testing.assert_array_equal(read_all(samples), TABLE)


def test_the_weights_of_json_arrays_may_be_their_first_item(tmp_path):
    (path := tmp_path / "d.jsonl").write_text('[3,"1.5","2.5"]\n[1,"2.5","3.5"]\n')
    assert read_all(open_samples(path, weights=0)).tolist() == [[1.5, 2.5, 3], [2.5, 3.5, 1]]
