import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
from bag_writing import cloud, pose_stamped, write_ros2

HOSTILE = "</title></td><script>document.title='broken'</script><img src=x onerror=alert(1)>$x"
# Runs after the page's own script: looks at the page, drags the map, and leaves its findings.
PROBE = """<script>
const picture = () => canvas.toDataURL();
const findings = {before: picture()};
const pixels = new Uint32Array(context.getImageData(0, 0, canvas.width, canvas.height).data.buffer);
const [labels, fillText] = [new Set(), context.fillText.bind(context)];
context.fillText = (text, ...place) => (labels.add(text), fillText(text, ...place));
canvas.dispatchEvent(new PointerEvent("pointerdown", {clientX: 100, clientY: 100}));
window.dispatchEvent(new PointerEvent("pointermove", {clientX: 190, clientY: 120}));
document.body.dataset.findings = JSON.stringify({
  turned: picture() !== findings.before,
  painted: pixels.filter(Boolean).length,
  labels: [...labels].join(),
  scripts: document.scripts.length,
  images: document.images.length,
  lines: [...document.querySelectorAll("svg .line")].map((line) => line.getTotalLength()),
  text: document.body.innerText,
});
</script>"""


@pytest.fixture
def browser(tmp_path):
    names = ("chromium", "chromium-browser", "google-chrome")
    chromium = next(filter(None, map(shutil.which, names)), None)
    if chromium is None:
        pytest.skip("Chromium is not installed")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom "
    flags += "--disable-background-networking --disable-component-update --window-size=1280,1600"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def load(page):
        command = [
            chromium,
            *flags.split(),
            f"--user-data-dir={tmp_path / 'profile'}",
            page.as_uri(),
        ]
        return subprocess.run(
            command, check=True, capture_output=True, text=True, timeout=120
        ).stdout

    return load


def test_the_report_draws_turns_and_keeps_names_as_text(browser, fracgm, street_scans, tmp_path):
    messages = [(HOSTILE, cloud(scan.stamp, scan.points)) for scan in street_scans]
    messages[3] = HOSTILE, cloud(0.3, np.ones((4, 2)), names=["x", HOSTILE])
    messages += [("/gt", pose_stamped(scan.stamp, scan.pose)) for scan in street_scans]
    bag = write_ros2(tmp_path / "bag", messages).rename(tmp_path / "<img src=y>")
    assert fracgm("evaluate", bag, "--ground-truth", "/gt", "--out", tmp_path / "out").code == 0
    report = tmp_path / "out" / "report.html"
    page = report.read_text(encoding="utf-8")
    assert "://" not in page

    # As it is, the page's policy lets its own script run, which gives the canvas a size.
    assert re.search(r'<canvas[^>]* width="\d{3,}"', browser(report))

    # Without the policy the probe runs, and so would anything that slipped through.
    page = re.sub(r"<meta http-equiv[^>]*>", "", page).replace("</body>", PROBE + "</body>")
    report.write_text(page, encoding="utf-8")
    found = json.loads(unescape(re.search(r'data-findings="([^"]*)"', browser(report))[1]))
    assert (found["scripts"], found["images"], found["turned"]) == (2, 0, True)
    assert found["painted"] > 5000
    assert re.fullmatch(r"start,[125]0 m", found["labels"])
    assert len(found["lines"]) >= 6
    assert min(found["lines"]) > 100
    assert all(text in found["text"] for text in (HOSTILE, "<img src=y>", "missing fields"))
