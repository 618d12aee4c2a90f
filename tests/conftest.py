import signal
from contextlib import nullcontext

import pytest

pytest.register_assert_rewrite("support")

from support.browser import chromium  # noqa: E402
from support.cluster import Cluster  # noqa: E402
from support.lab import Lab  # noqa: E402
from support.process import Process  # noqa: E402
from support.programs import building_ahead  # noqa: E402
from support.wait import PATIENCE  # noqa: E402

# The folders that need the largest Go programs, which are built while the other tests run.
LAST_FOLDERS = ["lookups", "kubernetes", "manual", "deploy"]


def pytest_configure():
    # Treated as Ctrl-C, so that a run that is told to stop still stops its servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    places = {folder: place for place, folder in enumerate(LAST_FOLDERS)}
    items.sort(key=lambda item: places.get(item.path.parent.name, -1))


@pytest.fixture(scope="session", autouse=True)
def go_programs(pytestconfig):
    is_whole_run = not (pytestconfig.option.file_or_dir or pytestconfig.option.keyword)
    with building_ahead() if is_whole_run else nullcontext():
        yield


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


@pytest.fixture(scope="module")
def module_lab(tmp_path_factory):
    """For servers that all the tests of a file share."""
    with Lab(tmp_path_factory.mktemp("module")) as lab:
        yield lab


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """A Kubernetes API server. Each test keeps to namespaces of its own."""
    with Lab(tmp_path_factory.mktemp("cluster")) as lab:
        yield Cluster(lab)


@pytest.fixture
def upstream(module_lab):
    """The server behind a file's gateway, with no calls yet. A test may script its reply."""
    echo = module_lab.upstream.reply
    module_lab.upstream.calls.clear()
    yield module_lab.upstream
    module_lab.upstream.reply = echo


@pytest.fixture(scope="module")
def browser():
    # Not for the whole session: while Playwright runs, `asyncio.run` cannot.
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """A tab with no cookies, which accepts the test authorities' certificates."""
    with browser.new_context(ignore_https_errors=True) as context:
        context.set_default_timeout(PATIENCE * 1000)
        yield context.new_page()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed:
        for process in Process.live:
            tail = "\n".join(process.output.splitlines()[-40:])
            report.sections.append((f"Output of {process.name} ({process.popen.pid})", tail))
    return report
