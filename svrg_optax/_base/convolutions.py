"""Keeps convolutions fast inside a loop or a branch on a CPU.

XLA's fast convolution for CPUs takes one order of axes, with the channels last. The compiler
transposes any other order into that one, but not inside a `scan` or a `cond`, where it falls back
to a kernel that is many times slower. The gradient of every convolution has such an order. So this
file makes the transposes itself, in the traced program. Other platforms get the program as it was.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import numpy as np

_CONVOLVE = jax.lax.conv_general_dilated_p


def with_channels_last(function: Callable[..., Any], *args: Any) -> Any:
    """Returns `function(*args)`."""
    if jax.config.values["jax_disable_jit"]:  # There is no program, and the user wants values.
        return function(*args)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    results = jax.extend.core.jaxpr_as_fun(_rewritten(program))(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _rewritten(node: Any) -> Any:
    """`node` is any parameter of an equation. It is returned itself if nothing in it changes."""
    if type(node) is tuple:  # The branches of a `cond`.
        parts = tuple(map(_rewritten, node))
        return node if _are_same(parts, node) else parts
    if not hasattr(node, "eqns"):
        return node
    inner = getattr(node, "jaxpr", node)
    equations = list(map(_equation, inner.eqns))
    if _are_same(equations, inner.eqns):
        return node
    new = inner.replace(eqns=equations)
    return new if inner is node else node.replace(jaxpr=new)


def _equation(equation: Any) -> Any:
    params = equation.params
    if equation.primitive is not _CONVOLVE:
        new = {name: _rewritten(value) for name, value in params.items()}
        return (
            equation if _are_same(new.values(), params.values()) else equation.replace(params=new)
        )
    axes = params["dimension_numbers"]
    if axes == _channels_last(len(axes.lhs_spec)) or params.get("out_sharding") is not None:
        return equation
    forms = {"cpu": _transposed, "default": _CONVOLVE.bind}
    forms = {platform: functools.partial(form, **params) for platform, form in forms.items()}
    convolve = jax.jit(functools.partial(jax.lax.platform_dependent, **forms))
    (call,) = jax.make_jaxpr(convolve)(*(operand.aval for operand in equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _transposed(images: jax.Array, kernel: jax.Array, **params: Any) -> jax.Array:
    given, wanted = params["dimension_numbers"], _channels_last(images.ndim)
    move = lambda x, old, new: jax.lax.transpose(x, np.take(old, np.argsort(new)).tolist())
    images = move(images, given.lhs_spec, wanted.lhs_spec)
    kernel = move(kernel, given.rhs_spec, wanted.rhs_spec)
    result = _CONVOLVE.bind(images, kernel, **params | {"dimension_numbers": wanted})
    return move(result, wanted.out_spec, given.out_spec)


def _channels_last(rank: int) -> jax.lax.ConvDimensionNumbers:
    """NHWC maps and an HWIO kernel, for any number of spatial axes."""
    maps = (0, rank - 1, *range(1, rank - 1))
    return jax.lax.ConvDimensionNumbers(maps, (rank - 1, rank - 2, *range(rank - 2)), maps)


def _are_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
