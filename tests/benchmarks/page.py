"""From the stored results to the tables and the plot of book/performance.md."""

import json
import re
from pathlib import Path

RESULTS = Path(__file__).with_name("results.json")
PAGE = Path(__file__).parents[2] / "book" / "performance.md"
PLOT = PAGE.with_name("performance.png")
FORMAT = 1
LOOPS = {
    "mofo": "mofo",
    "assembled": "assembled",
    "optimizer": "grid-feedback-optimizer",
    "reference": "reference path",
}
LARGE_RUN = re.compile(r"^\d+,\d+ buses, .*: a default run")
# The page leaves these ratios out. Most of them follow from its table of costs.
DETAIL = re.compile(
    r"numba|assembled|optimizer|set-up ÷|: memory$|buses: a step$|^5,479 buses: (one|the)"
    r"|^A week on \d+ buses: with taps|^`import"
)


def load():
    results = json.loads(RESULTS.read_text())
    if results.get("format") != FORMAT:
        raise SystemExit(f"{RESULTS.name} is not of format {FORMAT}; run make bench")
    return results


def figures(value):
    """Two significant figures, which is all that a timing has."""
    return f"{float(f'{value:.2g}'):,g}"


def table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def ratio_rows(results):
    return [
        (ratio["what"], " / ".join(map(figures, ratio["values"].values())))
        for ratio in results["ratios"]
    ]


def every_ratio(results):
    return table(("Ratio", "Measured"), ratio_rows(results))


def ratios(results):
    """What a user decides by. The default runs of all large grids share one row."""
    runs = [each["values"]["whole"] for each in results["ratios"] if LARGE_RUN.search(each["what"])]
    rows = [
        (what, values)
        for what, values in ratio_rows(results)
        if not (DETAIL.search(what) or LARGE_RUN.search(what))
    ]
    span = f"{figures(min(runs))} to {figures(max(runs))}"
    rows.append((f"{len(runs)} default runs on large grids, each ÷ one `runpp`", span))
    return table(("Ratio", "Measured"), rows)


def costs(results):
    def ms(cost):
        if isinstance(cost, dict):
            return f"{ms(cost['moving'])} / {ms(cost['settled'])}"
        return "–" if cost is None else figures(1e3 * cost)

    keys = (*LOOPS, "runpp", "numba", "set-up")
    rows = [("Case II", *(ms(results["case_two"].get(key)) for key in keys))]
    rows += [(row["label"], *(ms(row.get(key)) for key in keys)) for row in results["grids"]]
    return table(("Case", *LOOPS.values(), "one `runpp`", "with numba", "mofo's set-up"), rows)


def cases(results):
    rows = {row["buses"]: row for row in results["grids"]}.values()  # the last of each size
    return table(
        ("SimBench grid", "Buses", "Inputs", "Limits binding"),
        [(r["name"], *(f"{r[key]:,}" for key in ("buses", "inputs", "binding"))) for r in rows],
    )


def checks(results):
    worst = max(results["agreement"], key=lambda check: check["gap"])
    return (
        f"In {len(results['agreement'])} comparisons, the widest gap between mofo's set points and "
        f"another loop's, in any step, was {worst['gap']:.0e} of the largest set point "
        f"({worst['what']})."
    )


def year(results):
    found = results["year"]
    return (
        f"A year of SimBench's quarter-hourly profiles on {found['buses']} buses, "
        f"{found['steps']:,} steps with one voltage recorded, took {figures(found['seconds'])} s. "
        f"The process's peak memory was {figures(found['bytes'] / 1e9)} GB, profiles included."
    )


def set_ups(results):
    found = results["set_ups"]
    rows = {
        f"The chapter, with {found['set_ups']} set-ups, CPU seconds": found["seconds"],
        "The plain script, CPU seconds": found["plain_seconds"],
        "The plain script ÷ the chapter": found["plain_seconds"] / found["seconds"],
        "The fewest steps found: the chapter ÷ the plain script": found["steps_ratio"],
        "Making a study of Case II ÷ one `runpp`": found["study_in_runpp"],
    }
    return table(("What", "Measured"), [(what, figures(value)) for what, value in rows.items()])


def hardware(results):
    machine = results["machine"]
    packages = ", ".join(f"{name} {number}" for name, number in machine["packages"].items())
    return (
        f"Measured on one thread of a machine with {machine['cores']} cores "
        f"({machine['processor']}), under {machine['system']}, as the median of at least "
        f"{results['repeats']} repeats. Python {machine['python']}, {packages}."
    )


def filled(text, results):
    return fill(text, (ratios, costs, cases, checks, year, set_ups, hardware), results)


def fill(text, parts, results):
    """Rewrite what stands between each `<!-- name -->` and the next `<!-- end -->`."""
    parts = {part.__name__: part for part in parts}
    return re.sub(
        r"<!-- (\w+) -->.*?<!-- end -->",
        lambda found: f"<!-- {found[1]} -->\n\n{parts[found[1]](results)}\n\n<!-- end -->",
        text,
        flags=re.DOTALL,
    )


def refresh(results):
    from book._ext.narrow_layout import narrow_svg
    from mofo import plots

    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8"), results), encoding="utf-8")
    fig, ax = plots.figure(figsize=(7.2, 4.2))
    sizes = {row["buses"]: row for row in results["grids"]}.values()  # the last of each size
    for (key, label), marker in zip(LOOPS.items(), "osD^", strict=True):
        rows = [row for row in sizes if row[key]]
        points = [row["buses"] for row in rows], [1e3 * row[key]["moving"] for row in rows]
        ax.loglog(*points, marker=marker, label=label)
    buses, runpp = zip(*((r["buses"], 1e3 * r["runpp"]) for r in sizes), strict=True)
    ax.loglog(buses, runpp, "--", color=plots.COLOURS["grey"], label="one runpp")
    ax.set(xlabel="buses", ylabel="CPU time of a moving step (ms)")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:,g}")
    fig.legend(loc="outside upper center", ncols=3, frameon=False)
    fig.savefig(PLOT, dpi=130, facecolor="white")
    PLOT.with_suffix(".narrow.svg").write_text(narrow_svg(fig), encoding="utf-8")
