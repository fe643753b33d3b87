"""Keeping large batches away from LAPACK, where they can deadlock.

On a CPU, jaxlib before 0.12 splits a batch of matrices over its pool of threads, and waits for the
parts on a thread of that pool. As many such calls at once as there are threads then wait for ever.

So each factorisation is replaced by a twin, which a CPU runs one matrix at a time. A twin has the
name, parameters and rules of its original, and whatever those rules call is replaced in turn.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .programs import equations, opened

T = TypeVar("T")

_CAN_DEADLOCK = jax.__version_info__ < (0, 12)
# `custom_lin` stands for the backward rule of a `custom_vjp`, which may call any of the others.
_FACTORISATIONS = frozenset(
    """cholesky custom_lin eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur
    svd triangular_solve tridiagonal tridiagonal_solve""".split()
)
_WITH_RULES = "custom_jvp_call", "custom_vjp_call"
_LEAST_SPLIT = 200_000  # the operations in the smallest batch that jaxlib splits
_OPERATIONS = 50  # the most that it counts for an m by n matrix, over m n max(m, n)


def serial(fn: Callable[..., T], *arrays: Any) -> T:
    """`fn(*arrays)`, whose factorisations cannot deadlock under any transformation."""
    if not _CAN_DEADLOCK:
        return fn(*arrays)
    program, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*arrays)
    results = core.jaxpr_as_fun(serialised(program))(*jax.tree.leaves(arrays))
    return jax.tree.structure(shapes).unflatten(results)


def serialised(program: Any) -> Any:
    """A jaxpr, open or closed, with twins for its factorisations. Anything else is unchanged."""
    if not _CAN_DEADLOCK or not _factorises(program):
        return program
    jaxpr, eqns = opened(program), []
    for eqn in jaxpr.eqns:
        primitive, name = eqn.primitive, eqn.primitive.name
        if name in _FACTORISATIONS or (name in _WITH_RULES and _factorises(eqn.params)):
            eqn = eqn.replace(primitive=primitive if type(primitive) is _Twin else _twin(primitive))
        elif inner := {key: value for key, value in eqn.params.items() if _factorises(value)}:
            eqn = eqn.replace(params=eqn.params | jax.tree.map(serialised, inner))
        eqns.append(eqn)
    changed = jaxpr.replace(eqns=eqns)
    return changed if program is jaxpr else program.replace(jaxpr=changed)


def _factorises(tree: Any) -> bool:
    programs = (x for x in jax.tree.leaves(tree) if isinstance(x, core.Jaxpr | core.ClosedJaxpr))
    return any(eqn.primitive.name in _FACTORISATIONS for x in programs for eqn in equations(x))


class _Twin(core.Primitive):
    def __init__(self, original: Any) -> None:
        super().__init__(original.name)
        self._original, self.multiple_results = original, original.multiple_results
        self.def_impl(
            lambda *args, **params: jax.jit(functools.partial(self.bind, **params))(*args)
        )
        self.def_effectful_abstract_eval(self._types)
        ad.primitive_jvps[self], ad.primitive_transposes[self] = self._jvp, self._transpose
        batching.fancy_primitive_batchers[self] = self._batch
        mlir.register_lowering(self, mlir.lower_fun(self._call, self.multiple_results))
        mlir.register_lowering(self, mlir.lower_fun(self._on_cpu, self.multiple_results), "cpu")

    def _call(self, *args: Any, **params: Any) -> Any:
        results = self._original.bind(*args, **self._original.get_bind_params(params))
        return list(results) if self.multiple_results else results

    def _types(self, *types: Any, **params: Any) -> Any:
        if self.name in _WITH_RULES:
            return params["call_jaxpr"].out_avals, params["call_jaxpr"].effects
        return self._original.abstract_eval(*types, **params)

    def _on_cpu(self, *args: Any, **params: Any) -> Any:
        if self.name in _WITH_RULES:
            return core.jaxpr_as_fun(serialised(params["call_jaxpr"]))(*args)
        shape = max((x.shape for x in args), key=lambda shape: (len(shape), math.prod(shape)))
        batch, longest = shape[:-2], max(max(x.shape[-2:], default=0) for x in args)
        if math.prod(batch) == 1 or _OPERATIONS * math.prod(shape) * longest < _LEAST_SPLIT:
            return self._call(*args, **params)
        stacks = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in args]
        results = jax.lax.map(lambda one: self._call(*one, **params), stacks)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    def _of_some(self, args: Sequence[Any], params: Any) -> Callable[[dict[int, Any]], Any]:
        """The original, as a function of those arguments that it is given by position."""
        return lambda some: self._call(*(some.get(i, x) for i, x in enumerate(args)), **params)

    def _jvp(self, args: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
        varied = {i: args[i] for i in moving}
        return serial(lambda: jax.jvp(self._of_some(args, params), (varied,), (moving,)))

    def _transpose(self, cotangent: Any, *args: Any, **params: Any) -> Any:
        linear = {i: x.aval for i, x in enumerate(args) if ad.is_undefined_primal(x)}
        cotangent = jax.tree.map(
            ad.instantiate_zeros, cotangent, is_leaf=lambda x: type(x) is ad.Zero
        )
        results = serial(
            lambda: jax.linear_transpose(self._of_some(args, params), linear)(cotangent)
        )
        return [results[0].get(i) for i in range(len(args))]

    def _batch(self, _: Any, args: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
        if all(axis is None for axis in axes):
            results, axis = self.bind(*args, **params), None
        else:
            mapped = jax.vmap(functools.partial(self._call, **params), tuple(axes))
            results, axis = serial(mapped, *args), 0
        return results, [axis] * len(results) if self.multiple_results else axis


_twin = functools.cache(_Twin)
