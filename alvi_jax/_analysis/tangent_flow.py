"""Where tangents can flow in a traced program, through its calls, branches and loops."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
from jax.extend import core

from .._jax.programs import apply, is_inexact, is_literal, opened, scan_counts
from .structure import NO_RULE

Path = tuple[int, ...]  # tells apart the calls of a program that is called several times
Node = tuple[Path, Any]  # a variable in one of them


def nodes(path: Path, variables: Iterable[Any]) -> list[Node | None]:
    return [None if is_literal(var) else (path, var) for var in variables]


def _bodies(eqn: Any) -> list[Any]:
    """The inner programs that autodiff enters. It does not where there is a rule of its own."""
    name, inner = eqn.primitive.name, list(core.jaxprs_in_params(eqn.params))
    if name == "while":
        return [opened(eqn.params["body_jaxpr"])]
    is_call = len(inner) == 1 and len(inner[0].invars) == len(eqn.invars)
    return inner if name == "cond" or (is_call and not name.startswith("custom_")) else []


def _links(path: Path, eqn: Any, inside: Path, body: Any) -> Iterator[tuple[Any, Any]]:
    """The pairs of source and target that join an equation to one of its bodies."""
    operands, results = nodes(path, eqn.invars), nodes(path, eqn.outvars)
    inputs, outputs = nodes(inside, body.invars), nodes(inside, body.outvars)
    yield from zip(reversed(operands), reversed(inputs), strict=False)
    yield from zip(outputs, results, strict=True)
    if eqn.primitive.name == "while":
        fixed, carried = eqn.params["body_nconsts"], len(outputs)
    else:
        fixed, carried = scan_counts(eqn) if eqn.primitive.name == "scan" else (0, 0)
    for carry, output, result in zip(inputs[fixed:], outputs[:carried], results, strict=False):
        yield from ((output, carry), (carry, result))


class Flow:
    """The graph of a program's variables.

    Attributes:
        makers: The equation that makes each variable, unless an inner program does.
        targets: The variables that read each one.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr, self.makers = jaxpr, {}
        self._sources, self.targets = defaultdict(list), defaultdict(list)
        self._add((), jaxpr)

    def _add(self, path: Path, jaxpr: Any) -> None:
        for index, eqn in enumerate(jaxpr.eqns):
            links, bodies = [], _bodies(eqn)
            for number, body in enumerate(bodies):
                links += _links(path, eqn, (*path, index, number), body)
                self._add((*path, index, number), body)
            for result in () if bodies else nodes(path, eqn.outvars):
                self.makers[result] = eqn
                links += ((operand, result) for operand in nodes(path, eqn.invars))
            for source, target in links:
                if source is not None:
                    self._sources[target].append(source)
                    self.targets[source].append(target)

    def primitive(self, node: Any) -> str:
        return self.makers[node].primitive.name if node in self.makers else ""

    def after(self, starts: Iterable[Any], enters: Callable[[Node], bool]) -> set[Node]:
        """The variables that depend on `starts`, by way of those that it `enters`."""
        return _reached(starts, lambda node: filter(enters, self.targets[node]))

    def live(self, among: set[Node]) -> set[Node]:
        """The variables whose tangents reach the results. Those `among` the given ones are also
        tried on each derivative rule, which may ignore an operand, as a solver's does its start."""
        used: dict[tuple[int, int], list[Any]] = {}

        def feeds(eqn: Any, index: int, result: Any) -> bool:
            if (id(eqn), index) not in used:
                used[id(eqn), index] = _moved_by(eqn, index)
            return result in used[id(eqn), index]

        def sources(node: Node) -> list[Any]:
            eqn = self.makers.get(node)
            if not is_inexact(node[1]):
                return []
            if eqn is None or not eqn.primitive.multiple_results:
                return self._sources[node]
            operands = enumerate(nodes(node[0], eqn.invars))
            return [v for i, v in operands if v not in among or feeds(eqn, i, node[1])]

        return _reached(nodes((), self.jaxpr.outvars), sources)

    def rewritten(self, changes: dict[Node, Any]) -> Any:
        """The program, with a new equation in place of the maker of each given variable."""
        paths = {path[:length] for path, _ in changes for length in range(len(path) + 1)}

        def rewrite(path: Path, jaxpr: Any) -> Any:
            if path not in paths:
                return jaxpr
            eqns = []
            for index, eqn in enumerate(jaxpr.eqns):
                for number, body in enumerate(_bodies(eqn)):
                    eqn = _with_body(eqn, body, rewrite((*path, index, number), body), number)
                eqns.append(changes.get((path, eqn.outvars[0]), eqn) if eqn.outvars else eqn)
            return jaxpr.replace(eqns=eqns)

        return rewrite((), self.jaxpr)


def _with_body(eqn: Any, old: Any, new: Any, number: int) -> Any:
    def swapped(item: Any) -> Any:
        if opened(item) is not old:
            return item
        return new if item is old else item.replace(jaxpr=new)

    params = {key: swapped(item) for key, item in eqn.params.items()}
    if eqn.primitive.name == "cond":
        branches = enumerate(params["branches"])
        params["branches"] = tuple(swapped(item) if i == number else item for i, item in branches)
    return eqn.replace(params=params)


def _reached(starts: Iterable[Any], neighbours: Callable[[Node], Iterable[Any]]) -> set[Node]:
    found, pending = set(), list(starts)
    while pending:
        if (node := pending.pop()) is not None and node not in found:
            found.add(node)
            pending.extend(neighbours(node))
    return found


def _moved_by(eqn: Any, index: int) -> list[Any]:
    """The results to which an equation's derivative rule passes the tangent of one operand."""
    if not is_inexact(eqn.invars[index]):
        return []

    def tangents(tangent: Any, *operands: Any) -> Any:
        def results(operand: Any) -> list[Any]:
            return apply(eqn, [*operands[:index], operand, *operands[index + 1 :]])

        return jax.jvp(results, (operands[index],), (tangent,))[1]

    try:
        jaxpr = jax.make_jaxpr(tangents)(*(v.aval for v in (eqn.invars[index], *eqn.invars))).jaxpr
    except NO_RULE:
        return eqn.outvars
    except (AssertionError, RuntimeError):  # how Lineax and Equinox declare an operand constant
        return []
    moved = Flow(jaxpr).after(nodes((), jaxpr.invars[:1]), lambda node: is_inexact(node[1]))
    pairs = zip(eqn.outvars, nodes((), jaxpr.outvars), strict=True)
    return [result for result, tangent in pairs if tangent in moved]
