"""The examples in the README, the manual and the docstrings work as they are printed."""

import doctest
import importlib
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import kwant_bgf as bgf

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
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


def write_stand_in(path):
    """A small _hr.dat file in place of a real material's: one orbital that hops along z."""
    rows = [f"0 0 {z} 1 1 {-abs(z)} 0" for z in (-1, 0, 1)]
    path.write_text("\n".join(["A chain", "1", "3", "1 1 1", *rows, ""]))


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
        exec(compile(padding + example[1], str(page), "exec"), names)


def test_readme_example_prints_what_it_says(capsys):
    example = EXAMPLE.search(read(ROOT / "README.md"))[1]
    exec(example, {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", example, re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_readme_picture_can_be_made_again(scratch):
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
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", modules_with_examples())
def test_docstring_examples(name, scratch):
    runner = doctest.DocTestRunner(verbose=False)
    module = importlib.import_module(name)
    for test in doctest.DocTestFinder().find(module, extraglobs={"np": np, "bgf": bgf}):
        runner.run(test)
    assert runner.tries and not runner.failures


def test_reference_lists_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: (\S+)$", read(ROOT / "docs" / "reference.md"), re.M)
    assert {f"kwant_bgf.{name}" for name in bgf.__all__} <= set(listed)
    assert all(inspect.getdoc(getattr(bgf, name)) for name in bgf.__all__)
