// The elements that all labs are made of.

// Children that are strings become text, never markup.
export function element(tag, properties = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name.startsWith("on")) made.addEventListener(name.slice(2), value);
    else made.setAttribute(name, value);
  }
  made.append(...children);
  return made;
}

export const box = (name, ...children) => element("div", { class: `lab-${name}` }, ...children);
export const button = (text, onclick, more = {}) => element("button", { type: "button", onclick, ...more }, text);
export const steps = (count) => `${count} step${count === 1 ? "" : "s"}`;
export const signed = (value) => String(+value.toFixed(4)).replace("-", "−");

// `show` turns the slider's number into words. Setting `value` does not call `change`.
export function slider(name, { min, max, step, value, show = String }, change) {
  const input = element("input", { type: "range", min, max, step, "aria-label": name, autocomplete: "off" });
  const shown = element("b");
  const set = (number) => {
    input.value = number;
    input.ariaValueText = shown.textContent = show(+input.value);
  };
  input.addEventListener("input", () => {
    set(input.value);
    change(+input.value);
  });
  set(value);
  const label = element("label", { class: "lab-slider" }, element("span", {}, name, " ", shown), input);
  return Object.defineProperty(label, "value", { set });
}

// One of a few `options`. Setting `value` does not call `change`.
export function choice(name, options, change) {
  const inputs = options.map((value) =>
    element("input", { type: "radio", name, value, autocomplete: "off", onchange: () => change(value) }));
  const labels = inputs.map((input) => element("label", {}, input, input.value));
  const group = element("div", { class: "lab-choice", role: "radiogroup", "aria-label": name }, element("span", {}, name), ...labels);
  return Object.defineProperty(group, "value", { set: (value) => (inputs[options.indexOf(value)].checked = true) });
}

// A line that says what Python is doing. `idle` stands there while it does nothing. The words of
// the loading lie over those and take no room, so no control moves under a finger.
export function statusLine(python, idle) {
  const words = element("span", {}, idle), loadingWords = element("span");
  const bar = element("progress", { "aria-label": "Loading Python" }), loading = box("loading", bar, loadingWords);
  const line = box("status", words, loading);
  const show = () => {
    const { progress } = python;
    loading.hidden = progress === null;
    if (progress < 1) bar.value = progress;
    else bar.removeAttribute("value");
    loadingWords.textContent = progress < 1 ? `Loading Python (${python.megabytes} MB, once)…` : "Starting Python…";
  };
  python.addEventListener("progress", show);
  show();
  return Object.assign(line, {
    say(text, failed = false) {
      words.textContent = text;
      words.role = failed ? "alert" : null;
      line.classList.toggle("lab-failed", failed);
    },
  });
}

export const failureWords = (error) => `Python could not run. ${error.message.replace(/\.?$/, ".")} Try again.`;

// Returns a function that asks for a new run. Those asked for during a run become one, so a slider
// that is dragged builds up no queue. `run` is handed a function that tells if it is out of date.
export function runner(lab, status, run) {
  let asked = 0, running = false;
  return async () => {
    asked += 1;
    if (running) return;
    lab.ariaBusy = running = true;
    try {
      for (let done = 0; done < asked; ) {
        const mine = (done = asked);
        await run(() => mine < asked);
      }
      lab.classList.remove("lab-outdated");
      status.say("Computed in your browser, by mofo.core.");
    } catch (error) {
      lab.classList.add("lab-outdated");
      status.say(failureWords(error), true);
    }
    lab.ariaBusy = running = false;
  };
}
