"""Each tool's format: a round trip of random counts, and damage that raises nothing but DataError."""

import contextlib
import gzip
import json
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import heterofuse as hf
from helpers import ignore_data_warnings

pytestmark = ignore_data_warnings


def counts(seed):
    rng = np.random.default_rng(seed)
    n_samples, n_features = rng.integers(5, 12, 2)
    values = rng.poisson(rng.uniform(1, 40, n_features), (n_samples, n_features))
    return pd.DataFrame(values, [f"S{i}" for i in range(n_samples)], [f"G{j}" for j in range(n_features)], dtype=int)


def text_file(path, table, corner, above="", below="", **columns):
    turned = pd.concat([pd.DataFrame(columns, table.columns), table.T], axis=1).rename_axis(corner)
    path.write_text(above + turned.to_csv(sep="\t") + below)
    return path, table


def featurecounts(folder, x):
    notes = {"Chr": "1", "Start": "5;90", "End": "80;200", "Strand": "+;+", "Length": 186}
    bams = x.rename(lambda name: f"/runs/{name}.sorted.bam")
    return text_file(folder / "t", bams, "Geneid", "# Program:featureCounts\n", **notes)[0], x


def htseq(folder, x):
    return text_file(folder / "t", x.assign(__no_feature=900), "")[0], x


def cbioportal(folder, x):
    return text_file(folder / "t", x, "Hugo_Symbol", Entrez_Gene_Id=np.arange(x.shape[1]) + 7157)


def gct(folder, x):
    return text_file(folder / "t", x, "Name", f"#1.2\n{x.shape[1]}\t{len(x)}\n", Description="na")


def gct_with_labels(folder, x):
    labelled = pd.concat([pd.DataFrame({"dose": 1}, x.index), x], axis=1)
    return text_file(folder / "t", labelled, "id", f"#1.3\n{x.shape[1]}\t{len(x)}\t1\t1\n", pathway=3)[0], x


def geo(folder, x):
    above = '!Series_title\t"A study"\n\n!series_matrix_table_begin\n'
    return text_file(folder / "t", x, "ID_REF", above, "!series_matrix_table_end\n")


def biom_text(folder, x):
    return text_file(folder / "t", x, "#OTU ID", "# Constructed from biom file\n", taxonomy="k__Bacteria; p__")


def maxquant(folder, x):
    decoyed = x.assign(REV__P1=5)
    both = pd.concat([(2 * decoyed).add_prefix("Intensity ", axis=0), decoyed.add_prefix("LFQ intensity ", axis=0)])
    return text_file(folder / "t", both, "Protein IDs", Peptides=4)[0], x.mask(x == 0)


def maf(folder, x):
    mutated = x > x.median()
    rows = [f"{gene}\tNonsense_Mutation\t{sample}" for sample, gene in mutated.stack().loc[lambda hit: hit].index]
    rows += [f"G0\tSilent\t{sample}" for sample in x.index]
    (folder / "t").write_text(
        "\n".join(["#version 2.4", "Hugo_Symbol\tVariant_Classification\tTumor_Sample_Barcode", *rows * 2])
    )
    return folder / "t", mutated.loc[:, mutated.any()]


def genotypes(x):
    return (x % 4).mask(x % 4 == 3).add_suffix("_T")


def plink_raw(folder, x):
    pedigree = pd.DataFrame({"FID": 1, "IID": x.index, "PAT": 0, "MAT": 0, "SEX": 2, "PHENOTYPE": -9}, x.index)
    pedigree.join(genotypes(x)).to_csv(folder / "t", sep=" ", index=False, na_rep="NA")
    return folder / "t", genotypes(x)


def plink_bed(folder, x):
    bits = genotypes(x).fillna(-1).map({2: "00", -1: "01", 1: "10", 0: "11"}.get)
    packed = [int("".join(own.iloc[at : at + 4][::-1]), 2) for _, own in bits.items() for at in range(0, len(x), 4)]
    (folder / "t.bed").write_bytes(bytes([0x6C, 0x1B, 1, *packed]))
    (folder / "t.fam").write_text("".join(f"F {name} 0 0 1 -9\n" for name in x.index))
    (folder / "t.bim").write_text("".join(f"1\t{name}\t0\t100\tT\tC\n" for name in x))
    return folder / "t.bed", genotypes(x)


def star(folder, x):
    for name, row in x.iterrows():
        lines = [
            "N_unmapped\t9\t9\t9",
            "N_ambiguous\t1\t1\t1",
            *(f"{gene}\t{n + 1}\t0\t{n}" for gene, n in row.items()),
        ]
        (folder / f"{name}_ReadsPerGene.out.tab").write_text("\n".join(lines))
    return folder, x


def htseq_files(folder, x):
    for name, row in x.assign(__not_aligned=3).iterrows():
        row.to_csv(folder / f"{name}.htseq.counts", sep="\t", header=False)
    return folder, x


def salmon(folder, x):
    for name, row in (x / 4).iterrows():
        (folder / name).mkdir()
        table = pd.DataFrame({"Length": 500, "EffectiveLength": 320.5, "TPM": 1.5, "NumReads": row})
        table.rename_axis("Name").to_csv(folder / name / "quant.sf", sep="\t")
    return folder, x / 4


def cell_ranger_folder(folder, x):
    io.mmwrite(folder / "matrix.mtx", sparse.coo_array(x.T.to_numpy()))
    (folder / "barcodes.tsv").write_text("\n".join(x.index))
    (folder / "features.tsv").write_text("\n".join(f"ENS{name}\t{name}\tGene Expression" for name in x))
    return folder, x


def hdf5(path, x, matrix, texts):
    with h5py.File(path, "w") as file:
        for key in ("data", "indices", "indptr"):
            file[f"{matrix}/{key}"] = getattr(sparse.csr_array(x.to_numpy()), key)
        for key, values in texts.items():
            file[key] = np.array(list(values), "S")
    return path, x


def cell_ranger_h5(folder, x, types=("Gene Expression",)):
    texts = {"barcodes": x.index, "features/id": "ENS" + x.columns, "features/name": x.columns}
    texts["features/feature_type"] = np.resize(types, x.shape[1])
    return hdf5(folder / "t", x, "matrix", {f"matrix/{key}": values for key, values in texts.items()})


def biom_hdf5(folder, x):
    taxonomy = [["k__Bacteria", "g__Blautia"]] * x.shape[1]
    texts = {"sample/ids": x.index, "observation/ids": x.columns, "observation/metadata/taxonomy": taxonomy}
    return hdf5(folder / "t", x, "sample/matrix", texts)


def biom_json(folder, x):
    ids = {key: [{"id": name, "metadata": None} for name in own] for key, own in (("rows", x), ("columns", x.index))}
    data = [[j, i, int(value)] for (i, j), value in np.ndenumerate(x.to_numpy()) if value]
    (folder / "t").write_text(json.dumps(ids | {"matrix_type": "sparse", "data": data}))
    return folder / "t", x


WRITERS = [featurecounts, htseq, cbioportal, gct, gct_with_labels, geo, biom_text, maxquant, maf, plink_raw, plink_bed]
WRITERS += [star, htseq_files, salmon, cell_ranger_folder, cell_ranger_h5, biom_hdf5, biom_json]
each_format = pytest.mark.parametrize("write", WRITERS, ids=lambda write: write.__name__)


def as_frame(block):
    return block if isinstance(block, pd.DataFrame) else pd.DataFrame(block[0].toarray(), block[1], block[2])


@each_format
@pytest.mark.parametrize("seed", range(3))
def test_a_format_is_known_by_its_content_and_reads_back(write, seed, tmp_path):
    path, expected = write(tmp_path, counts(seed))
    if seed == 1 and path.is_file():
        path.write_bytes(gzip.compress(path.read_bytes()))
    found = as_frame(hf.read_blocks({"t": path}, features_in_rows=seed == 2)["t"])
    assert found.shape == expected.shape
    np.testing.assert_array_equal(found.loc[expected.index, expected.columns], expected.astype(float))


@each_format
def test_damage_raises_only_data_errors(write, tmp_path):
    path, rng, refused = write(tmp_path, counts(0))[0], np.random.default_rng(0), 0
    files = sorted(file for file in tmp_path.rglob("*") if file.is_file())
    for trial in range(30):
        file = files[trial % len(files)]
        whole = file.read_bytes()
        at = rng.integers(len(whole)) if trial else 1
        harmless = whole.startswith(b"\x89HDF")  # changed bytes can crash the HDF5 library itself
        file.write_bytes(
            whole[:at]
            + (b"" if trial % 3 == 0 or harmless else rng.choice([b"\t", b"\n", b'"', b"x9"]) + whole[at + 1 :])
        )
        with contextlib.suppress(hf.DataError):
            refused += 1
            hf.read_blocks(path)
            refused -= 1
        file.write_bytes(whole)
    assert refused


def test_cell_ranger_gives_a_sparse_block_for_each_type_with_its_gene_ids(tmp_path):
    x = counts(0)
    blocks = hf.read_blocks(cell_ranger_h5(tmp_path, x, ("Gene Expression", "Antibody Capture"))[0])
    assert sparse.issparse(blocks["rna"][0])
    np.testing.assert_array_equal(as_frame(blocks["adt"]), x.iloc[:, 1::2])
    hf.LinearPCA(1).fit(blocks).save(tmp_path / "fit.nc")
    assert hf.load(tmp_path / "fit.nc").feature_metadata_["adt"].loc["G1", "id"] == "ENSG1"


@pytest.mark.parametrize(
    ("write", "name", "old", "new", "message"),
    [
        (gct, "t", "#1.2\n", "#1.2\n99999999", "over the limit"),
        (gct, "t", "#1.2\n", "#1.2\n1", "cut short"),
        (geo, "t", "!series_matrix_table_end", "", "cut short"),
        (cell_ranger_folder, "matrix.mtx", "%\n", "%\n9 11 99999999999\n", "not what its header says"),
        (plink_bed, "t.bim", "1\tG0\t0\t100\tT\tC\n", "", "does not have the size"),
        (salmon, "S2/quant.sf", "G3", "G33", "does not list the features"),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(write, name, old, new, message, tmp_path):
    path = write(tmp_path, counts(0))[0]
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new, 1))
    with pytest.raises(hf.DataError, match=message):
        hf.read_blocks(path)


def test_one_sample_s_file_points_to_its_folder(tmp_path):
    with pytest.raises(hf.DataError, match=r"salmon's counts of one sample. Name the folder"):
        hf.read_blocks(salmon(tmp_path, counts(0))[0] / "S0" / "quant.sf")


def test_what_a_reader_did_reaches_the_summary_and_does_not_hinder_pandas(tmp_path):
    with pytest.warns(hf.DataWarning, match="Entrez_Gene_Id"):
        frame = hf.read_blocks(cbioportal(tmp_path, counts(0))[0])["t"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", hf.DataWarning)
        model = hf.LinearPCA(1).fit(frame.iloc[1:, :4])
    assert "Entrez_Gene_Id" in str(model.summary())
    assert model.feature_metadata_["X"]["Entrez_Gene_Id"].tolist() == ["7157", "7158", "7159", "7160"]
    pd.concat([frame, frame.copy()]).to_parquet(tmp_path / "t.parquet")
