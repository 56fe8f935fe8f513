"""KSS with leave-one-unit-out cross-validation."""

import numpy as np

import jaxpanel as jp
from benchmarks.harness import Case, Peer
from benchmarks.panels import IDS, as_frame, trend_panel
from benchmarks.speed._numpy import kss_steps, smoother_matrices
from jaxpanel.ops._smoother import default_kappas

TITLE = "Smooth time trends"
NOTE = "NumPy refits the first two candidates for kappa, with the number of factors given, and its time is scaled up."


def _cross_validated() -> Case:
    y, x = trend_panel(300, 30)
    frame, kappas = as_frame(y, x), default_kappas(30, 2)
    series = np.stack([y, x[:, :, 0], x[:, :, 1]])
    series -= series.mean(1, keepdims=True)

    def score(smoother: np.ndarray) -> float:
        total = 0.0
        for unit in range(len(y)):
            others = np.delete(series, unit, 1) + series[:, unit, None] / (len(y) - 1)
            params, factors = kss_steps(others, smoother, 3)
            left = np.r_[1, -params] @ series[:, unit]
            total += left @ left - ((left @ factors) ** 2).sum()
        return total / y.size

    peer = Peer(
        "NumPy refits", lambda: np.array(list(map(score, smoother_matrices(30, kappas[:2])))), scale=len(kappas) / 2
    )
    return Case(lambda: jp.kss("y ~ x1 + x2", frame, **IDS).kappa_path, [peer], 20.0 * y.size * 30 * len(kappas))


CASES = {"KSS with cross-validation, 300 x 30": _cross_validated}
