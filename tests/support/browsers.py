"""Headless Chromium, kept off the network."""

import os

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait
from system_packages import program, require

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--window-size=1280,900",
]
ONLY_LOOPBACK = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"


class Browser(webdriver.Chrome):
    def __init__(self):
        require("chromium", "chromium-driver")
        options = webdriver.ChromeOptions()
        options.binary_location = program("chromium") or program("chromium-browser")
        as_root = hasattr(os, "geteuid") and os.geteuid() == 0
        for flag in [*FLAGS, ONLY_LOOPBACK, *["--no-sandbox"] * as_root]:
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        super().__init__(options, webdriver.ChromeService(program("chromedriver")))

    def value(self, expression):
        return self.execute_script(f"return {expression}")

    def wait_for(self, expression):
        return WebDriverWait(self, 90, 0.05).until(lambda _: self.value(expression), expression)

    def texts(self, selector):
        return self.value(f"[...document.querySelectorAll({selector!r})].map((one) => one.textContent)")

    def traces(self, kind, index=0):
        """What a chart shows, by the name in its legend."""
        self.wait_for(f"document.querySelectorAll('.plot.{kind}')[{index}]?.querySelector('.main-svg')")
        data = self.value(f"JSON.parse(JSON.stringify(document.querySelectorAll('.plot.{kind}')[{index}].data))")
        return {trace["name"]: trace for trace in data}

    def complaints(self):
        """Script errors, and whatever the page's policy has blocked."""
        return [entry["message"] for entry in self.get_log("browser") if entry["level"] == "SEVERE"]
