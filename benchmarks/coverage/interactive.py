"""Coverage of interactive fixed effects, and whether the fit warns where it fails."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from benchmarks.coverage._common import DRAWS, coverage, covers, draws_cover, draws_of, sample_counts
from benchmarks.study import Table
from jaxpanel import functional
from jaxpanel.estimators._interactive_checks import bias_doubt, factor_doubt, search_doubt
from jaxpanel.functional import _interactive
from jaxpanel.inference._resampling import Sample, Statistic
from jaxpanel.simulate import interactive_effects_design, replicate

HEADER = (
    "errors",
    "N x T",
    "default",
    "paper's",
    "bias-corrected",
    "bootstrap",
    "warns",
    "default, where it does not",
    "factors chosen",
)
ERRORS = {
    "independent": (1.0, 0.0, 0.0),
    "AR(0.6)": (1.0, 0.6, 0.0),
    "variance 4": (2.0, 0.0, 0.0),
    "variance 9": (3.0, 0.0, 0.0),
}


def _rows(n_units: int, n_periods: int, bootstrap: bool, quick: bool) -> Iterator[list[str]]:
    many, few = sample_counts(quick)

    def design(key: Array, sd: Array | float, ar: Array | float, spread: Array | float) -> tuple[Array, ...]:
        settings = {"error_sd": sd, "error_ar": ar, "heteroskedasticity": spread}
        return interactive_effects_design(key, n_units, n_periods, **settings)[:3]

    @jax.jit
    def fits(settings: Array) -> tuple:
        def one(key: Array) -> tuple:
            y, x, truth = design(key, *settings)
            fit = functional.interactive_effects(y, x)
            classical = functional.interactive_effects(y, x, n_factors=2, cov="classical", starts=3)
            paper = covers(classical.params - truth, jnp.sqrt(jnp.diagonal(classical.cov)))
            return fit, fit.params - truth, paper

        return replicate(jax.random.key(0), one, samples=many, batch_size=1)

    def resampled(key: Array) -> Array:
        y, x, truth = design(key, *ERRORS["independent"])
        statistic = Statistic(_interactive.refit, _interactive.by_counts, (("n_factors", 2), ("starts", 2)))
        return draws_cover(draws_of(key, statistic, Sample(y, x)).params, truth)

    for name, settings in ERRORS.items():
        every, errors, paper = jax.device_get(fits(jnp.array(settings)))
        std_errors = np.sqrt(np.diagonal(every.cov, axis1=1, axis2=2))
        warns = np.array([_warns(jax.tree.map(lambda leaf, k=k: leaf[k], every)) for k in range(len(errors))])
        shares = (
            covers(errors, std_errors, n_units - 1),
            paper.mean(),
            covers(errors - every.bias, std_errors, n_units - 1),
        )
        drawn = coverage(resampled, few) if bootstrap and name == "independent" else [""]
        silent = f"{covers(errors[~warns], std_errors[~warns], n_units - 1):.3f}" if (~warns).sum() >= 30 else ""
        cells = [
            *(f"{share:.3f}" for share in shares),
            *drawn,
            f"{warns.mean():.2f}",
            silent,
            f"{every.n_factors.mean():.1f}",
        ]
        yield [name, f"{n_units} x {n_periods}", *cells]


def _warns(fit: functional.InteractiveFit) -> bool:
    doubts = search_doubt(fit), factor_doubt(fit, "ic2", fit.factors.shape[1])
    return any([*doubts, bias_doubt(fit, ["x1", "x2"], corrected=False, feedback=False)])


def tables(quick: bool) -> Iterator[Table]:
    """Strong and weak factors, at two sizes."""
    many, few = sample_counts(quick)
    note = (
        f"Both slopes in `interactive_effects_design`, with two-way effects, from {many} samples. The default "
        "chooses the number of factors (two in truth) and clusters. The paper's interval is classical, with the true "
        f"number. The bootstrap takes {DRAWS} draws of units in {few} samples, with two factors and two starts. "
        "`warns` is the share of default fits that warn; the next column needs 30 that do not. With large or "
        "persistent errors and few periods, the factors are no larger than the noise's own principal components. The "
        "least-squares minimum then lies far from the true slopes, which no interval around it can mend."
    )
    yield Table("Interactive effects", HEADER, [*_rows(100, 20, True, quick), *_rows(200, 50, False, quick)], note)
