"""The page in a real browser, served by the command."""

import http.client
import re
import shutil
import signal
import socket
import socketserver
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
import yaml
from browser import control, drawn, exploring, grab, open_page, saved
from playwright.sync_api import expect
from support import CONFIGS, assert_close_to_peak, command

import ensemble
from ensemble.results.wording import plain_number

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")]
LEVELS = {"low95": 0.025, "low50": 0.25, "median": 0.5, "high50": 0.75, "high95": 0.975}
FITS = "pane => pane.scrollWidth <= pane.clientWidth"
PATIENCE = {"timeout": 120_000}


def type_into(page, name, text):
    box = control(page, name).locator("input")
    box.fill(text)
    box.press("Enter")


def visit(browser, url):
    """The page, and all that it asked of others or complained of."""
    page, noise = browser.new_page(), []
    page.on("console", lambda m: m.type in ("warning", "error") and noise.append(m.text))
    page.on("pageerror", noise.append)
    page.on("request", lambda r: r.url.startswith((url, "data:")) or noise.append(r.url))
    open_page(page, url)
    return page, noise


@pytest.fixture(scope="module")
def triage(tmp_path_factory):
    path = shutil.copy(CONFIGS / "age_triage.yaml", tmp_path_factory.mktemp("triage"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BOKEH_RESOURCES", "cdn")
        patch.setenv("BOKEH_ALLOW_WS_ORIGIN", "portal.example")
        with exploring(path) as served:
            yield served


def test_dragging_moves_the_bands_to_what_run_gives_for_the_saved_study(browser, triage):
    page, noise = visit(browser, triage[0])
    before = drawn(page, "dead")
    x, y = grab(page, "R0")
    page.mouse.move(x + 40, y, steps=5)
    page.mouse.up()
    path = saved(page)
    low, high = map(float, control(page, "R0").locator("input").input_value().split(" to "))
    assert low == 1.8 and high > 3.5 and drawn(page, "dead")[-1] > 1.02 * before[-1]

    by_hand = yaml.safe_load((CONFIGS / "age_triage.yaml").read_text())
    by_hand["parameters"]["R0"] = {"uniform": [low, high]}
    for result in (ensemble.run(path), ensemble.run(by_hand, draws=4096)):
        for output, bands in result["bands"].data_vars.items():
            for part, level in LEVELS.items():
                expected = bands.sel(quantile=level).values[0]
                assert_close_to_peak(drawn(page, output, part), expected, 1e-4)
    deaths = result["summary"]["dead_final"].sel(statistic="median").item()
    expect(page.locator(".cards b").first).to_have_text(plain_number(deaths))

    box = page.locator("figure").last.bounding_box()
    page.mouse.move(box["x"] + 0.8 * box["width"], box["y"] + box["height"] / 2)
    reading = page.locator(".bk-tooltip-content").inner_text().replace(",", "")
    day, *values = map(float, re.findall(r"[\d.]+", reading))
    expected = result["bands"]["dead"].sel(day=day, quantile=[0.5, 0.025, 0.975]).values[0]
    np.testing.assert_allclose(values, expected, rtol=1e-4)
    assert noise == []


def test_a_wrong_value_shows_its_message_and_keeps_the_picture(browser, triage):
    page, noise = visit(browser, triage[0])
    before, alert = drawn(page, "severe"), page.locator(".warning[role=alert]")
    for text, message in (("0.2 to 15", "values above 1"), ("<b>x</b>", '"<b>x</b>"')):
        type_into(page, "asymptomatic_fraction", text)
        expect(alert).to_contain_text(message, **PATIENCE)
        np.testing.assert_array_equal(drawn(page, "severe"), before)
    type_into(page, "icu_beds", "2.5e6")
    expect(alert).to_contain_text("Changed since: asymptomatic_fraction; icu_beds", **PATIENCE)
    page.get_by_role("button", name="Reset").click()
    expect(alert).to_have_count(0, **PATIENCE)

    type_into(page, "icu_beds", "2.5e6")
    by_hand = yaml.safe_load((CONFIGS / "age_triage.yaml").read_text())
    by_hand["parameters"]["icu_beds"] = 2.5e6
    share = (ensemble.run(by_hand, draws=4096)["metrics"]["severe_peak"] > 2.5e6).mean().item()
    expect(page.locator(".cards b").nth(1)).to_have_text(f"{share:.0%}", **PATIENCE)
    assert 0.1 < share < 0.9 and noise == []


def test_looking_at_other_strata_changes_nothing_and_each_keeps_its_own_value(browser, triage):
    page, noise = visit(browser, triage[0])
    for name in ("population", "nonsevere_fraction"):
        for stratum in ("85+", "20-44", "0-19", "85+"):
            control(page, name).locator("select").select_option(label=stratum)
            page.wait_for_timeout(150)
    box = control(page, "nonsevere_fraction").locator("input")
    saved(page)  # Its answer comes after all the others.
    type_into(page, "nonsevere_fraction", "12.34%")
    control(page, "nonsevere_fraction").locator("select").select_option(label="0-19")
    expect(box).to_have_value("0.025", **PATIENCE)
    expect(page.locator("[role=status] code")).to_have_count(0, **PATIENCE)
    original = yaml.safe_load((CONFIGS / "age_triage.yaml").read_text())["parameters"]
    found = yaml.safe_load(Path(saved(page)).read_text())["parameters"]
    assert found == original | {"nonsevere_fraction": {"85+": 0.1234}} and noise == []


def test_nothing_is_served_without_the_secret_or_off_loopback(triage):
    url, process = urlsplit(triage[0]), triage[1]
    listening = [c.laddr for c in psutil.Process(process.pid).net_connections() if not c.raddr]
    assert listening == [("127.0.0.1", url.port)] and len(url.path) > 30

    def status(path):
        connection = http.client.HTTPConnection(url.hostname, url.port)
        connection.request("GET", path)
        return connection.getresponse().status

    files = ["", "static/js/bokeh.min.js", "metadata", "autoload.js", "ws", "favicon.ico"]
    assert [status(url.path + file) for file in files[:2]] == [200, 200]
    assert {status(root + file) for root in ("/", url.path[:-2] + "/") for file in files} == {404}


def test_scenarios_are_laid_over_each_other_and_their_names_stay_text(browser, tmp_path):
    names = ["<img src=x onerror=alert(1)>", "$$\\frac{a}{b}$$", "@time $x @{day} \\(a\\)"]
    measure = {"parameter": "R0", "from_day": 20, "strata": {"place": names[:1]}}
    study = {
        "title": "</title><script>console.error(1)</script> {{ 7 * 7 }}",
        "model": "sir",
        "draws": 64,
        "days": 200,
        "strata": {"place": {"labels": names, "values": {"population": [1e4] * 3}}},
        "parameters": {"infectious_days": {names[0]: {"uniform": [4, 6]}}},
        "outputs": ["recovered"],
        "scenarios": {
            name: {"interventions": [measure | {"name": name, "scale": 0.9 - i / 4}]}
            for i, name in enumerate(names)
        },
    }
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    with exploring(tmp_path / "study.yaml", stderr=subprocess.PIPE) as (url, process):
        page, noise = visit(browser, url)
        assert len(drawn(page, "recovered", scenario=2)) == 0
        page.get_by_label(names[2], exact=True).check()
        expect(page.locator("th[scope=row]")).to_have_text(names, **PATIENCE)
        expected = ensemble.run(saved(page))["bands"]["recovered"].sel(quantile=0.5)
        for i, name in enumerate(names):
            found = drawn(page, "recovered", scenario=i)
            assert_close_to_peak(found, expected.sel(scenario=name).values, 1e-4)
        box = page.locator("figure").bounding_box()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        assert all(name in page.locator(".bk-tooltip-content").inner_text() for name in names)
        assert page.title() == page.inner_text("h1") == study["title"]
        assert page.locator("img, mjx-container").count() == 0 and noise == []
        for width in (1366, 390):
            page.set_viewport_size({"width": width, "height": 800})
            for pane in ("html", "main", "aside"):
                page.wait_for_function(FITS, arg=page.query_selector(pane))

        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 0 and "Traceback" not in process.stderr.read()
        expect(page.locator("#lost")).to_be_visible(**PATIENCE)


@contextmanager
def tunnel(url):
    """The same page at another local port, as `ssh -L` would offer it."""
    port = urlsplit(url).port

    def copy(source, target):
        with suppress(OSError):
            while data := source.recv(2**16):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    class Forward(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as far:
                threading.Thread(target=copy, args=[self.request, far], daemon=True).start()
                copy(far, self.request)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forward) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield url.replace(f"127.0.0.1:{port}", f"localhost:{server.server_address[1]}")
        finally:
            server.shutdown()


def test_the_page_works_through_a_tunnel_whatever_origins_the_site_allows(browser, triage):
    with tunnel(triage[0]) as url:
        page, noise = visit(browser, url)
        type_into(page, "R0", "2.5")
        assert yaml.safe_load(Path(saved(page)).read_text())["parameters"]["R0"] == 2.5
        assert noise == []
        assert page.request.get(url.replace(urlsplit(url).path, "/")).status == 404
        page.close()


def test_another_origin_is_refused_with_advice_that_applies():
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Origin": "http://other.example"}
    with exploring(CONFIGS / "sir.yaml", stderr=subprocess.PIPE) as (url, process):
        connection = http.client.HTTPConnection("127.0.0.1", urlsplit(url).port)
        connection.request("GET", f"{urlsplit(url).path}ws", headers=upgrade)
        assert connection.getresponse().status == 403
        process.terminate()
        said = process.stderr.read()
    assert "BOKEH_ALLOW_WS_ORIGIN=other.example" in said and "--allow" not in said


def test_a_port_in_use_and_a_wrong_study_are_refused(tmp_path):
    (tmp_path / "study.yaml").write_text("model: sir\nparameters: {r0: 2}\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command("explore", CONFIGS / "sir.yaml", "--port", taken.getsockname()[1])
    assert done.returncode == 2 and "--port" in done.stderr
    done = command("explore", tmp_path / "study.yaml", "--no-browser")
    assert done.returncode == 2 and "study.yaml:2" in done.stderr and not done.stdout
