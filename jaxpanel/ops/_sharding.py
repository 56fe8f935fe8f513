"""Run on arrays whose units are spread over several devices.

The compiler partitions most of a kernel by itself. It cannot partition a loop over blocks of units, so
that loop runs on each device's own units, and only its sums cross between devices.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array, Float


def _mesh_of(tree: Any) -> AbstractMesh | None:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next((mesh for mesh in meshes if not mesh.empty), None)


def with_automatic_axes(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """Call `function`, and leave the placement of its intermediates to the compiler even on an explicit mesh."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    mesh = _mesh_of(leaves)
    if mesh is None or not mesh.explicit_axes:
        return function(*args, **kwargs)
    arrays = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

    def on_arrays(given: dict[int, Array]) -> Any:
        args, kwargs = jax.tree.unflatten(structure, [given.get(place, leaf) for place, leaf in enumerate(leaves)])
        return function(*args, **kwargs)

    specs = {a.shape[0]: jax.typeof(a).sharding.spec[0] for a in reversed(arrays.values()) if a.ndim}
    with jax.sharding.use_abstract_mesh(mesh):
        shapes = jax.eval_shape(jax.sharding.auto_axes(on_arrays, out_sharding=PartitionSpec()), arrays)
        placed = jax.tree.map(lambda leaf: PartitionSpec(*map(specs.get, leaf.shape[:1])), shapes)
        return jax.sharding.auto_axes(on_arrays, out_sharding=placed)(arrays)


def local(tree: Any) -> Any:
    """Outer arrays, for indexing inside `on_each_device`. JAX 0.10 cannot index them as they are."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return jax.tree.map(lambda leaf: leaf | False if leaf.dtype == bool else leaf + 0, tree)


def on_each_device(
    function: Callable[[Any, Array], tuple[Any, Any]], arrays: Any, weights: Float[Array, "N"]
) -> tuple[Any, Any]:
    """`function(arrays, weights)` on each device's units: the first results joined, the second added up."""
    mesh = _mesh_of((arrays, weights))
    if mesh is None or mesh.size == 1 or not mesh.are_all_axes_auto or jax.sharding.get_abstract_mesh().manual_axes:
        return function(arrays, weights)
    count, spread = weights.shape[0], PartitionSpec(mesh.axis_names)
    if extra := -count % mesh.size:
        arrays = jax.tree.map(lambda a: jnp.pad(a, [(0, extra)] + [(0, 0)] * (a.ndim - 1), "edge"), arrays)
        weights = jnp.pad(weights, (0, extra))

    def on_device(block: Any, share: Array) -> tuple[Any, Any]:
        each, sums = function(block, share)
        return each, jax.lax.psum(sums, mesh.axis_names)

    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=spread, out_specs=(spread, PartitionSpec()), check_vma=False)
    each, sums = mapped(arrays, weights)
    return jax.tree.map(lambda leaf: leaf[:count], each) if extra else each, sums
