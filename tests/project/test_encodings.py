"""No file and no program's output is read or written in whatever encoding the locale has."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[2]
NOT_PATHS = {"os", "archive", "opener", "webbrowser"}  # these have an `open` too


def uses_the_locale(call):
    keywords = {keyword.arg for keyword in call.keywords}
    owner, _, name = ast.unparse(call.func).rpartition(".")
    modes = [argument.value for argument in call.args if isinstance(argument, ast.Constant)]
    opens_text = name in ("open", "fdopen") and owner not in NOT_PATHS and not any("b" in str(mode) for mode in modes)
    decodes_output = owner == "subprocess" and "text" in keywords
    return "encoding" not in keywords and (opens_text or decodes_output or name in ("read_text", "write_text"))


def test_all_text_is_given_an_encoding():
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in ROOT.glob("*/wattflock*/**/*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call) and uses_the_locale(node)
    ]
    assert found == []
