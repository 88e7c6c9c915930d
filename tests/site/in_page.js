// Runs in the page: unfolds everything, then reports its faults and its links.
async () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const faults = [];
  const report = (kind, text) => faults.push(`${kind}: ${text.trim().slice(0, 120)}`);

  await window.MathJax?.startup?.promise;
  for (const details of all("details")) details.open = true;

  for (const formula of all(".math"))
    if (!formula.querySelector("mjx-container")) report("unrendered formula", formula.textContent);
  // MathJax draws an unknown command in red, and anything else it cannot read as an merror.
  for (const error of all('[data-mml-node="merror"], [data-mml-node="mtext"][fill="red"]'))
    report("faulty formula", error.closest("mjx-container").textContent);

  const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (texts.nextNode()) {
    const { data, parentElement } = texts.currentNode;
    if (parentElement.closest("pre, code, script, style, .math, .sig, mjx-container")) continue;
    if (/\$.*\$|\$\$|\\[([]|\\[a-zA-Z]{2,}/s.test(data)) report("unrendered formula", data);
    if (/\{[a-z:]+\}(`|$)/.test(data)) report("unrendered role", data);
  }

  for (const image of all("img")) {
    image.loading = "eager";
    await image.decode().catch(() => report("broken image", image.src));
    if (image.closest("article") && !/\w \w/.test(image.alt)) report("no alt text", image.src);
  }
  return { faults, links: all("a[href]").map((link) => link.href) };
};
