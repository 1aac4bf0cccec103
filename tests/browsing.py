"""Reaches a dashboard, over HTTP and in Chromium."""

import json
import re
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from support import require, wait_until

CHROMIUM_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]


def url_of(process):
    return wait_until(
        lambda: re.search(r"dashboard: (\S+)\s", process.log.read_text()), describe=process.log.read_text
    )[1]


def ask(url, path="/", event=None, **headers):
    """The status, and the first line of the answer."""
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        headers = {"Content-Type": "application/json"} | {key.replace("_", "-"): text for key, text in headers.items()}
        connection.request("GET" if event is None else "POST", path, event and json.dumps(event), headers)
        with connection.getresponse() as response:
            return response.status, response.readline().decode()


def frame_of(url):
    return json.loads(ask(url, "/api/frames")[1].removeprefix("data: "))


@contextmanager
def browser_page(**device):
    chromium, problems = require("chromium"), []
    expect.set_options(timeout=60_000)
    with sync_playwright() as driver, driver.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS) as browser:
        page = browser.new_page(**({"viewport": {"width": 1440, "height": 900}} | device))
        page.on("pageerror", problems.append)
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or problems.append(request))
        yield page
    assert problems == []
