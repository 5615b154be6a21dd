"""The two conditions that the paper argues against. They are here for comparison, not for flying."""

import numpy as np

from filter.conditions.class_k import Alpha, require_positive
from filter.conditions.first_order import WithClassK
from filter.conditions.jet import Inequality, Jet, from_spectrum
from filter.constraint import Array


class ScalarEigenvalue(WithClassK):
    """λ₁ as a scalar CBF: vᵀḢv ≥ −α(λ₁). The command jumps where two eigenvalues meet."""

    def inequalities(self, jet: Jet) -> list[Inequality]:
        values, vectors = np.linalg.eigh(jet.H)
        flat = values.reshape(len(values), -1)
        chosen = np.eye(flat.shape[1])[flat.argmin(axis=1)].reshape(values.shape)
        return [_scalar(jet, from_spectrum(chosen, vectors), self._alpha(flat.min(axis=1)))]


class SoftMax(WithClassK):
    """OR through the scalar CBF h = log(mean exp(κλᵢ)) / κ. It gives up the states with λₚ ≥ 0 but h < 0."""

    rank = 1

    def __init__(self, alpha: Alpha = 1.0, sharpness: float = 10.0) -> None:
        super().__init__(alpha)
        require_positive(sharpness=sharpness)
        self._sharpness = sharpness

    def inequalities(self, jet: Jet) -> list[Inequality]:
        values, vectors = np.linalg.eigh(jet.H)
        top = values.max(axis=(1, 2))
        shares = np.exp(self._sharpness * (values - top[:, None, None]))
        h = top + np.log(shares.mean(axis=(1, 2))) / self._sharpness
        shares /= shares.sum(axis=(1, 2), keepdims=True)
        return [_scalar(jet, from_spectrum(shares, vectors), self._alpha(h))]


def _scalar(jet: Jet, slope: Array, bound: Array) -> Inequality:
    """ḣ + bound ≥ 0 for a function h of H with ∂h/∂H = slope."""
    offset = np.einsum("bqij,bqij->b", slope, jet.rate) + bound
    gain = np.einsum("bqij,bmqij->bm", slope, jet.gain)
    return Inequality(offset[..., None, None, None], gain[..., None, None, None])
