"""The page in a real browser."""

import re
import shutil

import pytest

from torchepd.report import write_report

MARKUP = '</script><img src=x onerror="document.title=1">{{ 7 * 7 }} & "so on"'
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


@pytest.fixture(scope="module")
def browser():
    driver = pytest.importorskip("playwright.sync_api", reason="needs playwright")
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if not (path := next(filter(None, found), None)):
        pytest.skip("needs Chromium on the PATH")
    with driver.sync_playwright() as own:
        yield own.chromium.launch(executable_path=path, args=OFFLINE, timeout=120_000)


@pytest.fixture
def page(browser, manifest, tmp_path):
    """Open, and afterwards checked for any error and any request."""
    lines = [
        {"id": MARKUP, "text": MARKUP, "speaker": MARKUP, "quality": {"doubt": 0.5}},
        {"id": "long" * 100, "quality": {"snr": 3}},
        {"audio_filepath": f"{MARKUP}.wav", "quality": {}},
    ]
    write_report(manifest(lines), file := tmp_path / "report.html", on_warning=print)
    own, complaints, requests = browser.new_page(offline=True), [], []
    own.set_default_timeout(120_000)
    own.on("console", lambda message: complaints.append(message.text))
    own.on("pageerror", lambda error: complaints.append(error))
    own.on("request", lambda request: requests.append(request.url))
    own.goto(file.as_uri())
    yield own
    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]
    own.close()


def until(page, condition):
    """`wait_for_function` would evaluate text in the page, which its policy forbids."""
    page.evaluate(
        f"""async () => {{
            const players = document.querySelectorAll("audio");
            for (let tries = 0; !({condition}); tries++) {{
                if (tries > 3000) throw Error("it never happened");
                await new Promise((go) => setTimeout(go, 20));
            }}
        }}"""
    )


def contrast(first, second):
    """WCAG's ratio of two CSS colours."""

    def luminance(colour):
        shares = [int(own) / 255 for own in re.findall(r"\d+", colour)[:3]]
        linear = [x / 12.92 if x <= 0.04045 else ((x + 0.055) / 1.055) ** 2.4 for x in shares]
        return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2] + 0.05

    return max(ratio := luminance(first) / luminance(second), 1 / ratio)


def test_it_fits_any_screen_in_light_and_dark_and_text_stays_text(page):
    for selector in ("#doubt h3", "#doubt blockquote", "#doubt dd[dir]"):
        assert page.text_content(selector) == MARKUP
    assert MARKUP in page.text_content(".missing") and page.locator("img").count() == 2
    for width in (320, 1366):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    colours = """() => [...document.querySelectorAll("body *")].map((element) => {
        let under = element;
        while (getComputedStyle(under).backgroundColor.startsWith("rgba")) under = under.parentNode;
        return [getComputedStyle(element).color, getComputedStyle(under).backgroundColor];
    })"""
    for scheme, opposite in [("light", "rgb(0, 0, 0)"), ("dark", "rgb(255, 255, 255)")]:
        page.emulate_media(color_scheme=scheme)
        pairs = page.evaluate(colours)
        assert min(contrast(*pair) for pair in pairs) >= 4.5
        assert contrast(pairs[0][1], opposite) > 15


def test_the_keyboard_and_a_click_play_one_excerpt_at_a_time(page):
    until(page, "players[0].duration > 2.9 && players[1].duration < 3.2")
    for key in ("Tab", "Enter", "Tab", "Space"):  # the first link, and then its first player
        page.keyboard.press(key)
    until(page, "players[0].currentTime > 0")
    assert page.locator(".playhead").first.is_visible()
    page.evaluate("document.querySelector('audio').loop = true")
    picture = page.locator(".picture").last
    picture.click(position={"x": 0.7 * picture.bounding_box()["width"], "y": 20})
    until(page, "players[0].paused && players[1].played.length")
    assert page.evaluate("document.querySelectorAll('audio')[1].played.start(0)") > 1.9
