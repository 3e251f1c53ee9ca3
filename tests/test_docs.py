"""The examples in the README, the manual and the docstrings work as they are printed."""

import ast
import doctest
import importlib
import inspect
import io
import re
import runpy
import tokenize
from pathlib import Path

import numpy as np
import pytest

import kwant_bgf as bgf

from .support import public
from .support.checks import assert_close
from .support.devices import wire

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# An example that needs a cluster is fenced as "py" instead of "python", and is not run.
EXAMPLE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def read(path):
    return path.read_text(encoding="utf-8")


def modules_with_examples():
    sources = sorted((ROOT / "kwant_bgf").rglob("*.py"))
    paths = [path.relative_to(ROOT).with_suffix("") for path in sources if ">>>" in read(path)]
    return [".".join(path.parts).removesuffix(".__init__") for path in paths]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """A working folder and a matplotlib backend that need no screen."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


def write_stand_in(path):
    """A small _hr.dat file in place of a real material's: one orbital that hops along z."""
    rows = [f"0 0 {z} 1 1 {-abs(z)} 0" for z in (-1, 0, 1)]
    path.write_text("\n".join(["A chain", "1", "3", "1 1 1", *rows, ""]))


@pytest.mark.filterwarnings("ignore:plotly is not available:RuntimeWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(read(page))], ids=lambda page: page.name
)
def test_examples_of_a_page(page, scratch):
    """A page's examples are one session: each may use the names of those before it."""
    text, names = read(page), {"__name__": "__main__"}
    for example in EXAMPLE.finditer(text):
        for name in re.findall(r'"(\w+_hr\.dat)"', example[1]):
            write_stand_in(scratch / name)
        padding = "\n" * text.count("\n", 0, example.start(1))  # For the page's line numbers.
        run_example(padding + example[1], str(page), names)


def run_example(source, filename, names):
    """Run it, and hold each statement to its comment, if that has a value and is not a sentence."""
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    comments = {x.start[0]: x.string[1:].strip() for x in tokens if x.type == tokenize.COMMENT}
    for statement in ast.parse(source).body:
        claim = comments.get(statement.end_lineno, "").partition(": ")[0]
        is_sentence = claim[:1].isupper() and claim.endswith(".")
        if is_sentence or not re.search(r"\d|True|False", claim):
            exec(compile(ast.Module([statement], []), filename, "exec"), names)
            continue
        expression = statement.value
        if isinstance(expression, ast.Call) and getattr(expression.func, "id", "") == "print":
            (expression,) = expression.args
        names["_value"] = eval(compile(ast.Expression(expression), filename, "eval"), names)
        for target in getattr(statement, "targets", []):
            exec(f"{ast.unparse(target)} = _value", names)
        check_claim(claim, names["_value"])


def check_claim(claim, value):
    """A claim is a shape, what the value prints as, or numbers. A colon may add an explanation."""
    if claim.startswith("shape "):
        assert np.shape(value) == ast.literal_eval(claim.removeprefix("shape "))
    elif claim != str(value):
        expected = eval(claim, {"pi": np.pi, "sin": np.sin, "cos": np.cos})
        assert_close(value, expected, atol=1e-6 if "pi" in claim else 1e-10)


@pytest.mark.parametrize(
    "line",
    [
        "x = 1 / 3  # 0.33",
        "print([1, 2])  # [1, 3]: a list",
        "[[0, 0]]  # shape (2, 1)",
        "x = 2  # about 2 or so",
        "1 > 2  # True",
    ],
)
def test_a_wrong_or_unreadable_claim_is_noticed(line):
    run_example("x = 1 / 4  # 0.25: right", "example", {})
    with pytest.raises((AssertionError, SyntaxError)):
        run_example(line, "example", {})


def test_readme_picture_can_be_made_again(scratch):
    import matplotlib.pyplot as plt

    runpy.run_path(str(ROOT / "docs" / "edge_spectrum.py"))["draw"](scratch / "picture.png")
    new, kept = (
        plt.imread(path)[..., :3] for path in ("picture.png", ROOT / "docs/edge_spectrum.png")
    )
    # Another matplotlib may move the labels by a pixel or two, so compare coarse patches.
    assert abs(patches(new) - patches(kept)).max() < 0.1
    assert abs(patches(new[:, ::-1]) - patches(kept)).max() > 0.5


def patches(picture, size=24):
    rows, columns = (length // size for length in picture.shape[:2])
    cropped = picture[: rows * size, : columns * size]
    return cropped.reshape(rows, size, columns, size, 3).mean(axis=(1, 3))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"(?s)```.*?```|\$\$.*?\$\$", "", read(page))
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+)[^)]*\)", prose)
    # Sphinx makes its notebooks from the tutorials' scripts.
    targets = [f"../{x.removesuffix('ipynb')}py" if x.endswith(".ipynb") else x for x in targets]
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", modules_with_examples())
def test_docstring_examples(name, scratch):
    runner = doctest.DocTestRunner(verbose=False)
    module = importlib.import_module(name)
    for test in doctest.DocTestFinder().find(module, extraglobs={"np": np, "bgf": bgf}):
        runner.run(test)
    assert runner.tries and not runner.failures


def test_results_have_public_types():
    edge = bgf.SemiInfinite.from_blocks([-1, 0, -1])
    fsyst = wire([1.5], left=0, right=0).finalized()
    returned = [
        edge.bound_states(),
        edge.diagnose(0),
        bgf.Device(fsyst).smatrix(0),
        bgf.Device(fsyst).bound_states((2, 3)),
        bgf.compare(fsyst.leads[0], [0]),
        bgf.faddeev_leverrier([-1, 0, -1]),
        bgf.closed_form([-1, 0, -1]),
    ]
    assert set(map(type, returned)) == {getattr(bgf.results, x) for x in bgf.results.__all__}
    entries = public.reference_entries()
    assert {f"kwant_bgf.results.{name}" for name in bgf.results.__all__} <= set(entries)
    assert not [name for name in entries if "._" in name]


def test_reference_lists_every_public_name():
    entries = public.reference_entries()
    assert {f"kwant_bgf.{name}" for name in bgf.__all__} <= set(entries)
    assert all(inspect.getdoc(getattr(bgf, name)) for name in bgf.__all__)
    for module, name in public.functions():
        assert inspect.getdoc(getattr(module, name)), name
        assert module is bgf or entries[module.__name__] == {"members": ""}


@pytest.mark.parametrize("name", public.classes())
def test_reference_lists_every_public_method(name):
    """Sphinx leaves out a member that has no docstring, and by default one that is inherited."""
    cls, options = public.classes()[name], public.reference_entries()[name]
    for member, owner in public.members(cls).items():
        assert inspect.getdoc(getattr(cls, member)), member
        assert "members" in options, member
        if options["members"]:
            assert member in options["members"].split(", ")
        else:
            assert owner is cls or "inherited-members" in options, member
