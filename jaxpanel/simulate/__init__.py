"""The papers' simulation designs. Each takes a JAX key first and works under `jit` and `vmap`."""

from jaxpanel.simulate._curves import beta_mixture, beta_mixture_design, sieve_design
from jaxpanel.simulate._design import Simulated
from jaxpanel.simulate._dynamic import dynamic_cce_design
from jaxpanel.simulate._interactive import interactive_effects_design
from jaxpanel.simulate._kss import battese_coelli_design, kss_design
from jaxpanel.simulate._monte_carlo import Estimate, MonteCarlo, monte_carlo, replicate
from jaxpanel.simulate._scce import scce_design
from jaxpanel.simulate._single_index import single_index_design

__all__ = [
    "Estimate",
    "MonteCarlo",
    "Simulated",
    "battese_coelli_design",
    "beta_mixture",
    "beta_mixture_design",
    "dynamic_cce_design",
    "interactive_effects_design",
    "kss_design",
    "monte_carlo",
    "replicate",
    "scce_design",
    "sieve_design",
    "single_index_design",
]
