import pytest
from driving import Tab, chromium, jupyterlab


@pytest.fixture(scope="session")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def new_tab(browser):
    """Opens tabs, none of which may log an error or send a request off loopback."""
    tabs = []

    def opened():
        tabs.append(Tab(browser))
        return tabs[-1]

    yield opened
    complaints = [text for tab in tabs for text in tab.errors + tab.outside]
    for tab in tabs:
        tab.context.close()
    assert complaints == []


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with jupyterlab(tmp_path_factory.mktemp("lab")) as notebook:
        yield notebook


@pytest.fixture
def run(lab, new_tab, request):
    """Runs cells in a notebook of their own, and gives its tab."""

    def ran(*cells):
        tab = new_tab()
        tab.open(lab(request.node.name, ["import d3po_xr", *cells]))
        tab.run_all()
        return tab

    return ran
