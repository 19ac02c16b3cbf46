import pytest

from testkit.browser import CHROMIUM, chromium
from testkit.examples import write_examples
from tests.web.visit import Visit


@pytest.fixture(scope="package")
def browser():
    pytest.importorskip("playwright")
    if not CHROMIUM:
        pytest.skip("Chromium is absent; on Debian: apt-get install chromium")
    with chromium() as running:
        yield running


@pytest.fixture
def open_page(browser):
    """Opens the page at an address. Afterwards, fails on any fault that the browser saw."""
    visits = []

    def visit(url, **options):
        visits.append(Visit(browser, url, **options))
        return visits[-1]

    yield visit
    for one in visits:
        one.page.context.close()
    assert [fault for one in visits for fault in one.faults()] == []


@pytest.fixture
def visit(open_page, service):
    return open_page(service.url)


@pytest.fixture(scope="package")
def examples(tmp_path_factory):
    return write_examples(tmp_path_factory.mktemp("examples"))
