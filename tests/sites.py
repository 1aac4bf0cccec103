"""The example site in virtual time. Its stand-in's physics share no code with the product, so they are the oracle."""

import tomllib

from virtual_site import EXAMPLE, VirtualSite

DRAWING = tomllib.loads((EXAMPLE / "site.toml").read_text("utf-8"))
NO_BATTERY = [unit for unit in DRAWING["units"] if "storage" not in unit]
IMPORT_LIMIT_KW = 50
METER_ERROR_KW = 0.5
"""Two deviations of the grid's meter at its limit."""


def settled(sun_kw=20, shop_kw=45, **keys):
    """At 23:13 in Berlin, when power is cheap and the battery would charge. Without a profile, unless it is given."""
    site = VirtualSite(**({"profile": None} | keys))
    site.weather.sun_kw, site.weather.load_kw = sun_kw, {"gate": 2, "shop": shop_kw, "barn": 10, "field": 1}
    site.advance(20)
    return site


def seconds_until(site, condition, limit_s=60):
    began = site.now
    while not condition():
        assert site.now < began + limit_s, (site.output_kw, site.alarms)
        site.advance(0.25)
    return site.now - began


def trace(site, unit, seconds):
    """Its true output in kW, four times a second."""
    return [site.advance(0.25) or site.output_kw[unit] for _ in range(4 * seconds)]
