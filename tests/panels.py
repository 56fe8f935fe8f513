"""Panels and reference figures that the tests share. Tests that reuse a shape reuse its compiled programs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpanel as jp

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
"""Other programs' results on the bundled panels. Its `about` entry names each program and version."""

CIGAR = "log(sales) ~ log(price/cpi) + log(ndi/cpi)"
PRODUC = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
STATES = {"unit": "state", "time": "year"}
IDS = {"unit": "id", "time": "t"}


def reference_panel(name):
    """The formula and the frame behind an entry of `REFERENCE`."""
    if name == "produc":
        return PRODUC, jp.datasets.produc()
    cigar = jp.datasets.cigar()
    if name == "cigar_unbalanced":
        state, year = cigar.state, cigar.year
        cut = (state % 5 == 0) & (year < 68) | (state % 7 == 0) & (year > 88) | (state % 3 == 0) & (year == 75)
        cigar = cigar[~cut]
    return CIGAR, cigar


def values(entry):
    """A reference entry as an array."""
    return np.array(list(entry.values()) if isinstance(entry, dict) else entry)


def factor_arrays(n_units=46, n_periods=30, *, seed=0, missing=0.0):
    """y (N, T), x (N, T, 2) and a mask (None if nothing is missing), with slopes (1, -0.5) and two factors."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n_periods, 2))
    x = np.einsum("tf,ifd->itd", factors, rng.normal(0.5, 1, (n_units, 2, 2)))
    x = x + rng.normal(size=x.shape)
    y = x @ [1, -0.5] + rng.normal(1, 1, (n_units, 2)) @ factors.T + rng.normal(size=(n_units, 1))
    y = y + rng.normal(size=y.shape)
    return y, x, rng.random(y.shape) >= missing if missing else None


def as_frame(y, x, mask=None):
    """Arrays as a long frame with columns id, t, y, x1, x2, ..., without the masked rows."""
    y, x = np.asarray(y), np.asarray(x)
    unit, period = np.indices(y.shape).reshape(2, -1)
    columns = {f"x{k + 1}": x[:, :, k].ravel() for k in range(x.shape[2])}
    frame = pd.DataFrame({"id": unit, "t": period, "y": y.ravel(), **columns})
    return frame if mask is None else frame[np.asarray(mask).ravel()].reset_index(drop=True)


def redrawn(frame, labels, unit="id"):
    """The frame of a unit bootstrap draw: each drawn unit's rows under a new label."""
    groups = dict(list(frame.groupby(unit)))
    return pd.concat([groups[label].assign(**{unit: number}) for number, label in enumerate(labels)])
