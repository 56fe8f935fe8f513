"""CCE and SCCE: fits from frames and arrays."""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float

import jaxpanel as jp
from benchmarks.harness import Case, Peer
from benchmarks.panels import IDS, as_frame, factor_panel, on_device, random_mask
from benchmarks.speed import _peers

TITLE = "CCE and SCCE"
FORMULA = "y ~ x1 + x2"


def numpy_fit(
    series: Float[np.ndarray, "3 N T"], mask: Bool[np.ndarray, "N T"] | None, knots: int | None
) -> np.ndarray:
    """Pooled slopes and their clustered errors, from series that are zero where masked."""
    n_units, n_periods = series.shape[1:]
    averages = (np.ones(n_units) @ series / (n_units if mask is None else mask.sum(0))).T
    z = (averages - averages.mean(0)) / averages.std(0)
    columns = [np.ones((n_periods, 1)), z]
    if knots is not None:
        places = np.quantile(z, np.arange(1, knots + 1) / (knots + 1), axis=0)
        columns += [z * z, z * z * z, *(np.maximum(z - place, 0) ** 3 for place in places)]
    basis = np.linalg.qr(np.hstack(columns))[0]
    loads = series.reshape(-1, n_periods) @ basis
    if mask is None:
        left = series - (loads @ basis.T).reshape(series.shape)
    else:
        size = basis.shape[1]
        grams = mask.astype(float) @ (basis[:, :, None] * basis[:, None]).reshape(n_periods, -1)
        loads = np.linalg.solve(grams.reshape(-1, size, size), loads.reshape(3, n_units, size).transpose(1, 2, 0))
        left = (series - (loads.transpose(2, 0, 1).reshape(-1, size) @ basis.T).reshape(series.shape)) * mask
    moments = np.einsum("ait,bit->iab", left[1:], left)
    total = moments.sum(0)
    bread = np.linalg.inv(total[:, 1:])
    slopes = bread @ total[:, 0]
    scores = (moments[:, :, 0] - moments[:, :, 1:] @ slopes) @ bread
    return np.array([slopes, np.sqrt((scores**2).sum(0) * n_units / (n_units - 1))])


def as_series(y: np.ndarray, x: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    return np.stack([y, x[:, :, 0], x[:, :, 1]]) * (1 if mask is None else mask)


def _work(cells: int, columns: int) -> dict[str, float]:
    return {"flops": 2.0 * 3 * cells * columns, "bytes": 8.0 * 3 * cells}


def _from_frame(name: str, missing: float = 0.0) -> Case:
    y, x = factor_panel(10_000, 100)
    frame = as_frame(y, x, random_mask(y.shape, missing))
    peers = [] if missing else [_peers.plm(frame) if name == "cce" else _peers.pyfixest(frame, None)]
    estimator = getattr(jp, name)
    work = _work(y.size, 4 if name == "cce" else 19)
    return Case(lambda: estimator(FORMULA, frame, **IDS).params, peers, **work, compared=("warm", "first"))


def _mean_group() -> Case:
    frame = as_frame(*factor_panel(1000, 50))
    return Case(
        lambda: jp.cce(FORMULA, frame, **IDS, method="mean_group").params, [_peers.pydcce(frame)], **_work(50_000, 4)
    )


def _from_arrays(name: str, missing: float = 0.0) -> Case:
    y, x = factor_panel(10_000, 100)
    mask = random_mask(y.shape, missing)

    def fit(y: np.ndarray, x: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        result = getattr(jp.functional, name)(y, x, mask=mask, cov="cluster")
        return np.array([result.params, np.sqrt(np.diagonal(np.asarray(result.cov)))])

    peer = Peer("NumPy", partial(numpy_fit, as_series(y, x, mask), mask, None if name == "cce" else 3))
    return Case(on_device(fit, y, x, mask), [peer], **_work(y.size, 4 if name == "cce" else 19))


CASES = {
    "CCE from a frame, 10,000 x 100": partial(_from_frame, "cce"),
    "SCCE from a frame": partial(_from_frame, "scce"),
    "CCE from a frame, 10% missing": partial(_from_frame, "cce", 0.1),
    "SCCE from a frame, 10% missing": partial(_from_frame, "scce", 0.1),
    "CCE mean group from a frame, 1,000 x 50": _mean_group,
    "CCE on arrays": partial(_from_arrays, "cce"),
    "SCCE on arrays": partial(_from_arrays, "scce"),
    "CCE on arrays, 10% missing": partial(_from_arrays, "cce", 0.1),
    "SCCE on arrays, 10% missing": partial(_from_arrays, "scce", 0.1),
}
