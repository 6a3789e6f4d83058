"""Reports and the dashboard, in a real browser."""

import re
import shutil
import signal
import sqlite3
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright
from toys import PROFILE, record

import lrbench_tune as lt
from lrbench_tune.display.run_report import report_html
from lrbench_tune.results.findings import Findings, LRRange, RangePoint, Verdict
from lrbench_tune.results.mopt import advise
from lrbench_tune.results.record import MOptPoint

MARKUP = '</script><img src=x onerror="document.title=1"><b>bold</b> & {{ 7 }}'
STAGED = "0-300: FIX(k=0.01); 300-600: FIX(k=0.1); 600-900: RUNCLOCK(COSINE(k=0.1))"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
expect.set_options(timeout=30_000)


def trained(policy, accuracy, loss=0.5, **details):
    curve = [{"step": step, "accuracy": accuracy * step / 900, "loss": loss, "train_loss": 0.4} for step in (450, 900)]
    return replace(record(policy, accuracy=accuracy, loss=loss, **details), curve=curve)


def result_with_everything():
    best = replace(
        trained(STAGED, 0.95, steps_to_target=450), mopt=[MOptPoint(250, 0.01, 0.1), MOptPoint(500, 0.1, 0.1)]
    )
    records = (
        best,
        trained("FIX(k=0.01)", 0.8, loss=0.1),
        trained("FIX(k=0.01)", 0.9, loss=0.9, optimizer=MARKUP, steps_to_target=900),
        record("FIX(k=0.02)", role="miniature", steps=100, accuracy=0.5),
        record("FIX(k=100)", status="diverged"),
        replace(record("FIX(k=0.5)", status="failed"), error=MARKUP),
    )
    curve = (RangePoint(0.01, 0.5), RangePoint(0.1, 0.7), RangePoint(1, None))
    found = LRRange("momentum", "accuracy", 33, 0.05, 0.1, 0.1, curve)
    findings = Findings((found,), (advise(best),), Verdict(3, False, STAGED, "It missed."))
    task = replace(PROFILE, name=MARKUP, validation_size=10_000)
    return lt.Result("verify", task, "accuracy", "runs/a", records, findings, 0.9, lt.parse_policy("FIX(k=0.01)"))


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        no_lookups = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=program, args=[*QUIET, no_lookups])


@pytest.fixture
def page(browser):
    page, errors = browser.new_page(), []
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", errors.append)
    yield page
    page.close()
    assert not errors


def open_report(page, result):
    Path("report.html").write_text(report_html(result), encoding="utf-8")
    page.context.set_offline(True)
    page.goto(Path("report.html").absolute().as_uri())
    expect(page.locator(".plot:not(:has(.main-svg))")).to_have_count(0)


def policies_in(table):
    return table.locator("td.text code").all_inner_texts()


def test_a_report_opens_offline_with_the_answer_first(page):
    requests = []
    page.on("request", lambda request: requests.append(request.url.partition(":")[0]))
    open_report(page, result_with_everything())

    assert set(requests) <= {"file", "data"}
    sections = page.eval_on_selector_all("section", "all => all.map(each => each.id).join(' ')")
    assert sections == "answer curves ranking target optimizers stages range-test screening mopt failures"
    for text in (STAGED, "15 points (95% interval -4 to 34)", "5.1 full runs", "PolicyLR(optimizer"):
        expect(page.locator("#answer")).to_contain_text(text)
    assert page.inner_text("main").startswith("Replaced in phase 3")
    expect(page.locator("#stages")).to_contain_text("0.01 ↗ 0.1")
    assert page.evaluate("document.querySelector('#curves .plot').layout.shapes.map(s => s.x0)")[-2:] == [300, 600]

    page.click("#ranking th :text-is('loss')")
    assert policies_in(page.locator("#ranking"))[:2] == ["FIX(k=0.01)", STAGED]
    page.click("#ranking th :text-is('loss')")
    assert policies_in(page.locator("#ranking"))[1:] == [STAGED, "FIX(k=0.01)", "FIX(k=100)", "FIX(k=0.5)"]


def test_users_text_stays_text_and_a_phone_need_not_scroll_sideways(page):
    page.set_viewport_size({"width": 375, "height": 700})
    open_report(page, result_with_everything())
    for place in ("h1", "#ranking", "#optimizers", "#failures", "#curves .legend", "#target .infolayer"):
        expect(page.locator(place)).to_contain_text(MARKUP)
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 375


def test_a_report_of_1000_trials_stays_small(page):
    records = tuple(trained(f"COSINE(k={number + 1}e-4)", 0.5 + number / 4000) for number in range(1000))
    open_report(page, lt.Result("run", PROFILE, "accuracy", "runs/a", records))
    assert Path("report.html").stat().st_size < 3e6
    assert (page.locator("#ranking tbody tr").count(), page.locator("#curves .legend li").count()) == (1000, 6)


def test_a_report_with_nothing_trained_says_so():
    result = lt.Result("run", PROFILE, "accuracy", "runs/a", (record("FIX(k=1)", status="failed"),), target=0.9)
    assert "No policy trained." in report_html(result)


def test_a_target_met_at_step_0_is_no_speed_up():
    records = tuple(trained(f"FIX(k={k})", 0.9, loss=k, steps_to_target=0) for k in (1, 2))
    result = lt.Result("search", PROFILE, "steps_to_target", "a", records, Findings(), 0.5, lt.parse_policy("FIX(k=2)"))
    assert "met before any training" in report_html(result)


def test_a_result_as_a_dataframe_and_in_a_notebook():
    result = result_with_everything()
    table = result.to_dataframe()
    assert (list(table.accuracy[:3]), table.policy[0], table["rank"][0]) == ([0.95, 0.9, 0.8], STAGED, 1)
    assert list(result.to_dataframe(trials=True).role).count("miniature") == 1
    assert "&lt;img" in result._repr_html_()
    assert "<img" not in result._repr_html_()


@pytest.fixture
def dashboard():
    database = lt.Database("served.db")
    database.add(PROFILE, result_with_everything().records, "a")
    database.add(replace(PROFILE, name=MARKUP, dataset=MARKUP, model="cnn"), [trained("LINEAR(k=1)", 0.7)], "b")
    command = [sys.executable, "-m", "lrbench_tune", "serve", "--db", "served.db", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0]
        finally:
            server.send_signal(signal.SIGTERM)


@pytest.mark.slow
def test_the_dashboard_filters_sorts_compares_and_previews(page, dashboard):
    def choose(name, value):
        with page.expect_navigation():
            page.select_option(f"[name={name}]", value)

    page.goto(dashboard)
    expect(page.locator(".board h2")).to_have_text([MARKUP, "toy"])
    choose("dataset", MARKUP)
    assert policies_in(page) == ["LINEAR(k=1)"]
    choose("dataset", "")
    choose("model", "mlp")
    choose("optimizer", "momentum")
    choose("by", "loss")
    assert policies_in(page)[:2] == ["FIX(k=0.01)", STAGED]
    page.click("th :text-is('accuracy')")
    assert policies_in(page)[:2] == [STAGED, "FIX(k=0.01)"]

    for row in (0, 1):
        page.locator("[name=runs]").nth(row).check()
    expect(page.locator("#compare .scatterlayer .trace")).to_have_count(2 * 4)

    page.fill("[name=policy]", "FIXX(k=1)")
    expect(page.locator("#preview .fragment")).to_contain_text("Did you mean FIX?")
    page.fill("[name=steps]", "4")
    page.fill("[name=policy]", "LINEAR(k=1)")
    expect(page.locator("#preview .trace")).to_have_count(1)
    assert page.evaluate("document.querySelector('#preview .plot').data[0].y") == [1, 0.75, 0.5, 0.25]

    page.goto(f"{dashboard}?source=published&model=lenet")
    expect(page.locator(".board").first).to_contain_text("99.33%")
    assert page.locator("img").count() == 0


def test_the_dashboard_only_reads_and_only_under_its_own_name(dashboard):
    def status(path="", **options):
        try:
            return (
                urllib.request.build_opener(urllib.request.ProxyHandler({}))
                .open(urllib.request.Request(dashboard + path, **options))
                .status
            )
        except urllib.error.HTTPError as error:
            return error.code

    def contents():
        with closing(sqlite3.connect("served.db")) as connection:
            return list(connection.iterdump())

    before = contents()
    assert [status(path) for path in ("", "?by=nothing", "compare?runs=%00,'", "preview?steps=-1")] == [200] * 4
    assert (status(method="POST"), status(headers={"Host": "example.test"})) == (405, 400)
    assert contents() == before
