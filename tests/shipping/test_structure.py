"""Rules of the layout that import-linter's contracts do not hold."""

import ast
import graphlib
import re

import grimp

from support.basics import ROOT

PACKAGES = ("source_agent", "channel_broker", "monitor", "shared", "aoi_testbed")


def test_no_module_imports_itself_by_way_of_others():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    inside_a_function = "aoi_testbed.launch.broker_process"
    assert inside_a_function in imports["aoi_testbed.cli.roles"]
    graphlib.TopologicalSorter(imports).prepare()  # raises with the cycle


def test_the_channel_brokers_parts_neither_set_nor_reach_through_each_other():
    found = []
    for path in (ROOT / "channel_broker").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                text = ast.unparse(node)
                is_set = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) != "self"
                if is_set or re.fullmatch(r"self(\.\w+){3,}", text):
                    found.append(f"{path.name}:{node.lineno}: {text}")
    assert not found
