"""Compiled loops must not take the interpreter lock where their source does not show it."""

import ast
from pathlib import Path

import cvxpd


def assignments_under_the_lock(function):
    """The variables that a `with cython.gil` block assigns, unless that block is all that the function does."""
    body = function.body[1:] if ast.get_docstring(function) else function.body
    for block in ast.walk(function):
        if isinstance(block, ast.With) and ast.unparse(block.items[-1]) == "cython.gil" and body != [block]:
            names = (node for node in ast.walk(block) if isinstance(node, ast.Name))
            yield from (name.id for name in names if isinstance(name.ctx, ast.Store))


def test_a_branch_that_takes_the_lock_leaves_no_object_for_every_call_to_release():
    sources = [(path.name, path.read_text("utf-8")) for path in Path(cvxpd.__file__).parent.rglob("*.py")]
    trees = [(name, ast.parse(source)) for name, source in sources if "cython.gil" in source]
    found = [
        (name, function.name, variable)
        for name, tree in trees
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for variable in assignments_under_the_lock(function)
    ]
    assert trees
    assert not found
