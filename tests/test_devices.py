"""Four simulated devices, two real processes, float32, and how often data cross to the device."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from dense_curves import curved_arrays
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from panels import IDS, as_frame
from pure_functions import PURE

import jaxpanel as jp
from benchmarks import gpu_check
from jaxpanel.ops import _blocks

LINEAR, CURVED = "y ~ x1 + x2", "y ~ s(x1) + x2"
RIDGE = "y ~ s(x1, lengthscale=2) + x2"
FITS = {
    "cce": (jp.cce, LINEAR, {}),
    "scce": (jp.scce, LINEAR, {}),
    "fixed_effects": (jp.fixed_effects, LINEAR, {"effects": "both"}),
    "mean_group": (jp.mean_group, LINEAR, {}),
    "sieve_cce": (jp.sieve_cce, CURVED, {}),
    "sieve_cce, own": (jp.sieve_cce, CURVED, {"heterogeneous": True}),
    "kernel_ridge": (jp.kernel_ridge, RIDGE, {}),
    "kernel_ridge, own": (jp.kernel_ridge, RIDGE, {"heterogeneous": True, "penalty": 1e-3}),
    "single_index": (jp.single_index, LINEAR, {"order": 3}),
    "kss": (jp.kss, LINEAR, {"kappa": [1, 10, 1e3], "n_factors": 2}),
    "css": (jp.css, LINEAR, {}),
    "random_effects": (jp.random_effects, LINEAR, {}),
    "battese_coelli": (jp.battese_coelli, LINEAR, {}),
    "interactive_effects": (jp.interactive_effects, LINEAR, {"n_factors": 1}),
}


@pytest.fixture(scope="module")
def mesh():
    return jax.make_mesh((4,), ("units",))


@pytest.fixture(scope="module")
def frame():
    return as_frame(*curved_arrays(46, 30))


@pytest.mark.parametrize("name", FITS)
def test_a_mesh_that_does_not_divide_the_units_changes_nothing(name, mesh, frame):
    estimator, formula, options = FITS[name]
    with jax.transfer_guard("disallow"):
        one = estimator(formula, frame, **IDS, **options)
    four = estimator(formula, frame, **IDS, **options, mesh=mesh)
    assert_allclose(four.params, one.params, rtol=1e-9)
    assert_allclose(four.cov, one.cov, rtol=1e-7)
    assert_allclose(four.resids, one.resids, atol=1e-8)


def test_draws_spread_over_a_mesh_are_the_same_draws(mesh, frame):
    fit = jp.scce(LINEAR, frame, **IDS)
    assert_allclose(fit.bootstrap(21, mesh=mesh).draws, fit.bootstrap(21).draws, rtol=1e-9)


@pytest.mark.parametrize("name", PURE)
def test_sharded_units_are_never_gathered(name, mesh, x64, monkeypatch):
    monkeypatch.setattr(_blocks, "_block_bytes", lambda: 2**16)
    arrays = curved_arrays(4 * 251, 22, missing=0.02 * PURE[name].masks)
    sharded = jax.device_put(arrays, NamedSharding(mesh, PartitionSpec("units")))
    text = PURE[name].function.lower(*sharded[:2], mask=sharded[2], **PURE[name].options).compile().as_text()
    crossing = re.findall(
        r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\(", text
    )
    shapes = [
        [int(size) for size in shape.split(",") if size]
        for line in crossing
        for shape in re.findall(r"\[([\d,]*)\]", line)
    ]
    assert shapes and not [shape for shape in shapes if math.prod(shape) % 251 == 0]


def test_two_processes_equal_one():
    script = Path(__file__).parent.parent / "examples" / "distributed.py"
    paths = os.pathsep.join(sys.path)
    done = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, timeout=300, env=os.environ | {"PYTHONPATH": paths}
    )
    assert done.returncode == 0, done.stderr
    differences = dict(re.findall(r"^(\w+): largest difference (\S+)$", done.stdout, re.MULTILINE))
    assert set(differences) == {"cce", "scce", "sieve_cce", "kss"} and max(map(float, differences.values())) < 1e-9


def test_a_fit_moves_each_array_once(frame, monkeypatch):
    moved, put, get = [], jax.device_put, jax.device_get
    monkeypatch.setattr(jax, "device_put", lambda leaf, *where: moved.append(leaf.shape) or put(leaf, *where))
    monkeypatch.setattr(jax, "device_get", lambda tree: moved.append("back") or get(tree))
    with jax.transfer_guard("disallow"):
        jp.scce(LINEAR, frame, **IDS)
    assert sorted(map(str, moved)) == ["(46, 30)", "(46, 30, 2)", "back"]


@pytest.mark.parametrize(
    ("estimator", "formula", "design"),
    [
        (jp.cce, LINEAR, jp.simulate.scce_design),
        (jp.scce, LINEAR, jp.simulate.scce_design),
        (jp.single_index, LINEAR, jp.simulate.single_index_design),
        (jp.kss, LINEAR, jp.simulate.kss_design),
        (jp.sieve_cce, "y ~ s(x1) + s(x2)", jp.simulate.sieve_design),
        (jp.kernel_ridge, 'y ~ s(x1, lengthscale=1) + s(x2, kernel="polynomial")', jp.simulate.sieve_design),
    ],
)
def test_float32_is_within_a_thousandth_of_a_standard_error(estimator, formula, design):
    frame = as_frame(*design(jax.random.key(0), 100, 50)[:2]).astype({"y": float, "x1": float, "x2": float})
    single, double = (estimator(formula, frame, **IDS, dtype=dtype) for dtype in ("float32", "float64"))
    single, double = (fit.curve() if "s(" in formula else fit.tidy() for fit in (single, double))
    assert (
        single.estimate.dtype == np.float64 and 0 < ((single - double).estimate / double.std_error).abs().max() < 1e-3
    )


@pytest.mark.parametrize("n_units", [46, 4000])
def test_float32_warns_where_conditioning_does_not_allow_it(n_units):
    frame = as_frame(*curved_arrays(n_units, 30))
    with pytest.warns(jp.PanelWarning, match="In float32, rounding moves"):
        jp.cce(LINEAR, frame.assign(y=frame.y + 3e5), **IDS, dtype="float32")


def test_the_gpu_check_compares_two_devices_and_says_when_there_is_no_gpu(frame, monkeypatch, capsys):
    assert {name.split(",")[0] for name in gpu_check.CASES} == {name.split(",")[0] for name in PURE}
    table, agrees = gpu_check.compare(jax.devices("cpu")[1], ["cce"], frame, "float64")
    assert agrees and "| cce |" in table.markdown()
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    monkeypatch.setattr(sys, "argv", ["gpu_check"])
    with pytest.raises(SystemExit, match="2"):
        gpu_check.main()
    assert "no GPU" in capsys.readouterr().out


def test_float32_draws_do_not_subtract_away_their_digits(frame):
    factor = 60 * np.sin(frame.t) * (1 + frame.id / 46)
    fits = (
        jp.cce(LINEAR, frame + np.outer(factor, [0, 0, 1, 1, 0]), **IDS, dtype=dtype)
        for dtype in ("float32", "float64")
    )
    single, double = (fit.bootstrap(20) for fit in fits)
    assert ((single.draws - double.draws).abs().max() / double.std_errors).max() < 1e-2
