import base64
import html.parser
import shutil

import pytest
from oracles import DECAY, SHORT

import twt
import twt_verify
from twt_verify._evidence.context import CheckContext
from twt_verify._render.html import page
from twt_verify._runner.findings import run

HOSTILE = "<script>document.title='x'</script>"
KEY = r"$\nosuch$ <i>"
PLOTTED = ("order", "margin", "converges", "error_budget", "taylor_remainder")


@pytest.fixture(scope="module")
def report():
    system = twt.System(
        {KEY: DECAY},
        {KEY: [[1.0], [-0.3]]},
        {KEY: {"rate": 1.0}},
        lambda t, ys: {KEY: ys[KEY][::-1]},
    )
    context = CheckContext(twt_verify.Case(system, SHORT, tolerance=1e-12), seed=0)
    return twt_verify.Report(
        HOSTILE, [run(context, c) for c in twt_verify.checks() if c.name in PLOTTED]
    )


def tags(text):
    found, parser = [], html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(text)
    return found


def test_the_page_is_whole_and_users_text_stays_text(report):
    text = page([report, report])
    assert text.index("Failed: 2 of 2 cases") < text.index("root cause: order") < text.index("<img")
    assert not {"script", "link", "iframe"} & {tag for tag, _ in tags(text)}
    images = [attributes["src"] for tag, attributes in tags(text) if tag == "img"]
    assert len(images) == 2 * 6
    assert all(image.startswith("data:") for image in images)
    assert b"nosuch" in base64.b64decode(images[0].split(",")[1])


def test_each_check_says_what_it_measures(report):
    assert "the error falls at the declared order" in page([report])


def test_a_check_that_does_not_apply_has_no_plot():
    skipped = twt_verify.Finding("margin", "skip", None, None, "", "", {"applies": False})
    assert "<img" not in page([twt_verify.Report("boxes", [skipped])])


def test_in_a_notebook(report):
    names = [tag for tag, _ in tags(report._repr_html_())]
    assert names.count("img") == 6
    assert not {"html", "body", "script"} & set(names)


@pytest.mark.browser
@pytest.mark.parametrize("width", [1280, 360])
def test_in_a_browser(report, tmp_path, width):
    from playwright.sync_api import sync_playwright

    path = tmp_path / "report.html"
    path.write_text(page([report]), encoding="utf-8")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        tab, requested = browser.new_page(viewport={"width": width, "height": 800}), []
        tab.on("request", lambda request: requested.append(request.url))
        tab.goto(path.as_uri())
        assert tab.title() == "twt verify: failed"
        assert tab.inner_text("h2").startswith(HOSTILE)
        assert (
            tab.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 6
        )
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert [url for url in requested if not url.startswith("data:")] == [path.as_uri()]
        browser.close()


def test_later_failures_are_marked_as_possible_consequences():
    first = twt_verify.Finding("input_timing", "fail", 1, 0, "delay", "Late.", {})
    later = twt_verify.Finding("own", "fail", 1, 1.5, "order", "Slow.", {"at_least": True})
    report = twt_verify.Report("two", [first, later])
    for text in (str(report), page([report])):
        assert text.index("Late.") < text.index("Fix that first") < text.index("Slow.")
    assert "&gt;= 1.5" in page([report])
    assert "Fix that first" not in str(twt_verify.Report("one", [first]))
