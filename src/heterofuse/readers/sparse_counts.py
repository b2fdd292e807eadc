"""Sparse counts: Cell Ranger's folder and HDF5 file, and BIOM tables."""

from __future__ import annotations

import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import mmread

from heterofuse._utils.limits import check_dense_size
from heterofuse.blocks.provenance import noted
from heterofuse.errors import DataError
from heterofuse.readers.delimited import read_bytes, read_text, split_lines
from heterofuse.readers.wide_table import unique_names

BLOCK_OF_TYPE = {"Gene Expression": "rna", "Antibody Capture": "adt", "Peaks": "atac"}


def matrix_in(folder: Path) -> Path | None:
    """Cell Ranger's matrix in this folder, or in the filtered one of its output."""
    for pattern in (
        "*matrix.mtx*",
        "filtered_feature_bc_matrix/matrix.mtx*",
        "outs/filtered_feature_bc_matrix/matrix.mtx*",
    ):
        if len(found := sorted(folder.glob(pattern))) > 1:
            raise DataError(f"{folder} holds several matrices ({found[0].name}, {found[1].name}). Name one of them.")
        if found:
            return found[0]
    return None


def read_market(path: Path) -> dict[str, Any]:
    """A Matrix Market file, with the barcodes and the features beside it."""

    def beside(*names: str) -> list[list[str]]:
        prefix = path.name.rpartition("matrix")[0]
        files = [path.with_name(f"{prefix}{name}.tsv{end}") for name in names for end in (".gz", "")]
        if not (file := next((own for own in files if own.is_file()), None)):
            raise DataError(f"{path} needs {files[0].name} beside it, as Cell Ranger writes it.")
        return [line.split("\t") for line in split_lines(read_text(file)) if line]

    barcodes, features, content = [row[0] for row in beside("barcodes")], beside("features", "genes"), read_bytes(path)
    sizes = re.search(rb"^ *([0-9]+) +([0-9]+) +([0-9]+)\s*$", content[: 2**16], re.MULTILINE)
    n_lines = content.count(b"\n", sizes.end()) + 1 if sizes else 0
    if not sizes or (int(sizes[1]), int(sizes[2])) != (len(features), len(barcodes)) or int(sizes[3]) > n_lines:
        raise DataError(
            f"{path} has {n_lines} lines of entries, for {len(features)} features and {len(barcodes)} barcodes, "
            "which is "
            "not what its header says. One of the three files is cut short, or of another run."
        )
    if len({min(len(row), 3) for row in features}) != 1:
        raise DataError(f"The list of features beside {path} has lines of unequal length. Get it again.")
    columns = pd.DataFrame([row[:3] for row in features], columns=["id", "name", "feature_type"][: len(features[0])])
    return _by_type(path, sparse.csr_array(mmread(io.BytesIO(content)).T), barcodes, columns)


def read_hdf5(path: Path) -> dict[str, Any] | str:
    """Cell Ranger's file or a BIOM table; or the name of the package that reads this one."""
    import h5py

    with h5py.File(path if h5py.is_hdf5(path) else io.BytesIO(read_bytes(path))) as file:
        if "observation/ids" in file:
            names, samples = _texts(path, file["observation/ids"]), _texts(path, file["sample/ids"])
            about = {key: _texts(path, own) for key, own in file.get("observation/metadata", {}).items()}
            matrix = _compressed(path, file["sample/matrix"], len(samples), len(names))
            return {"": _block(path, matrix, samples, names, pd.DataFrame(about))}
        if "obs" in file:
            return "mudata" if "mod" in file else "anndata"
        groups = [group for group in file.values() if isinstance(group, h5py.Group) and "barcodes" in group]
        if len(groups) != 1:
            raise DataError(
                f"{path} is an HDF5 file of {list(file)}, which is not Cell Ranger's matrix, BIOM or AnnData."
            )
        group, keys = groups[0], {key: f"features/{key}" for key in ("id", "name", "feature_type")}
        keys = keys if "features" in group else {"id": "genes", "name": "gene_names"}
        features = pd.DataFrame({key: _texts(path, group[place]) for key, place in keys.items()})
        barcodes = _texts(path, group["barcodes"])
        return _by_type(path, _compressed(path, group, len(barcodes), len(features)), barcodes, features)


def read_biom_json(path: Path) -> dict[str, Any]:
    """Version 1 of BIOM."""
    table = json.loads(read_text(path))
    names, samples = ([str(own["id"]) for own in table[key]] for key in ("rows", "columns"))
    entries = np.array(table["data"], float)
    if table["matrix_type"] == "sparse":
        matrix = sparse.csr_array((entries[:, 2], entries[:, 1::-1].T.astype(int)), (len(samples), len(names)))
    else:
        matrix = sparse.csr_array(entries.reshape(len(names), len(samples)).T)
    about = pd.DataFrame([own.get("metadata") or {} for own in table["rows"]])
    about = about.map(lambda value: "; ".join(map(str, value)) if isinstance(value, list) else value)
    return {"": _block(path, matrix, samples, names, about)}


def _texts(path: Path, data: Any) -> list[str]:
    check_dense_size(
        f"{path}, {data.name},", (*data.shape, max(8, data.dtype.itemsize)), "It may be damaged: get it again"
    )
    texts = data.asstr("utf-8")[()] if data.dtype.kind in "OS" else data[()].astype(str)
    return [own if isinstance(own, str) else "; ".join(filter(None, own)) for own in texts]


def _compressed(path: Path, group: Any, n_samples: int, n_features: int) -> Any:
    """Both formats compress by sample."""
    if len(group["indptr"]) != n_samples + 1 or not group["indptr"][-1] == len(group["data"]) == len(group["indices"]):
        raise DataError(f"{path}: its matrix does not fit its {n_samples} samples. It is damaged: get it again.")
    check_dense_size(f"The list of counts in {path}", group["data"].shape, "Filter it")
    matrix = sparse.csr_array(tuple(group[key][()] for key in ("data", "indices", "indptr")), (n_samples, n_features))
    matrix.check_format()
    return matrix


def _by_type(path: Path, matrix: Any, barcodes: list[str], features: pd.DataFrame) -> dict[str, Any]:
    """A block for each type of feature. Features go by their symbols."""
    types = features.get("feature_type", pd.Series("", features.index)).fillna("")
    blocks, names = {}, features["name" if "name" in features else "id"]
    for kind in types.unique():
        own = np.flatnonzero(types == kind)
        key = BLOCK_OF_TYPE.get(kind, kind.lower().replace(" ", "_")) if types.nunique() > 1 else ""
        part = matrix if len(own) == len(types) else matrix[:, own]
        blocks[key] = _block(
            path, part, barcodes, list(names.iloc[own]), features.iloc[own].drop(columns="name", errors="ignore")
        )
    return blocks


def _block(path: Path, matrix: Any, samples: list[str], names: list[str], about: pd.DataFrame) -> Any:
    features, repeated = unique_names(names)
    annotations = about.astype(object).set_axis(features) if about.shape[1] else None
    return noted(
        (matrix, pd.Index(samples), features), [f"{path}: {repeated}."] * bool(repeated), annotations, oriented=True
    )
