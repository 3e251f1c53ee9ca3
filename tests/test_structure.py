"""Data flows one way, and only the adapter imports kwant."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import kwant_bgf

ROOT = Path(kwant_bgf.__file__).parent
# A part may import only those before it. The modules at the top level come after them all.
ORDER = """_common _kernels _chain paper.py _fla _symbolic _schur _lead _bound_states _halfspace
_device _adapter _wannier90 _api results.py models.py plot.py _commands""".split()


def imports():
    """Each (path within the package, full name of something that it imports)."""
    for file in sorted(ROOT.rglob("*.py")):
        path = file.relative_to(ROOT)
        package = ".".join(("kwant_bgf", *path.parts[:-1]))
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path, f"{module}.{alias.name}") for alias in node.names)


def rank(part):
    names = [name.removesuffix(".py") for name in ORDER]
    return (
        names.index(part.removesuffix(".py")) if {part, f"{part}.py"} & set(ORDER) else len(ORDER)
    )


def test_kwant_is_imported_in_one_place():
    importers = {path for path, name in imports() if name.split(".")[0] == "kwant"}
    assert importers == {Path("_adapter/availability.py")}


def test_only_the_adapter_gets_hold_of_kwant():
    """Besides those who build a model or run the demo, as any user of kwant would."""
    users = {path.parts[0] for path, name in imports() if ".availability" in name}
    assert users == {"_adapter", "_wannier90", "models.py", "_commands", "__main__.py"}


def test_imports_run_one_way():
    assert {file.parent.name for file in ROOT.glob("*/__init__.py")} <= set(ORDER)
    own = [(path, name) for path, name in imports() if name.startswith("kwant_bgf.")]
    assert own
    assert not [pair for pair in own if rank(pair[1].split(".")[1]) > rank(pair[0].parts[0])]


def test_without_kwant_every_name_that_needs_it_gives_the_remedy():
    script = """
import sys
sys.modules["kwant"] = sys.modules["tinyarray"] = None
import kwant_bgf as bgf
for call in (
    "Device(0)", "Lead(0)", "attach_lead(0, 0)", "replace_leads(0)", "compare(0, 0)",
    "SemiInfinite(0)", "read_wannier90('a_hr.dat')", "models.checkerboard()",
):
    try:
        eval("bgf." + call)
    except ImportError as error:
        assert "install-kwant" in str(error), call
    else:
        raise AssertionError(call)
assert isinstance(bgf.SemiInfinite.from_blocks([-1, 0, -1]).bound_states(), bgf.results.BoundStates)
edge = bgf.SemiInfinite.from_blocks(lambda k: [-k, 0, -k])
assert abs(edge.green(0, [1, 2])[:, 0, 0] - [-1j, -0.5j]).max() < 1e-12
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT.parent)


def test_the_changelog_and_the_citation_have_this_version():
    version = kwant_bgf.__version__
    assert f"\n## {version}\n" in (ROOT.parent / "CHANGELOG.md").read_text(encoding="utf-8")
    assert f"\nversion: {version}\n" in (ROOT.parent / "CITATION.cff").read_text(encoding="utf-8")
