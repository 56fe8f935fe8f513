import os

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Nearly all of the suite's time is compilation, so it runs unoptimised. Set XLA_FLAGS="" to optimise.
_OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1" + _OLD_EMITTERS
)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def x64():
    """64-bit mode for tests of the pure functions. Tests of the front ends run without it."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def plt():
    import matplotlib.pyplot as plt

    yield plt
    plt.close("all")


@pytest.fixture
def as_a_user():
    """JAX's default promotion rules, and 64-bit mode off again afterwards if an example turns it on."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", False)
