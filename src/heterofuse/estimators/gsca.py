"""GSCA: components that all blocks share (thesis chapter 4)."""

from heterofuse.estimators.spectral import SpectralModel


class GSCA(SpectralModel):
    """Generalised simultaneous component analysis, for any number of blocks.

    The penalty λ·Σ_r g(σ_r) acts on the singular values of all blocks' Θ, less their offsets, side by
    side. The noise variance of each Gaussian block is estimated jointly with Θ unless it is given.

    Parameters
    ----------
    penalty : GDP, Lq, SCAD or None
        ``Lq(1)`` is the nuclear norm. None fits exactly ``n_components`` with no penalty.
    lam : "cv", "rank" or number
        ``"cv"`` chooses λ on held-out cells, rescaling it for the cells left out. ``"rank"`` finds a λ
        that gives exactly ``n_components``.
    accelerate : bool
        False takes a full SVD in each iteration, as the thesis does. The other parameters are those of :class:`PESCA`.

    Attributes
    ----------
    lam_ : float
    singular_values_ : Series
        Of the scaled blocks. :class:`~heterofuse.estimators.base.Model` lists the other attributes.

    Examples
    --------
    >>> import heterofuse as hf
    >>> truth = hf.simulate_gsca(n_samples=80, n_features=(60, 100), rank=2, even=True)
    >>> hf.GSCA().fit(truth.blocks).n_components_
    2
    """
