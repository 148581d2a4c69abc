"""The manual: its generated references and the tests that it names. `mkdocs build` checks links."""

import ast
import inspect
import re
import runpy

from support import ROOT

import voltvar
from voltvar.scenario.file import known_keys


def scenario_reference():
    return runpy.run_path(str(ROOT / "docs/tools/scenario_reference.py"))["render"]()


def test_every_key_is_documented():
    documented, section = set(), ""
    for line in scenario_reference().splitlines():
        if heading := re.match(r"## `\[+([a-z_.]*[a-z_])", line):
            section = heading[1] + "."
            documented.add(heading[1])
        elif key := re.match(r"\| `(\w+)` \|", line):
            documented.add(section + key[1])
        elif same := re.match(r"It has the same keys as `\[([a-z_.]+)\]`", line):
            first = same[1] + "."
            documented |= {name.replace(first, section) for name in documented}
    assert documented == set(known_keys())


def test_the_scenario_reference_is_current_and_has_no_empty_cell():
    page = scenario_reference()
    assert not re.findall(r"^\| `.*\| +\|.*", page, re.MULTILINE)
    stored = (ROOT / "docs/scenario.md").read_text(encoding="utf-8")
    assert stored == page, "run `python docs/tools/scenario_reference.py`"


def test_the_api_reference_has_every_name_and_parameter():
    listed = re.findall(r"^::: voltvar\.(\w+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(voltvar.__all__)
    for function in filter(inspect.isfunction, (getattr(voltvar, name) for name in listed)):
        text = inspect.getdoc(function)
        described = re.findall(r"\w+", " ".join(re.findall(r"^\w[\w, ]*", text, re.MULTILINE)))
        assert {*inspect.signature(function).parameters, "Returns"} <= set(described), function


def test_the_validation_page_names_real_tests_and_says_what_they_need():
    signs = {}
    for file in (ROOT / "tests").rglob("test_*.py"):
        for node in ast.parse(file.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.FunctionDef):
                needs_data = "reference_data" in [argument.arg for argument in node.args.args]
                is_slow = "pytest.mark.slow" in map(ast.unparse, node.decorator_list)
                signs[node.name] = "†" * needs_data + "‡" * is_slow
    page = (ROOT / "docs/validation.md").read_text(encoding="utf-8")
    named = dict(re.findall(r"`(test_\w+)` ?([†‡]*)", page))
    assert named
    assert named == {name: signs.get(name, "there is no such test") for name in named}
