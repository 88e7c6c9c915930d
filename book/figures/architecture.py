"""Draw architecture.png: python book/figures/architecture.py"""

from pathlib import Path

from matplotlib.colors import to_rgba
from matplotlib.patches import FancyBboxPatch

from mofo.plots import COLOURS, figure

fig, ax = figure(figsize=(7.2, 4.3))
ax.set(xlim=(0, 100), ylim=(0, 60))
ax.axis("off")


def box(x, y, width, height, title, text, colour, dashed=False):
    style = {
        "fc": to_rgba(COLOURS[colour], 0.1),
        "ec": COLOURS[colour],
        "ls": "--" if dashed else "-",
    }
    ax.add_patch(FancyBboxPatch((x, y), width, height, "round,pad=0,rounding_size=1", **style))
    ax.text(x + width / 2, y + height - 1.3, title, ha="center", va="top", weight="bold", size=9.5)
    ax.text(x + width / 2, y + height - 4.7, text, ha="center", va="top", size=8, linespacing=1.35)


def arrow(start, end, dashed=False):
    style = {"arrowstyle": "-|>", "color": "#333333", "ls": "--" if dashed else "-"}
    ax.annotate("", end, start, arrowprops=style | {"shrinkA": 0, "shrinkB": 0})


box(1, 24, 15, 16, "Study", "net, objective,\nlayers, events,\nprofiles", "blue")
box(20, 18, 60, 28, "simulate", "", "grey")
box(22, 22, 19, 18, "Plant", "AC power flow\nof all layers\nas one net", "green")
box(
    59,
    22,
    19,
    18,
    "Controller",
    "one for each layer:\ngradient,\nmomentum,\nprojection",
    "vermillion",
)
box(84, 24, 15, 16, "Run", "tables, settling,\nplots, files", "blue")
arrow((16, 32), (20, 32))
arrow((80, 32), (84, 32))
arrow((41, 35), (59, 35))
arrow((59, 27), (41, 27))
ax.text(50, 36, "measurements $y$", ha="center", size=8)
ax.text(50, 28, "set points $u$", ha="center", size=8)

for x, title, text, end in (
    (1, "Preparing", "read_grid, make_flexible,\nProfiles, cases", (8.5, 40)),
    (36, "Choosing and repeating", "tune, sweep", (50, 46)),
    (71, "Comparing", "optimum", None),
):
    box(x, 49, 28, 10.5, title, text, "purple", dashed=True)
    if end:
        arrow((end[0], 49), end, dashed=True)
arrow((91.5, 40), (91.5, 49), dashed=True)
box(
    14,
    2,
    33,
    11,
    "Around the plant",
    "imperfections: noise, delay,\nlag, lost readings",
    "purple",
    True,
)
box(
    53,
    2,
    33,
    11,
    "Into the controller",
    "another algorithm,\nlearned sensitivities",
    "purple",
    True,
)
arrow((31.5, 13), (31.5, 22), dashed=True)
arrow((68.5, 13), (68.5, 22), dashed=True)
fig.savefig(Path(__file__).with_suffix(".png"), dpi=150, facecolor="white")
