"""Kneip, Sickles and Song (2012), tables 1 to 3."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array

from benchmarks.replication._common import beside, repeated
from benchmarks.study import Table
from jaxpanel import functional
from jaxpanel.simulate import kss_design

HEADER = ("N x T", "effects, CSS", "effects, KSS", "factors", "slopes, CSS", "slopes, KSS")
PUBLISHED = {
    1: {
        (100, 12): (0.0072, 0.0073, 2.963, 0.0027, 0.0027),
        (100, 30): (0.0029, 0.0030, 3.010, 0.0007, 0.0007),
        (300, 12): (0.0059, 0.0060, 3.002, 0.0009, 0.0009),
        (300, 30): (0.0024, 0.0025, 3.006, 0.0002, 0.0002),
    },
    3: {
        (100, 12): (0.0491, 0.0117, 1.000, 0.0049, 0.0014),
        (100, 30): (0.0624, 0.0074, 1.000, 0.0019, 0.0005),
        (300, 12): (0.0450, 0.0103, 1.000, 0.0017, 0.0005),
        (300, 30): (0.0597, 0.0065, 1.000, 0.0006, 0.0002),
    },
    9: {
        (100, 12): (0.0427, 0.0006, 5.000, 1.6696, 0.0342),
        (100, 30): (0.0600, 0.0002, 6.000, 0.5392, 0.0021),
        (300, 12): (0.0578, 0.0003, 6.000, 0.6465, 0.0065),
        (300, 30): (0.0746, 0.0003, 6.000, 0.1850, 0.0009),
    },
}
NOTES = {
    1: "The effects' normalised MSE, the mean number of factors and the slopes' summed MSE, with the default search.",
    3: "The effects' error depends on the random walk. The paper draws one, and ours is drawn anew in each sample.",
    9: "This table does not reproduce with the stated scales: its CSS errors imply effects that are many times larger.",
}


def _row(dgp: int, size: tuple[int, int], published: tuple[float, ...], samples: int) -> list[str]:
    def errors(key: Array) -> list[float]:
        panel = kss_design(key, *size, dgp=dgp)
        y, x, truth = np.asarray(panel.y), np.asarray(panel.x), np.asarray(panel.truth["effects"])
        fits = functional.css(y, x), functional.kss(y, x)
        effects = [y - x @ np.asarray(fit.params) - np.asarray(fit.resids) for fit in fits]
        shares = [((each - each.mean(0) - truth) ** 2).sum() / (truth**2).sum() for each in effects]
        return [*shares, int(fits[1].n_factors), *(((np.asarray(fit.params) - 0.5) ** 2).sum() for fit in fits)]

    cells = zip(repeated(errors, samples).mean(0), published, (4, 4, 2, 4, 4), strict=True)
    return [f"{size[0]} x {size[1]}", *(beside(*cell) for cell in cells)]


def tables(quick: bool) -> Iterator[Table]:
    """The three designs that the paper prints."""
    samples = 20 if quick else 300
    for number, (dgp, cells) in enumerate(PUBLISHED.items(), 1):
        rows = [_row(dgp, size, published, samples) for size, published in cells.items()]
        yield Table(f"KSS, table {number}: DGP {dgp}", HEADER, rows, f"From {samples} samples. {NOTES[dgp]}")
