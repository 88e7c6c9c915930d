"""Run the chapters and build the book. The Makefile is its interface."""

from __future__ import annotations

import argparse
import os
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jupytext
import nbformat
import yaml
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).resolve().parents[2]
PROJECT_FILES = ("CHANGELOG.md", "CITATION.cff", "LICENSE", "README.md", "pyproject.toml")
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}
KERNEL_ARGUMENTS = [
    "--log-level=ERROR",
    "--HistoryManager.hist_file=:memory:",
    "--ext=book._ext.narrow_layout",
    "--InteractiveShellApp.reraise_ipython_extension_failures=True",
]
ENVIRONMENT = {"PYTHONPATH": str(ROOT), "LOKY_MAX_CPU_COUNT": "1"}  # the chapters share the cores
# These start first, so that no core waits for one at the end.
SLOWEST = (
    "many_set_ups", "taps_and_batteries", "parameter_sweep", "when_momentum_helps", "own_plant",
    "own_objective", "region", "stability", "any_grid", "reproduction", "imperfect_world",
)  # fmt: skip


def execute(source: Path, target: Path) -> None:
    """Run a chapter's .py and store it as a notebook that a rerun leaves unchanged."""
    started = time.perf_counter()
    notebook = jupytext.read(source)
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        tags = set(cell.metadata.get("tags", []))
        if tags & {"hide-cell", "remove-cell", "solution", "check"}:  # JupyterLab reads no tags
            cell.metadata["jupyter"] = {"source_hidden": True, "outputs_hidden": True}
        elif tags & {"hide-input", "remove-input"}:
            cell.metadata["jupyter"] = {"source_hidden": True}
    client = NotebookClient(
        notebook,
        kernel_name="python3",
        record_timing=False,
        coalesce_streams=True,
        store_widget_state=False,
        extra_arguments=KERNEL_ARGUMENTS,
    )
    try:
        client.execute(cwd=source.parent, env=os.environ | ENVIRONMENT)
    except CellExecutionError as error:
        sys.exit(f"{source.name} failed:\n{error}")
    notebook.metadata = nbformat.from_dict(
        {
            "jupytext": {"formats": "ipynb,py:percent", "cell_metadata_filter": "tags,title,-all"},
            "kernelspec": KERNEL,
            "language_info": {"name": "python", "pygments_lexer": "ipython3"},
        }
    )
    nbformat.write(notebook, target)
    print(f"ran {source.stem} in {time.perf_counter() - started:.0f} s", flush=True)


def execute_all(sources: list[Path], folder: Path, jobs: int) -> None:
    sources = sorted(sources, key=lambda source: (*SLOWEST, source.stem).index(source.stem))
    targets = [folder / f"{source.stem}.ipynb" for source in sources]
    with ProcessPoolExecutor(jobs) as pool:
        list(pool.map(execute, sources, targets))


def site_address(repository: str) -> str:
    """Return where the site is published: as given, or on the repository's GitHub Pages, or ""."""
    if address := os.environ.get("MOFO_SITE_URL"):
        if not re.fullmatch(r"https?://[^\s()?#/][^\s()?#]*", address):
            sys.exit(f"MOFO_SITE_URL must be like https://example.org/mofo/, not {address!r}")
        return address.rstrip("/") + "/"
    if found := re.fullmatch(r"https://github\.com/([^/]+)/([^/]+)", repository):
        host, name = f"{found[1].lower()}.github.io", found[2]
        return f"https://{host}/" if name.lower() == host else f"https://{host}/{name}/"
    return ""


def stage(root: Path, folder: Path) -> None:
    """Copy the sources, so that a build never writes to a committed file."""
    shutil.rmtree(folder, ignore_errors=True)
    for name in ("book", "mofo", "notebooks"):
        shutil.copytree(root / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("_toc.yml", *PROJECT_FILES):
        shutil.copy(root / name, folder)

    config = yaml.safe_load((root / "_config.yml").read_text(encoding="utf-8"))
    if address := os.environ.get("MOFO_REPOSITORY_URL") or config["repository"]["url"]:
        config["repository"]["url"] = address.rstrip("/").removesuffix(".git")
        config["launch_buttons"]["binderhub_url"] = "https://mybinder.org"
        config["html"] = {"use_repository_button": True, "use_issues_button": True}
    config["sphinx"]["config"]["site_url"] = site_address(config["repository"]["url"])
    (folder / "_config.yml").write_text(yaml.safe_dump(config), encoding="utf-8")


def run(*command: str | Path, cwd: Path, **variables: str) -> None:
    """Run a talkative tool, and show what it said only if it fails."""
    env = os.environ | variables
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, errors="replace")
    if done.returncode:
        sys.exit(f"{done.stdout[-3000:]}\n{done.stderr}")


def sphinx(folder: Path, builder: str, jobs: int = 1) -> Path:
    jupyter_book = Path(sys.executable).with_name("jupyter-book")
    options = ["--builder", builder, "-W", "--keep-going", "-q"]
    run(jupyter_book, "build", ".", *options, cwd=folder, MOFO_JOBS=str(jobs))  # for speed.py
    return folder / "_build" / builder


def build_html(root: Path, jobs: int, stored: bool) -> Path:
    folder, site = root / "_build/source-html", root / "_build/html"
    stage(root, folder)
    if not stored:
        chapters = folder / "notebooks"
        execute_all(sorted(chapters.glob("*.py")), chapters, jobs)
    built = sphinx(folder, "html", jobs)
    shutil.rmtree(site, ignore_errors=True)
    return built.rename(site) / "index.html"


def build_pdf(root: Path) -> Path:
    if not (shutil.which("xelatex") and shutil.which("latexmk")):
        sys.exit("The PDF needs xelatex and latexmk: see book/contributing.md.")
    folder = root / "_build/source-pdf"
    stage(root, folder)
    latex = sphinx(folder, "latex")
    run("latexmk", "-xelatex", "-halt-on-error", "-interaction=nonstopmode", "mofo.tex", cwd=latex)
    log = (latex / "mofo.log").read_text(encoding="utf-8", errors="replace")
    if missing := {line for line in log.splitlines() if line.startswith("Missing character")}:
        sys.exit("\n".join(sorted(missing)))  # TeX would leave a silent gap in the text
    if "There were undefined references" in log:
        sys.exit(f"A link of the PDF leads nowhere: see {latex / 'mofo.log'}.")
    return Path(shutil.copy(latex / "mofo.pdf", root / "_build"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("action", choices=["refresh", "html", "preview", "pdf"])
    parser.add_argument("names", nargs="*", help="the chapters to refresh")
    arguments = parser.parse_args()
    if arguments.action == "refresh":
        folder = ROOT / "notebooks"
        sources = [folder / f"{name}.py" for name in arguments.names]
        if missing := [source.name for source in sources if not source.is_file()]:
            sys.exit(f"No such chapter in notebooks/: {', '.join(missing)}")
        execute_all(sources, folder, arguments.jobs)
    elif arguments.action == "pdf":
        print("built", build_pdf(ROOT).relative_to(ROOT))
    else:
        from labs_runtime import prepare  # beside this script

        about_labs = prepare(ROOT)
        page = build_html(ROOT, arguments.jobs, stored=arguments.action == "preview")
        print(f"built {page.relative_to(ROOT)}\n{about_labs}")


if __name__ == "__main__":
    main()
