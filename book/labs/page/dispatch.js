// Case II: the gain, the momentum and the set-up on sliders, and a target to drag.
import { chart, horizon, key } from "./chart.js";
import { box, button, choice, element, runner, signed, slider, statusLine } from "./controls.js";

const AXES = [
  { range: [0, 26], label: "P at the interface (MW)", name: "P", unit: "MW" },
  { range: [-2, 12], label: "Q (Mvar)", name: "Q", unit: "Mvar" },
];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };
const LAST_STEP = 300;
const PREVIEW_STEPS = 40; // while the target is dragged
const SECONDS = 0.2; // between two drawings of a slow run

const isGrowing = (run) => !("count" in run);

export function mount(lab, stored, python) {
  const settings = structuredClone(stored.settings);
  // `plain` is the run with no momentum: null if `run` is that already, and undefined until it starts.
  let { run, plain } = stored, shown = structuredClone(settings), path = run.flow, dragging = false;

  const status = statusLine(python, "A stored run. Any change starts Python.");
  const rerun = runner(lab, status, async (outdated) => {
    const asked = structuredClone(settings);
    // Draws a slow run as it grows, and leaves it once it is out of date.
    async function follow(values, draw) {
      let part = await python.call("dispatch", { ...values, seconds: SECONDS });
      for (draw(part); isGrowing(part) && !outdated(); draw(part)) {
        lab.classList.add("lab-growing");
        part = await python.call("go_on", {}).finally(() => lab.classList.remove("lab-growing"));
      }
    }

    if (dragging) return follow({ ...asked, steps: PREVIEW_STEPS }, ({ flow }) => ((path = flow), plane.draw()));
    await follow(asked, (part) => {
      [run, path, shown, plain] = [part, part.flow, asked, asked.beta === 1 ? null : undefined];
      showRuns();
    });
    if (plain === undefined && !outdated()) await follow({ ...asked, beta: 1 }, (part) => ((plain = part), showRuns()));
  });

  // The paper's run that has these settings, if any.
  const papersRun = ({ alpha, beta, target }) =>
    stored.papers.find((each) => each.alpha === alpha && each.beta === beta && String(target) === String(stored.settings.target));

  function change(changes) {
    Object.assign(settings, changes);
    showSettings();
    rerun();
  }

  function moveTarget(target) {
    const within = (value, [low, high]) => Math.min(Math.max(Math.round(10 * value) / 10, low), high);
    change({ target: target.map((value, at) => within(value, AXES[at].range)) });
  }

  const controls = {
    alpha: slider("Gain α", { min: 0.001, max: 0.15, step: 0.001, value: settings.alpha }, (alpha) => change({ alpha })),
    beta: slider("Weight β", { min: 0.05, max: 1, step: 0.05, value: settings.beta }, (beta) => change({ beta })),
    fit: choice("Set-up", stored.fits, (fit) => change({ fit })),
  };
  const presets = stored.papers.map(({ alpha, beta, count, fits }) =>
    button(count, () => change({ alpha, beta, target: stored.settings.target, fit: fits.includes(settings.fit) ? settings.fit : fits[0] }), {
      class: "lab-chip",
      title: `α = ${alpha}, β = ${beta}`,
      "aria-label": `The paper's run of ${count} steps: α = ${alpha}, β = ${beta}`,
    }));
  const fields = AXES.map(({ range: [min, max], name, unit }, at) => {
    const onchange = ({ target: { valueAsNumber: value } }) =>
      Number.isNaN(value) ? showSettings() : moveTarget(settings.target.with(at, value));
    return element("input", { type: "number", min, max, step: 0.1, "aria-label": `Target ${name} in ${unit}`, onchange });
  });

  const plane = chart("The path of the interface's power in the P-Q plane", () => ({
    x: AXES[0],
    y: AXES[1],
    marks: ({ line, dot, note }) => [
      plain && !dragging && line(plain.flow, "other thin"),
      line(path, "main"),
      path.slice(0, 60).map((point) => dot(point, 2.6, "main")),
      dot(path[0], 4.5, "plain"),
      note(path[0], "start", "plain", [-4, -9]),
    ],
  }));
  const decay = chart("The distance to the target against the step", () => {
    // The chart below shows all of a run with no momentum, so that it does not squeeze this one.
    const end = horizon([run.count, plain ? (plain.count ?? 50) : 0], LAST_STEP);
    const count = ({ dot, note }, each, style, dy) => each?.count != null && [
      dot([each.count, each.band], 4.5, style),
      note([each.count, each.band], each.count, `${style} strong`, [6, dy]),
    ];
    return {
      x: { range: [0, end], label: "step k" },
      y: { range: [1.5e-4, 40], log: true, label: "distance (MVA)" },
      marks: (pens) => [
        pens.below(run.band, "good"),
        pens.note([0, 1.5e-4], "settling band", "good", [5, -6]),
        plain && pens.series(plain.error, "other thin"),
        pens.series(run.error, "main"),
        count(pens, plain, "other", Math.abs(plain?.count - run.count) < end / 10 ? -22 : -7),
        count(pens, run, "main", -7),
        run.unstable ? pens.note([end, 40], "unstable", "main strong", [-4, 14])
          : plain && pens.note([end, 40], plain.unstable ? "no momentum: unstable" : "no momentum", "other", [-4, 14]),
      ],
    };
  });
  // A swing about the target is a flat line in the distance, so this chart has the power itself.
  const course = chart("The active power at the interface against the step", () => {
    const [target] = shown.target, runs = [[plain, "other"], [run, "main"]].filter(([each]) => each);
    const late = runs.flatMap(([{ flow }]) => flow.slice(Math.min(LAST_STEP / 3, flow.length - 1)).map(([p]) => p));
    const [low, high] = [Math.min(target - 1, ...late), Math.max(target + 1, ...late)], room = (high - low) / 4;
    const [, unstable] = runs.findLast(([each]) => each.unstable) ?? [];
    return {
      x: { range: [0, LAST_STEP], label: "step k" },
      y: { range: [low - room / 2, high + room], label: "P (MW)" },
      marks: ({ level, series, note }) => [
        level(target, "good dotted"),
        runs.map(([{ flow, unstable }, style]) => series(flow.map(([p]) => p), unstable || style === "other" ? `${style} thin` : style)),
        unstable && note([LAST_STEP, high + room], unstable === "main" ? "unstable" : "no momentum: unstable", `${unstable} strong`, [-4, 14]),
      ],
    };
  });

  const handle = element("button", { type: "button", class: "lab-target" }, element("span", {}, "drag me"));
  const pointed = (event) => {
    const { left, top } = plane.getBoundingClientRect();
    return [plane.x.invert(event.clientX - left), plane.y.invert(event.clientY - top)];
  };
  handle.onpointerdown = (event) => handle.setPointerCapture(event.pointerId);
  handle.onpointermove = (event) => {
    if (!handle.hasPointerCapture(event.pointerId)) return;
    lab.classList.toggle("lab-dragging", (dragging = true));
    moveTarget(pointed(event));
  };
  handle.onlostpointercapture = () => {
    if (dragging) lab.classList.toggle("lab-dragging", (dragging = false)), rerun();
  };
  handle.onkeydown = (event) => {
    if (!ARROWS[event.key]) return;
    event.preventDefault();
    moveTarget(settings.target.map((value, at) => value + ARROWS[event.key][at] * (event.shiftKey ? 0.1 : 0.5)));
  };
  plane.firstChild.onclick = (event) => moveTarget(pointed(event));
  plane.append(handle);
  plane.addEventListener("drawn", placeHandle);

  function placeHandle() {
    const [p, q] = settings.target;
    handle.style.translate = `${plane.x?.(p)}px ${plane.y?.(q)}px`;
    handle.ariaLabel = `Target: ${signed(p)} MW, ${signed(q)} Mvar. The arrow keys move it.`;
  }

  function showSettings() {
    for (const name in controls) controls[name].value = settings[name];
    fields.forEach((field, at) => (field.value = settings.target[at]));
    stored.papers.forEach((each, at) => (presets[at].ariaPressed = each === papersRun(settings) && each.fits.includes(settings.fit)));
    if (String(settings.target) !== String(stored.settings.target)) handle.firstChild.textContent = "target";
    placeHandle();
  }

  function comparison() {
    const papers = papersRun(shown);
    if (!papers) return "";
    if (papers.fits.includes(shown.fit)) return `Set-up “${shown.fit}”, fitted to the paper's ${papers.count}.`;
    return `The paper's ${papers.count} needs the set-up “${papers.fits[0]}”.`;
  }

  const verdict = element("div", { class: "lab-verdict", role: "status" });
  function showRuns() {
    const stop = (each) => (!each || isGrowing(each) ? "" : ".");
    const limit = run.on_limit ? ", at a grid limit" : "";
    const other = plain === null ? "β = 1 is no momentum." : `With no momentum, it ${plain?.words ?? "…"}${stop(plain)}`;
    verdict.replaceChildren(
      key("main", "The loop ", element("b", {}, run.words), limit, stop(run)),
      key(plain === null ? "none" : "other", other),
      key("none lab-hint", comparison()),
    );
    plane.draw();
    decay.draw();
    course.draw();
  }

  const units = fields.map((field, at) => element("label", {}, field, ` ${AXES[at].unit}`));
  lab.append(
    box("sliders", ...Object.values(controls)),
    box("panels", plane, decay),
    box("strip", course),
    box("row", box("group", "The paper's runs, by their steps", box("group", ...presets)), box("group", "Target", ...units)),
    box("result", verdict, status),
  );
  showSettings();
  showRuns();
}
