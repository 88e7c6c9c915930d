"""The build itself, on a one-chapter book made from the skeleton in the contributing page."""

import re
import shutil
from pathlib import Path

import pytest
from bs4 import BeautifulSoup

from book._ext.build import PROJECT_FILES, build_html, site_address, sphinx, stage

ROOT = Path(__file__).parents[2]


@pytest.fixture
def root(tmp_path, monkeypatch):
    for name in ("MOFO_REPOSITORY_URL", "MOFO_SITE_URL"):
        monkeypatch.delenv(name, raising=False)
    shutil.copytree(ROOT / "book", tmp_path / "book", ignore=shutil.ignore_patterns("*.md"))
    for name in ("_config.yml", *PROJECT_FILES):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "mofo", tmp_path / "mofo", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "notebooks").mkdir()
    manual = (ROOT / "book/contributing.md").read_text(encoding="utf-8")
    (tmp_path / "notebooks/name.py").write_text(re.search(r"(?s)```python\n(.*?)```", manual)[1])
    quote = re.search(r"\{glue:text\}`.*?`", manual)[0]
    (tmp_path / "book/index.md").write_text(f"# Front\n\nThe error ends at {quote} MW.\n")
    toc = "format: jb-book\nroot: book/index\nchapters:\n- file: notebooks/name\n"
    (tmp_path / "_toc.yml").write_text(toc)
    return tmp_path


def page(root, name):
    return BeautifulSoup((root / f"_build/html/{name}.html").read_text("utf-8"), "html.parser")


def test_the_build_runs_the_chapters_and_invents_no_address(root):
    build_html(root, jobs=1, stored=False)
    assert "The error ends at 0.008 MW." in page(root, "book/index").get_text()
    assert not page(root, "notebooks/name").select("a[href*=binder], a[href*=github]")
    assert [path.name for path in (root / "notebooks").iterdir()] == ["name.py"]


def test_the_launch_button_comes_on_with_the_address(root, monkeypatch):
    monkeypatch.setenv("MOFO_REPOSITORY_URL", "https://github.com/OWNER/REPOSITORY.git")
    build_html(root, jobs=1, stored=False)
    link = page(root, "notebooks/name").select_one("a[href*=binder]")["href"]
    assert link.endswith("/v2/gh/OWNER/REPOSITORY/main?urlpath=lab/tree/notebooks/name.ipynb")
    copy = (root / "_build/html/students/name.ipynb").read_text(encoding="utf-8")
    assert "%pip install https://owner.github.io/REPOSITORY/downloads/mofo-" in copy
    assert "localhost" not in copy and "**Solution**" not in copy


PARTS = """format: jb-book
root: book/index
parts:
- {caption: Foundations, numbered: 1, chapters: [file: book/one]}
- {caption: Guides, chapters: [file: book/guide]}
- {caption: Appendix, chapters: [file: book/ledger]}
"""


def test_the_pdf_leaves_out_a_guide_and_links_to_it_on_the_site(root, monkeypatch):
    monkeypatch.setenv("MOFO_SITE_URL", "https://example.org/course")
    pages = {
        "index": "# Front",
        "one": "# First chapter\n\nSee [the steps](guide.md#two-steps) and [claims](ledger.md).",
        "guide": "# A guide\n\n## Two steps\n\nOnly on the site.",
        "ledger": "# The ledger",
    }
    for name, text in pages.items():
        (root / f"book/{name}.md").write_text(text)
    (root / "_toc.yml").write_text(PARTS)
    stage(root, folder := root / "_build/source-pdf")
    tex = (sphinx(folder, "latex") / "mofo.tex").read_text(encoding="utf-8")
    assert re.findall(r"\\part\{(\w+)", tex) == ["Foundations", "Appendix"]
    assert re.findall(r"\\chapter\{(.*?)\}", tex) == ["First chapter", "The ledger"]
    assert r"\sphinxhref{https://example.org/course/book/guide.html\#two-steps}" in tex
    assert r"\hyperref[\detokenize{book/ledger::doc}]" in tex


def test_the_sites_address_can_be_given(monkeypatch):
    monkeypatch.delenv("MOFO_SITE_URL", raising=False)
    assert site_address("https://github.com/Owner/owner.github.io") == "https://owner.github.io/"
    assert site_address("https://example.org/owner/mofo") == ""
    monkeypatch.setenv("MOFO_SITE_URL", "https://example.org/course")
    assert site_address("https://github.com/owner/mofo") == "https://example.org/course/"
    monkeypatch.setenv("MOFO_SITE_URL", "example.org")
    with pytest.raises(SystemExit, match="MOFO_SITE_URL must be like"):
        site_address("")


@pytest.mark.parametrize(
    ("file", "addition", "message"),
    [
        ("book/index.md", "\n{nosuch}`role`, [gone](missing.md)\n", "(?s)nosuch.*missing"),
        ("notebooks/name.py", "\n# %%\n1 / 0\n", "ZeroDivisionError"),
    ],
)
def test_a_warning_or_a_failing_cell_stops_the_build(root, file, addition, message):
    (root / file).write_text((root / file).read_text() + addition)
    with (root / "_toc.yml").open("a") as toc:
        for name in "abcd":  # Sphinx reads in parallel only if there are more than five pages
            (root / f"book/{name}.md").write_text("# A page")
            toc.write(f"- file: book/{name}\n")
    with pytest.raises(SystemExit, match=message):
        build_html(root, jobs=2, stored=False)
