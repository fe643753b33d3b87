"""The sparse structure of a problem's Jacobian J = [[H, Aᵀ], [-A, 0]], found once when traced.

A total that many rows read, such as the output of a whole market, would make H dense. It gets an
unknown t of its own instead, and a row that says t = its terms. These come after x and p. J is what
is left of the larger matrix once they are eliminated.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._analysis.dependence import TooDense, Totals, dependence, run_with_totals
from .._common.numerics import finite_or
from .._jax.arguments import Source
from .._jax.control import replace
from .._model.kkt import KKT
from .colouring import Colouring
from .pattern import Pattern

_MOST_ENTRIES = 3 * 10**7
_ALWAYS_ALLOWED = 10**5  # entries, so that a small system can be solved as sparse on request
_MOST_SHARE = 0.2  # of the whole matrix
_PLAIN_ROW = 64  # entries in an average row, up to which no totals are looked for
_TOTALS_SHARE = 16  # variables for each total


class Part:
    """H or A: the program of its product, and its pattern."""

    def __init__(self, program: Any, pattern: Any, totals: Totals) -> None:
        self._program, self.pattern, self._totals = program, pattern, totals

    @functools.cached_property
    def colouring(self) -> Colouring:
        return Colouring(self.pattern)

    def compressed(self, kkt: KKT, x: Array, p: Array) -> Array:
        constants = [*jax.tree.leaves((kkt.operator, kkt.theta)), x, p]
        linear = functools.partial(run_with_totals, self._program, constants, self._totals)
        return self.colouring.compressed(linear, x.dtype)


class SparseStructure:
    """The patterns of H and A, and how their entries make up the whole matrix."""

    def __init__(self, kkt: KKT, hessian: Part, rows: Part) -> None:
        self.hessian, self.rows = hessian, rows
        self._pushes = kkt.pushes(*rows.pattern.tocoo().coords)
        self.m, self.n = rows.pattern.shape
        self.totals = hessian.pattern.shape[0] - self.n
        self.order = self.n + self.m + self.totals

    @property
    def density(self) -> float:
        """The entries of H and A, as a share of those that a dense solve would hold."""
        return (self.hessian.pattern.nnz + self.rows.pattern.nnz) / (self.n * (self.n + self.m))

    @functools.cached_property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries of H, then of Aᵀ, then of -A."""
        n, h, a = self.n, self.hessian.pattern.tocoo(), self.rows.pattern.tocoo()
        h_rows, h_columns = (np.where(index < n, index, index + self.m) for index in h.coords)
        return np.r_[h_rows, a.col, a.row + n], np.r_[h_columns, a.row + n, a.col]

    @property
    def signs(self) -> np.ndarray:
        """Turning the rows of -A round makes J symmetric if H is."""
        return np.repeat([1.0, -1.0, 1.0], [self.n, self.m, self.totals])

    def lined_up(self, hessian: Array, rows: Array) -> Array:
        """Every number that the matrix holds, from the compressed H and A."""
        return finite_or(jnp.concatenate([hessian, rows, -rows, jnp.array([0, -1], rows.dtype)]))

    def assembly(self, pattern: Pattern) -> np.ndarray:
        """Where the value at each position of `pattern` is found in `lined_up`."""
        h, a = self.hessian.colouring, self.rows.colouring
        zero, totals = h.size + 2 * a.size, np.arange(self.n + self.m, self.order)
        places = np.full(pattern.size, zero, np.int32)
        found = np.r_[
            h.places, np.where(self._pushes, h.size + a.places, zero), h.size + a.size + a.places
        ]
        places[pattern.locate(*self.positions)] = found
        places[pattern.locate(totals, totals)] = zero + 1
        return places


def _product_program(kkt: KKT, function: Any) -> Any:
    """The derivative in x of `function(kkt, x, p)`, with every array of the problem as an input."""
    arrays, treedef = jax.tree.flatten((kkt.operator, kkt.theta))

    def product(arrays: list[Array], x: Array, p: Array, v: Array) -> Array:
        return jax.jvp(lambda x: function(*treedef.unflatten(arrays), x, p), (x,), (v,))[1]

    x, p = (jax.ShapeDtypeStruct((size,), kkt.primal.layout.dtype) for size in (kkt.n, kkt.m))
    return jax.make_jaxpr(product)(arrays, x, p, x)


def _detect(kkt: KKT) -> SparseStructure:
    structure, order = kkt.structure, kkt.n + kkt.m
    sources, given = [*structure.sparsity.sources, Source(), Source()], structure.sparsity.given
    limit = int(min(max(_MOST_SHARE * order**2, _ALWAYS_ALLOWED), _MOST_ENTRIES))
    curved = not structure.affine_constraints

    def reaction(_: Any, theta: Any, x: Array, p: Array) -> Array:
        return replace(kkt, theta=theta).linearize(x)[1](p)

    def force(operator: Any, theta: Any, x: Array, p: Array) -> Array:
        return operator(x) + reaction(operator, theta, x, p) if curved else operator(x)

    program = _product_program(kkt, force)
    if given is not None:
        if curved:
            given = given + dependence(_product_program(kkt, reaction), sources, limit)[0]
        hessian = Part(program, given, {})
    else:
        try:
            hessian = Part(program, *dependence(program, sources, min(limit, _PLAIN_ROW * order)))
        except TooDense:
            hessian = Part(program, *dependence(program, sources, limit, kkt.n // _TOTALS_SHARE))
    if not kkt.m:
        return SparseStructure(kkt, hessian, Part(None, scipy.sparse.csr_array((0, kkt.n)), {}))
    program = _product_program(kkt, lambda _, theta, x, __: theta(x))
    return SparseStructure(kkt, hessian, Part(program, *dependence(program, sources, limit)))


def sparse_structure(kkt: KKT) -> SparseStructure | None:
    """None if the Jacobian is dense, as far as the traced program shows."""
    sparsity = kkt.structure.sparsity
    # Some solvers put a function of their own in place of the problem's.
    own = jax.tree.structure((kkt.operator, kkt.theta)) == sparsity.treedef
    if not own or not kkt.structure.forward_mode:
        return None
    if "structure" not in sparsity.findings:
        try:
            sparsity.findings["structure"] = _detect(kkt)
        except TooDense:
            sparsity.findings["structure"] = None
    return sparsity.findings["structure"]
