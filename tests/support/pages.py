"""What a reader would find wrong with a report's layout, as a browser measures it."""

_FAULTS = """() => {
    const faults = [], box = (node) => node.getBoundingClientRect();
    const meet = (a, b, slack) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > slack
        && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > slack;
    for (const node of [document.documentElement, ...document.querySelectorAll(".scroll, .card, pre")]) {
        if (node.scrollWidth > node.clientWidth) faults.push(`too wide: ${node.innerText.slice(0, 40)}`);
    }
    for (const head of document.querySelectorAll("th")) {
        const { width } = box(head), stacked = head.closest(".stacked");
        if (stacked && width && width < 24) faults.push(`too small to tap: ${head.innerText}`);
    }
    for (const plot of document.querySelectorAll(".js-plotly-plot")) {
        const frame = box(plot), toolbar = plot.querySelector(".modebar"), heading = new Range();
        heading.selectNodeContents(plot.parentElement.querySelector("h3"));
        const fault = (text) => faults.push(`${heading}: ${text}`);
        if (toolbar && [frame, ...heading.getClientRects()].some((part) => meet(box(toolbar), part, 0))) {
            fault("the toolbar covers something");
        }
        const labels = [...plot.querySelectorAll(".main-svg text")].filter((label) => box(label).width);
        for (const label of labels) {
            const { left, right, top, bottom } = box(label);
            const beyond = [frame.left - left, right - frame.right, frame.top - top, bottom - frame.bottom];
            if (Math.max(...beyond) > 3) fault(`${label.textContent} is cut off`);
        }
        // The boxes of slanted labels overlap where their letters do not.
        const level = labels.filter((label) => Math.abs(label.getCTM().a * label.getCTM().b) < 0.01);
        level.forEach((label, place) => level.slice(0, place).forEach((other) => {
            if (meet(box(label), box(other), 4)) fault(`${label.textContent} overlaps ${other.textContent}`);
        }));
    }
    return faults;
}"""


def layout_faults(page):
    """Of the open report, on a laptop and then on a phone."""
    faults = []
    for width in (1366, 390):
        page.set_viewport_size({"width": width, "height": 768})
        page.wait_for_selector(f"body[data-ready='{width}']", timeout=120_000)
        page.evaluate("drawAll()")
        faults += [f"{width}: {fault}" for fault in page.evaluate(_FAULTS)]
    return faults
