import gzip
import sys

import mudata
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse

import heterofuse as hf
from helpers import as_anndata, assert_same_fit
from heterofuse.cli.main import main

CLEAN = "id,größe,flag,n\n007,1.5,1,3\n1e3,-0.25,0,\nNA,,1,12\n"
EXPECTED = pd.DataFrame(
    [[1.5, 1, 3], [-0.25, 0, np.nan], [np.nan, 1, 12]], ["007", "1e3", "NA"], ["größe", "flag", "n"]
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, name="t.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return hf.read_blocks(tmp_path / name, **options)["t"]


def assert_expected(frame, expected=EXPECTED):
    assert (list(frame.index), list(frame.columns)) == (list(expected.index), list(expected.columns))
    np.testing.assert_array_equal(frame.to_numpy(float), expected)


VARIANTS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "tabs": CLEAN.replace(",", "\t"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"'),
    "announced separator": "sep=;\n" + SEMICOLONS,
    "R's short header": CLEAN.removeprefix("id,"),
    "R's write.table": '"größe" "flag" "n"\n"007" 1.5 1 3\n"1e3" -0.25 0 NA\n"NA" NA 1 12\n',
    "unnamed ids": CLEAN.removeprefix("id"),
    "title": "Study 4, wave 2\n\n" + CLEAN,
    "padded title": "Study 4,,,\n,,,\n" + CLEAN,
    "comment": "# made by a script\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty margins": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "padded cells": CLEAN.replace(",", " , "),
    "words for gaps": CLEAN.replace("0,\n", "0,#N/A\n").replace("NA,,", "NA,nan,"),
    "NA for gaps": CLEAN.replace("0,\n", "0,NA\n").replace("NA,,", "NA,NaN,"),
    "truth words": CLEAN.replace(",1,3", ",TRUE,3").replace(",0,", ",false,").replace(",1,12", ",Yes,12"),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_every_way_to_write_the_table_reads_the_same(tmp_path, content):
    assert_expected(read(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of data"),
        ("a\n1\n2\n", "one column"),
        ("id;a\nx;1,234\ny;2,500\n", r"line 2: '1,234' is ambiguous"),
        ("id;a\nx;1.234\ny;2.500\n", "ambiguous"),
        ("id;a\nx;1.5\ny;2,5\n", "mixes decimal marks"),
        ("id,a,b\nx,1,2\ny,1.5x,3\n", "line 3: row 'y', column 'a' holds the text '1.5x'"),
        ("id,a,b\nx,1,2\ny,1_0,3\n", "'1_0'"),
        ("id,a,b\nx,1,2\ny,1\nz,3,4\nw,5,6\n", "line 3 has 2 cells"),
        ("id,a,b\nx,1,2\n,1,3\n", "line 3 has no id"),
        ("id,a,,b\nx,1,2,3\ny,1,2,3\n", "column 3 has no name"),
        ("id,размер\nx,1\ny,2\n".encode("cp1251"), "code page is unclear"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip"),
        (b"PK\3\4\0\0 and more of a binary file", "not a text table"),
        ("sample,feature,view,value\ns,f,v,1\ns,f,v,2\n", "sample 's', feature 'f' is a duplicate"),
    ],
)
def test_an_ambiguous_or_broken_file_names_the_cause(tmp_path, content, message):
    with pytest.raises(hf.DataError, match=message):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "id;a\nx;1,234\ny;2,500\n", decimal=",")["a"].tolist() == [1.234, 2.5]
    assert list(read(tmp_path, "id,размер\nx,1\ny,2\n".encode("cp1251"), encoding="cp1251")) == ["размер"]


def test_excel_parquet_and_anndata(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Title"], [], ["id", *EXPECTED], [7, 1.5, True, 3], ["1e3", -0.25, "no", "#N/A"], ["NA", None, 1, 12]):
        book.active.append(row)
    book.active["A4"].number_format = "000"
    book.save(tmp_path / "a.xlsx")
    EXPECTED.to_parquet(tmp_path / "b.parquet")
    EXPECTED.reset_index(names="name").to_parquet(tmp_path / "c.parquet")
    as_anndata(EXPECTED).write_h5ad(tmp_path / "d.h5ad")
    blocks = hf.read_blocks(sorted(tmp_path.iterdir()))
    assert list(blocks) == list("abcd")
    for frame in blocks.values():
        assert_expected(frame)


@pytest.mark.usefixtures("object_strings")
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("form", ["long.csv", "long.parquet", "sheets.xlsx", "all.h5mu"])
def test_one_file_of_several_blocks_gives_the_same_fit(blocks, fitted, tmp_path, form):
    path = tmp_path / form
    long = pd.concat({name: frame.stack() for name, frame in blocks.items()}, names=["view"]).reset_index(name="value")
    if form.startswith("long"):
        (long.to_csv if form.endswith("csv") else long.to_parquet)(path, index=False)
    elif form.endswith("xlsx"):
        with pd.ExcelWriter(path) as writer:
            for name, frame in blocks.items():
                frame.to_excel(writer, sheet_name=name)
    else:
        mudata.MuData({name: as_anndata(frame, sparse.csr_matrix) for name, frame in blocks.items()}).write(path)
    assert_same_fit(fitted, hf.PESCA().fit(hf.read_blocks(path)), atol=1e-3)


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet", "t.h5ad", "t.h5mu"])
def test_a_damaged_binary_file_says_so(tmp_path, name):
    with pytest.raises(hf.DataError, match="is damaged or is not a"):
        read(tmp_path, CLEAN, name)


def test_features_in_rows_is_found_or_given(blocks, fitted, tmp_path, capsys):
    for name, frame in blocks.items():
        (frame.T if name == "x2" else frame).to_csv(tmp_path / f"{name}.csv")
    command = ["fit", *map(str, sorted(tmp_path.iterdir())), "--out", str(tmp_path / "out")]
    for option in ([], ["--features-in-rows", "x2"]):
        assert main([*command, *option]) == 0
        assert ("'x2' was transposed" in capsys.readouterr().err) == (not option)
        assert_same_fit(fitted, hf.load(tmp_path / "out" / "fit.nc"))
    with pytest.raises(hf.DataError, match="features_in_rows"), pytest.warns(hf.DataWarning, match="headed 'feature'"):
        hf.PESCA().fit({name: frame.T for name, frame in blocks.items()})


def test_input_past_the_limits_is_refused(tmp_path, monkeypatch):
    with pytest.raises(hf.DataError, match="over the limit of 500,000,000"):
        hf.PESCA().fit(np.broadcast_to(0.0, (10**5, 10**5)))
    monkeypatch.setenv("HETEROFUSE_MAX_BYTES", "1000")
    with pytest.raises(hf.DataError, match="limit of 1,000 bytes"):
        read(tmp_path, gzip.compress(CLEAN.encode() + b"\n" * 5000))


@pytest.mark.slow
def test_names_that_a_spreadsheet_would_run_stay_text(blocks, tmp_path):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)"]
    frame = blocks["x1"].rename(
        index=dict(zip(blocks["x1"].index, risky, strict=False)), columns={"x1_01": "=cmd|' /C calc'!A0"}
    )
    frame.to_csv(tmp_path / "=a.csv")
    assert main(["fit", str(tmp_path / "=a.csv"), "--out", str(tmp_path), "-q"]) == 0
    assert main(["sample", str(tmp_path), "--method", "laplace", "--draws", "3", "-q"]) == 0
    for name in ("scores", "loadings_=a", "variance_explained", "score_intervals", "loading_intervals"):
        text = pd.read_csv(tmp_path / f"{name}.csv").select_dtypes(exclude=["number", "bool"]).to_numpy().ravel()
        assert not any(cell[0] in "=+-@" for cell in text)
    assert list(hf.read_table(tmp_path / "scores.csv").index[:4]) == risky


def test_a_table_of_labels_keeps_its_text(tmp_path):
    (tmp_path / "t.csv").write_text("id,site,age\n01,007,61\n02,b,\n03,,70\n")
    table = hf.read_table(tmp_path / "t.csv")
    assert table["site"].tolist()[:2] == ["007", "b"]
    np.testing.assert_array_equal(table["age"], [61, np.nan, 70])


def test_a_row_of_totals_is_set_aside(tmp_path):
    with pytest.warns(hf.DataWarning, match="set aside 1 row of totals.*'Total'"):
        assert_expected(read(tmp_path, CLEAN + "Total,1.25,2,15\n"))


@pytest.mark.usefixtures("object_strings")
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_anndata_and_mudata_in_zarr_stores_are_read(tmp_path):
    as_anndata(EXPECTED).write_zarr(tmp_path / "a.zarr")
    mudata.MuData({"b": as_anndata(EXPECTED)}).write_zarr(tmp_path / "m.zarr")
    blocks = hf.read_blocks([tmp_path / "a.zarr", tmp_path / "m.zarr"])
    assert list(blocks) == ["a", "b"]
    for frame in blocks.values():
        assert_expected(frame)


def test_a_package_that_fails_to_import_is_named_and_the_file_is_not_blamed(tmp_path, monkeypatch):
    (tmp_path / "mudata.py").write_text("raise TypeError('non-default argument')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "mudata")
    with pytest.raises(ImportError, match="needs mudata, which is installed but cannot be imported"):
        read(tmp_path, CLEAN, "t.h5mu")


@pytest.mark.parametrize("option", ["layer", "sheet"])
def test_an_option_that_applies_to_no_file_is_named(tmp_path, option):
    with pytest.warns(hf.DataWarning, match=f"{option}='x' .*is not used"):
        read(tmp_path, CLEAN, **{option: "x"})
