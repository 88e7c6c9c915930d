"""Open a page in a browser that can reach nothing else, and list what is wrong with it."""

import re
from contextlib import contextmanager
from functools import cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from urllib.parse import unquote, urlsplit

import lxml.html
from playwright.sync_api import TimeoutError as BrowserTimeout

MOST_BYTES = 7_000_000
DESKTOP = {"width": 1280, "height": 800}
PHONE = {"width": 360, "height": 740}
PREFIX = "/book/"  # as on GitHub Pages, where a path from the server's root would break
IN_PAGE = Path(__file__).with_name("in_page.js").read_text(encoding="utf-8")
LAYOUT = Path(__file__).with_name("layout.js").read_text(encoding="utf-8")


class Handler(SimpleHTTPRequestHandler):
    def translate_path(self, path):
        return super().translate_path(path[len(PREFIX) - 1 :]) if path.startswith(PREFIX) else ""

    def log_request(self, code="-", size="-"):
        self.server.requested.append(self.path)

    def log_message(self, *arguments):
        pass


@contextmanager
def serve(folder):
    """Serve a folder on loopback. The server keeps its address and the paths asked of it."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        server.folder, server.requested = folder, []
        server.url = f"http://127.0.0.1:{server.server_port}{PREFIX}"
        Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@cache
def anchors(path):
    return {"", *map(str, lxml.html.fromstring(path.read_text(encoding="utf-8")).xpath("//@id"))}


def is_own(site, url):
    return urlsplit(url).netloc == urlsplit(site.url).netloc


def keep_inside(context, site):
    """Send no request to another server, and return the list to which each such one is added.

    This also turns the browser's HTTP cache off.
    """
    stopped = []

    def stop(route):
        stopped.append(route.request.url)
        route.abort()

    # With a pattern, the site's own requests do not wait for Python.
    context.route(re.compile(f"^(?!{re.escape(site.url.removesuffix(PREFIX))}/)"), stop)
    return stopped


def broken_links(site, links):
    for link in sorted(set(links)):
        parts = urlsplit(link)
        if is_own(site, link):
            path = site.folder / unquote(parts.path).removeprefix(PREFIX)
            if not (parts.path.startswith(PREFIX) and path.is_file()):
                yield f"broken link: {parts.path}"
            elif path.suffix == ".html" and unquote(parts.fragment) not in anchors(path):
                yield f"broken anchor: {parts.path}#{parts.fragment}"


def dead_sliders(page):
    """Press keys on each slider, as a reader would, and watch the plots beside it."""
    for number, slider in enumerate(page.locator("input[type=range]:not(.lab input)").all()):
        plots = "input => [...input.closest('.interactive').querySelectorAll('svg')]"
        drawing = f"({plots})(input).map(svg => svg.innerHTML).join()"
        before = slider.evaluate(f"input => {drawing}")
        at_end = slider.evaluate("input => +input.value >= +input.max")
        slider.press("Home" if at_end else "End")
        try:
            page.wait_for_function(
                f"([input, before]) => {drawing} !== before",
                arg=[slider.element_handle(), before],
                timeout=2000,
            )
        except BrowserTimeout:
            yield f"dead slider: number {number}"
        if "NaN" in slider.evaluate(f"input => {drawing}"):
            yield f"slider draws NaN: number {number}"
        if not slider.evaluate("input => input.labels.length || input.ariaLabel"):
            yield f"slider without a label: number {number}"


def audit(browser, site, name):
    faults, responses = [], []

    with browser.new_context(viewport=DESKTOP, service_workers="block") as context:
        outside = keep_inside(context, site)
        page = context.new_page()
        page.on("response", lambda response: responses.append(response))
        page.on("pageerror", lambda error: faults.append(f"script error: {error.message}"))
        page.goto(site.url + name)
        found = page.evaluate(IN_PAGE)
        faults += [*found["faults"], *broken_links(site, found["links"]), *dead_sliders(page)]
        faults += page.evaluate(LAYOUT)

        page.set_viewport_size(PHONE)
        excess = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
        try:  # the side bars take a moment to slide away
            page.wait_for_function(f"{excess} <= 0", timeout=2000)
        except BrowserTimeout:
            faults.append(f"sideways scrolling: {page.evaluate(excess)} px")
        faults += page.evaluate(LAYOUT)

    faults += [f"outside request: {url}" for url in outside]
    faults += [f"failed request: {reply.url}" for reply in responses if reply.status >= 400]
    sizes = {reply.url: int(reply.headers.get("content-length", 0)) for reply in responses[::-1]}
    size = sum(sizes.values())  # each file once, since the audit itself fetches the drawings again
    if size > MOST_BYTES:
        faults.append(f"too heavy: {size / 1e6:.1f} MB")
    return faults
