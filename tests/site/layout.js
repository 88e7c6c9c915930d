// Runs in the page at each width: reports what is cut off, too small, or badly broken into lines.
async () => {
  const SMALLEST_TEXT = 9; // px
  const SMALLEST_FORMULA = 0.75; // of its own size
  const all = (selector, root = document) => [...root.querySelectorAll(selector)];
  const shown = (selector) => all(`article ${selector}`).filter((each) => each.checkVisibility());
  const box = (element) => element.getBoundingClientRect();
  const faults = [];
  const report = (kind, text) =>
    faults.push(`${kind}: at ${innerWidth} px, ${text.replace(/\s+/g, " ").trim().slice(0, 90)}`);
  for (let frame = 0; frame < 3; frame++) await new Promise(requestAnimationFrame);

  function isCut(element) {
    const own = box(element);
    for (let outer = element.parentElement; outer; outer = outer.parentElement) {
      const clips = getComputedStyle(outer).overflowX !== "visible" || outer.matches("article");
      if (clips && (own.right > box(outer).right + 1.5 || own.left < box(outer).left - 1.5)) return true;
    }
    return false;
  }

  for (const table of shown("table"))
    if (all("th, td", table).some((cell) => cell.checkVisibility() && isCut(cell)))
      report("table cut off", table.textContent);

  for (const formula of shown("mjx-container > svg")) {
    const text = formula.parentElement.textContent;
    const share = box(formula).width / formula.width.baseVal.value;
    if (isCut(formula)) report("formula cut off", text);
    if (share < SMALLEST_FORMULA) report("formula too small", `${share.toFixed(2)}: ${text}`);
  }

  for (const formula of shown("span.math")) {
    const [next, mark] = [formula.nextSibling, new Range()];
    if (!/^[.,;:)?!]/.test(next?.data ?? "")) continue;
    mark.setStart(next, 0);
    mark.setEnd(next, 1);
    if (box(mark).left < box(formula.querySelector("svg") ?? formula).right - 2)
      report("punctuation breaks away", formula.textContent + next.data);
  }

  for (const code of shown(":is(pre, code, .sig, .cm-line)")) {
    const texts = document.createTreeWalker(code, NodeFilter.SHOW_TEXT), name = new Range();
    while (texts.nextNode())
      for (const { 0: word, index } of texts.currentNode.data.matchAll(/\w{2,}/g)) {
        name.setStart(texts.currentNode, index);
        name.setEnd(texts.currentNode, index + word.length);
        const pieces = [...name.getClientRects()].filter(({ width }) => width);
        if (pieces.at(-1)?.top > pieces[0]?.top) report("name broken", word);
      }
  }

  for (const text of shown("svg text")) {
    const { a, b } = text.getScreenCTM();
    const size = parseFloat(getComputedStyle(text).fontSize) * Math.hypot(a, b);
    if (size < SMALLEST_TEXT && !text.closest("mjx-container"))
      report("figure text too small", `${size.toFixed(1)} px: ${text.textContent}`);
  }

  // Matplotlib draws each text as outlines of 100 units, in a group that scales them.
  function checkDrawing(svg, name) {
    const texts = all('g[id^="text_"] > g[transform*="scale"]', svg).filter((text) => box(text).width);
    const words = (text) => [...text.parentNode.childNodes].find((node) => node.nodeType === Node.COMMENT_NODE)?.data;
    const turn = (text) => Math.abs(text.getScreenCTM().a * text.getScreenCTM().b) > 1e-6;
    texts.forEach((text, at) => {
      const { a, b } = text.getScreenCTM(), own = box(text), frame = box(svg);
      const where = `${words(text)} in ${name}`;
      if (100 * Math.hypot(a, b) < SMALLEST_TEXT) report("figure text too small", where);
      if (own.left < frame.left - 1 || own.right > frame.right + 1) report("figure text cut off", where);
      const covers = (other) =>
        Math.min(own.right, other.right) - Math.max(own.left, other.left) > 1 &&
        Math.min(own.bottom, other.bottom) - Math.max(own.top, other.top) > 1;
      if (!turn(text) && texts.slice(0, at).some((other) => !turn(other) && covers(box(other))))
        report("figure texts overlap", where);
    });
    for (const map of all('g[id^="axes_"]:has(> g[id^="QuadMesh"])', svg))
      for (const count of texts.filter((text) => text.parentNode.parentNode === map && +words(text) >= 0))
        if (isStruck(count, svg)) report("line through a count", `${words(count)} in ${name}`);
  }

  function isStruck(text, svg) {
    svg.style.top = `${box(svg).top - box(text).top}px`; // into the window
    const { left, right, top, bottom } = box(text);
    for (let x = left; x < right; x += 1.5) {
      const layers = holder.elementsFromPoint(x, (top + bottom) / 2);
      const behind = layers.find((layer) => !text.contains(layer)); // its tile, or its own backing
      if (!text.parentNode.contains(behind) && !behind.closest('g[id^="QuadMesh"]')) return true;
    }
    return false;
  }

  // In a shadow tree, or the style sheet of each drawing would restyle the whole page.
  const holder = document.body.appendChild(document.createElement("div")).attachShadow({ mode: "open" });
  for (const image of shown("figure img")) {
    await image.decode().catch(() => {});
    if (!image.checkVisibility()) continue; // a lab has taken its place
    if (isCut(image)) report("figure cut off", image.alt);
    if (image.currentSrc.endsWith(".svg")) {
      holder.innerHTML = await (await fetch(image.currentSrc)).text();
      const svg = holder.querySelector("svg");
      svg.style.cssText = `position: fixed; top: 0; left: 0; z-index: 9999; height: auto; width: ${box(image).width}px`;
      checkDrawing(svg, image.alt);
      holder.replaceChildren();
    } else if (box(image).width < 0.8 * parseFloat(image.style.width || 720)) {
      report("figure text too small", `no narrow version of ${image.alt}`);
    }
  }
  holder.host.remove();
  return faults;
};
