"""In any table: what is a measurement, and what is not."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import heterofuse as hf
from heterofuse.cli.main import main

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(RNG.normal(8, 2, 25), 1, (12, 25)).round(4), [f"P{i}" for i in range(12)]).add_prefix("g")
TEXT = X.astype(object)


def read(tmp_path, text, **options):
    (tmp_path / "t.csv").write_text(text)
    return hf.read_blocks(tmp_path / "t.csv", **options)["t"]


def below(table, name, values, first=False):
    row = pd.DataFrame([np.broadcast_to(np.array(values, object), table.shape[1])], [name], table.columns)
    return pd.concat([row, table] if first else [table, row])


UNTIDY = {
    "row numbers": (X.rename_axis("who").reset_index().to_csv(), False, "'who'"),
    "ids at the end": (X.assign(sample=X.index).to_csv(index=False), False, "those of 'sample'"),
    "ids under any name": (X.assign(who=X.index, arm="a").to_csv(index=False), False, "'who'|'arm'"),
    "a row of dashes": (below(TEXT, "", "-", first=True).to_csv(), False, "no id and no value"),
    "units": (below(TEXT, "", "mg/l", first=True).to_csv(), False, "labels or units"),
    "remarks": (X.assign(Remarks=["redo", *[""] * 11]).to_csv(), False, "'Remarks'"),
    "a column of labels": (X.assign(arm=list("ab") * 6).to_csv(), False, "'arm'"),
    "an unnamed kind of total": (below(TEXT, "all", X.sum()).to_csv(), False, "'all'"),
    "a column of means": (X.assign(Mean=X.mean(axis=1)).to_csv(), False, "'Mean'"),
    "a row of labels": (below(TEXT.T, "group", list("ab") * 6, first=True).to_csv(), True, "'group'"),
    "text among the samples": (
        pd.concat([X.T.iloc[:, :5].assign(biotype="coding"), X.T.iloc[:, 5:]], axis=1).to_csv(),
        True,
        "'biotype'",
    ),
    "numbers among the samples": (X.T.assign(chromosome=[*range(1, 24), "X", "Y"]).to_csv(), True, "'chromosome'"),
}


@pytest.mark.parametrize(("text", "turned", "said"), UNTIDY.values(), ids=UNTIDY)
def test_what_is_no_measurement_is_set_aside_by_name(tmp_path, text, turned, said):
    with pytest.warns(hf.DataWarning, match=said):
        found = read(tmp_path, text, features_in_rows=turned)
    pd.testing.assert_frame_equal(found, X, check_names=False)


def test_a_missing_header_loses_no_sample_and_numeric_names_are_a_header(tmp_path):
    with pytest.warns(hf.DataWarning, match="no header"):
        np.testing.assert_array_equal(read(tmp_path, X.to_csv(header=False)), X)
    wavelengths = X.set_axis(np.linspace(6.5, 9.5, 25), axis=1).rename_axis("spectrum")
    np.testing.assert_array_equal(read(tmp_path, wavelengths.to_csv()), X)


def test_a_table_with_no_ids_is_named_and_sorted_fractions_are_ids(tmp_path):
    with pytest.warns(hf.DataWarning, match="looks like measurements"):
        read(tmp_path, X.round(2).to_csv(index=False))
    assert read(tmp_path, X.set_axis(np.arange(12) / 2).rename_axis("hour").to_csv()).shape == X.shape


def test_repeated_and_blank_feature_names_keep_their_rows(tmp_path):
    with pytest.warns(hf.DataWarning, match=r"no name|repeated"):
        found = read(tmp_path, X.rename(columns={"g1": "g0", "g2": "g0.2", "g3": ""}).T.to_csv(), features_in_rows=True)
    assert list(found.columns[:4]) == ["g0", "g0.3", "g0.2", "line_5"]
    np.testing.assert_array_equal(found, X)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ('id,a,b\nx,"1,234,567",0.5\ny,"2,500",12\n', {}),
        ("id;a;b\nx;1.234.567;0,5\ny;2.500;12\n", {}),
        ("id;a;b\nx;1 234 567;0,5\ny;2'500;12\n", {}),
        ('id,a,b\nx,1234567,.5\ny,"2,500",+12\n', {"decimal": "."}),
    ],
)
def test_thousands_separators_are_read_where_the_file_shows_which_they_are(tmp_path, text, options):
    np.testing.assert_array_equal(read(tmp_path, text, **options), [[1234567, 0.5], [2500, 12]])


def test_numbers_come_back_exactly_across_batches(tmp_path, monkeypatch):
    monkeypatch.setattr("heterofuse.readers.numbers.BATCH_CELLS", 60)
    exact = (X**9 / 7).mask(X < 6)
    np.testing.assert_array_equal(read(tmp_path, exact.to_csv(na_rep="#N/A")), exact)


def test_a_word_for_missing_and_a_column_to_drop_are_known_before_the_numbers_are_read(tmp_path):
    text = TEXT.mask(X < 5, "ND").assign(g7="x").to_csv()
    with pytest.raises(hf.DataError, match=r"'ND'.*missing_codes"):
        read(tmp_path, text, drop="g7")
    found = read(tmp_path, text, drop=["g7", "P3"], missing_codes="ND")
    np.testing.assert_array_equal(found, X.mask(X < 5).drop(index="P3", columns="g7"))
    with pytest.raises(hf.DataError, match=r"'g77'.*closest"):
        read(tmp_path, text, drop="g77")


def test_a_sheet_of_notes_is_skipped(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Table 2"], ["Made by", "the core facility"], ["Units", "log2"]):
        book.active.append(row)
    sheet = book.create_sheet("Data")
    for row in (["id", *X], *X.itertuples()):
        sheet.append(list(row))
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(hf.DataWarning, match="skipped the sheets"):
        np.testing.assert_array_equal(hf.read_blocks(tmp_path / "t.xlsx")["t"], X)


def test_labels_know_the_spellings_of_missing_and_skip_comments(tmp_path):
    text = "#Patient\tAge\tSite\n#STRING\tNUMBER\tSTRING\nID\tage\tsite\n"
    text += "a\t[Not Available]\tunknown\nb\t61\tNAT\nc\t--\tnot reported\n"
    (tmp_path / "t.txt").write_text(text)
    with pytest.warns(hf.DataWarning, match="2 rows above the header"):
        table = hf.read_table(tmp_path / "t.txt")
    np.testing.assert_array_equal(table["age"], [np.nan, 61, np.nan])
    assert table["site"].fillna("gap").tolist() == ["unknown", "NAT", "gap"]


def test_check_says_what_it_found_and_writes_a_model_file_that_fits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X.mask(X < 5, -999).to_csv("a.csv")
    (2**X).rename(str.lower).T.assign(symbol="A").to_csv("b.csv")
    assert main(["check", "a.csv", "b.csv", "--features-in-rows", "b"]) == 1
    assert "--join-ids" in capsys.readouterr().err
    options = ["--features-in-rows", "b", "--join-ids", "--transform", "b=log", "--write", "study/model.toml"]
    assert main(["check", "a.csv", "b.csv", *options]) == 0
    said = capsys.readouterr().out
    assert all(words in said for words in ("'symbol'", "--missing-codes a=-999", "'p0' and 'P0'", "log2(x)"))
    assert main(["check", "a.csv", "b.csv", *options]) == 1
    assert main(["fit", "study/model.toml", "--missing-codes", "a=-999", "--lam", "5", "-q"]) == 0
    blocks = hf.load("results/fit.nc").result_.alignment.blocks
    np.testing.assert_allclose(blocks["b"].to_frame().loc[X.index], X)
    np.testing.assert_array_equal(blocks["a"].values, X.mask(X < 5))
    assert "symbol" in (tmp_path / "results" / "report.html").read_text()
    assert (tmp_path / "results" / "features_b.csv").is_file()


def test_blocks_of_the_same_genes_are_not_transposed_when_their_samples_nearly_match(tmp_path):
    X.to_csv(tmp_path / "rna.csv")
    X.rename(str.lower).to_csv(tmp_path / "copies.csv")
    blocks = hf.read_blocks([tmp_path / "rna.csv", tmp_path / "copies.csv"])
    assert list(blocks["rna"].index) == list(X.index)
    with pytest.raises(hf.DataError, match="join_ids"):
        hf.PESCA().fit(blocks)
