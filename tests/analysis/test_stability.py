import numpy as np
import pandas as pd
import pytest

import heterofuse as hf


def test_agreement_pairs_components_and_forgives_rotations(fitted):
    shuffled = -fitted.scores_.iloc[::-1, ::-1].set_axis(list("abcd"), axis=1)
    table = hf.agreement(fitted, shuffled.drop(columns="a"))
    assert table["match"].tolist()[:3] == ["d", "c", "b"]
    np.testing.assert_allclose(table[["correlation", "span"]].T, [[1, 1, 1, 0]] * 2, atol=1e-8)
    table = hf.agreement(fitted, fitted.scores_.iloc[:, :2] @ np.array([[0.8, 0.6], [-0.6, 0.8]]))
    np.testing.assert_allclose(table.iloc[:2, 1:].astype(float), [[0.8, 1], [0.8, 1]])


@pytest.mark.slow
def test_stability_tells_real_components_from_forced_ones(fitted, blocks):
    table = hf.stability(fitted, 4)
    assert (table["least_correlation"] > 0.9).all()
    assert (table["same_blocks"] > 0.7).all()
    forced = hf.stability(hf.LinearPCA(8).fit(blocks["x1"]), 4, fraction=0.6)["correlation"]
    assert forced.iloc[:2].min() > 0.95 > 0.8 > forced.iloc[4:].mean()
    pd.testing.assert_frame_equal(table, hf.stability(fitted, 4, n_jobs=2), atol=1e-3)


def test_size_factors_in_an_array_follow_their_rows(blocks):
    sizes = pd.Series(np.linspace(0.5, 2, 80), blocks["x3"].index)
    tables = (
        hf.stability(hf.PESCA(size_factors={"x3": given}, lam=10.0).fit(blocks), 1)
        for given in (sizes, sizes.to_numpy())
    )
    pd.testing.assert_frame_equal(*tables)
