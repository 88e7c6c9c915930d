"""Each check of the audit fails on a page that has just that fault."""

import shutil
from pathlib import Path

import pytest

from tests.site.audit import MOST_BYTES, audit, serve

MATHJAX = Path(__file__).parents[2] / "_build/html/_static/tex-svg-full.js"


def formula(tex):
    return rf'<script src="mathjax.js"></script><span class="math">\({tex}\)</span>'


def slider(script, label='aria-label="gain"'):
    return (
        f'<div class="interactive"><input type="range" max="9" {label} oninput="{script}">'
        '<svg id="plot"></svg></div>'
    )


FAULTS = [
    ("unrendered formula", r'<span class="math">\(x\)</span>'),
    ("unrendered formula", "<p>The gain $a$ is raw.</p>"),
    ("faulty formula", formula(r"\nosuchcommand")),
    ("faulty formula", formula("x^1^2")),
    ("unrendered role", "<p>{glue:text}`steps`</p>"),
    ("broken image", '<img src="page.html">'),
    ("no alt text", '<article><img src="dot.svg" alt="dot.svg"></article>'),
    ("failed request", '<script src="missing.js"></script>'),
    ("broken link", '<a href="missing.html">gone</a>'),
    ("broken link", '<a href="/page.html">from the root</a>'),
    ("broken anchor", '<a href="page.html#missing">gone</a>'),
    ("script error", "<script>missing()</script>"),
    ("sideways scrolling", '<details><div style="width: 500px">wide</div></details>'),
    ("dead slider", slider("this.title = this.value")),
    ("slider draws NaN", slider("plot.innerHTML = 0 / 0")),
    ("slider without a label", slider("plot.innerHTML = this.value", label="")),
    ("too heavy", '<script src="heavy.js"></script>'),
]


@pytest.fixture
def kinds_of_fault(browser, tmp_path):
    shutil.copy(MATHJAX, tmp_path / "mathjax.js")
    (tmp_path / "dot.svg").write_text('<svg xmlns="http://www.w3.org/2000/svg"/>')
    (tmp_path / "heavy.js").write_text(" " * MOST_BYTES)

    def check(body):
        (tmp_path / "page.html").write_text(f'<!doctype html><link rel="icon" href="data:,">{body}')
        with serve(tmp_path) as site:
            return {fault.split(":")[0] for fault in audit(browser, site, "page.html")}

    return check


def test_a_sound_page_passes(kinds_of_fault):
    rest = '<article id="a"><img src="dot.svg" alt="A dot"><a href="#a">up</a></article>'
    assert not kinds_of_fault(formula(r"\alpha") + slider("plot.innerHTML = this.value") + rest)


@pytest.mark.parametrize(("kind", "body"), FAULTS, ids=[kind for kind, _ in FAULTS])
def test_fault_is_found(kinds_of_fault, kind, body):
    assert kinds_of_fault(body) == {kind}


def test_a_request_to_another_server_is_reported_and_never_sent(kinds_of_fault, tmp_path):
    with serve(tmp_path) as other:
        found = kinds_of_fault(f'<script src="{other.url}mathjax.js"></script>')
    assert found == {"outside request"}
    assert other.requested == []
