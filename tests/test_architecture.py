"""Imports run one way, a vendor lives in one place, and docs/architecture.md matches the tree."""

import ast
import re

import pytest

from bff.vendors import VENDORS
from rig.machine import ROOT

# Each line imports only from those below it.
ORDER = [
    ["__main__"],
    ["cli"],
    ["admin", "sandbox"],
    ["__init__", "fast_path"],
    ["standalone"],
    ["extension"],
    ["mounting", "protect", "routes", "templates"],
    ["configuration", "pipeline"],
    ["vendors"],
    ["services"],
    ["alerts", "metrics", "upload_limits"],
    ["billing"],
    ["gate"],
    ["body", "context", "ratelimit", "replies"],
    ["server", "store", "upstream"],
    ["settings", "signing"],
    ["lifecycle", "url"],
    ["assets", "caller", "errors", "finding", "log", "sentry"],
]
LEVEL = {part: -height for height, parts in enumerate(ORDER) for part in parts}
PAGE = (ROOT / "docs/architecture.md").read_text("utf-8")
WITHOUT_FLASK = ["server", "settings", "signing", "store", "upstream"]


def files_of(part):
    return [*ROOT.glob(f"bff/{part}.py"), *ROOT.glob(f"bff/{part}/**/*.py")]


def imports_in(paths):
    modules = set()
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_bytes()))):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import would get past this test"
            modules |= {f"{node.module}.{alias.name}" for alias in node.names}
    return modules


def part_of(module):
    name = f"{module}.".split(".")[1]
    return name if name in LEVEL else "__init__"


def test_every_part_has_its_place():
    found = {path.relative_to(ROOT).parts[1].removesuffix(".py") for path in files_of("")}
    assert len(found) > 15
    assert found <= set(LEVEL)


@pytest.mark.parametrize("part", LEVEL)
def test_imports_run_one_way(part):
    ours = {module for module in imports_in(files_of(part)) if re.match(r"bff\b", module)}
    others = {module for module in ours if part_of(module) != part}
    assert {module for module in others if LEVEL[part_of(module)] >= LEVEL[part]} == set()


@pytest.mark.parametrize("part", WITHOUT_FLASK)
def test_the_lower_parts_do_not_know_flask(part):
    modules = imports_in(files_of(part))
    assert modules
    assert not [module for module in modules if module.startswith("flask")]


@pytest.mark.parametrize(
    "part",
    [part for part in LEVEL if LEVEL[part] < LEVEL["vendors"]]
    + ["extension", "fast_path", "mounting", "pipeline", "protect", "standalone", "templates"],
)
def test_no_shared_part_knows_a_vendors_settings(part):
    names = [setting.name for vendor in VENDORS for setting in vendor.SETTINGS]
    source = "".join(path.read_text("utf-8") for path in files_of(part))
    assert [name for name in names if re.search(rf"\b{name}\b", source)] == []
    assert "snowcone" not in source.lower()


def test_the_stand_ins_share_no_code_with_the_gateway():
    modules = imports_in(path for path in files_of("sandbox") if path.name != "shop.py")
    assert {module for module in modules if re.match(r"bff(?!\.sandbox)", module)} == set()


def test_the_pages_table_lists_the_tree_in_the_order_of_imports():
    cells = re.findall(r"(?m)^\| (`.*?) \|", PAGE)
    listed = [name for cell in cells for name in re.findall("`(.*?)`", cell)]
    modules = [path.name for path in ROOT.glob("bff/*.py")]
    packages = [f"{path.parent.name}/" for path in ROOT.glob("bff/*/__init__.py")]
    assert sorted(listed) == sorted(modules + packages)
    levels = [LEVEL[name.removesuffix("/").removesuffix(".py")] for name in listed]
    assert levels == sorted(levels, reverse=True)


def test_the_files_that_the_page_names_exist():
    paths = re.findall(r"`([\w/-]+(?:/|\.py|\.lua|\.js|\.json|\.conf))`", PAGE)
    assert len(paths) > 50
    assert [p for p in paths if not ((ROOT / "bff" / p).exists() or (ROOT / p).exists())] == []


def test_each_name_is_defined_in_the_file_that_the_page_gives():
    places = re.findall(r"`([\w.]+)` in `([\w/]+\.py)`", PAGE)
    assert len(places) > 15
    for dotted, path in places:
        source = (ROOT / "bff" / path).read_text("utf-8")
        for name in dotted.split("."):
            assert re.search(rf"(?m)^(class | *def |){name}[(:]", source), f"{dotted} in {path}"
