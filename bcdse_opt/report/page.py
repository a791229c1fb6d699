"""The HTML report: one file with no script, and nothing to fetch."""

from __future__ import annotations

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from bcdse_opt import __version__
from bcdse_opt.report import listings
from bcdse_opt.report.concerns import distinct_findings, find_concerns
from bcdse_opt.report.overview import facts, title
from bcdse_opt.report.pictures import draw_pictures
from bcdse_opt.report.tables import Tables
from bcdse_opt.report.verdicts import verdicts
from bcdse_opt.report.voltages import PAIRS


def template(name: str) -> Template:
    pages = Environment(
        loader=PackageLoader("bcdse_opt.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return pages.get_template(name)


def render_report(result: Tables) -> str:
    """The page for an estimate, a series or a power flow."""
    found = find_concerns(result)
    pictures, omitted = draw_pictures(result, found)
    return template("page.html").render(
        title=title(result),
        facts=facts(result),
        verdicts=verdicts(result, found),
        warnings=listings.warning_lines(result, found),
        most_rows=listings.MOST_ROWS,
        findings=listings.finding_listing(distinct_findings(result)),
        failures=listings.failure_listing(result),
        buses=listings.bus_listing(result, found),
        branches=listings.branch_listing(result, found),
        readings=listings.reading_listing(result, found),
        unchecked=listings.unchecked_listing(result),
        taps=listings.tap_listing(result),
        line_to_line=found.voltages["phase"].isin(PAIRS).any(),
        has_network=result.network is not None,
        pictures=pictures,
        omitted=omitted,
        version=__version__,
    )
