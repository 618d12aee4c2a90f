import pytest

from support.sign_in import Provider


@pytest.fixture(scope="module")
def shared_provider(module_lab):
    provider = module_lab.own(Provider())
    provider.discovery["end_session_endpoint"] = f"{provider.url}/end"
    return provider


@pytest.fixture
def provider(shared_provider):
    shared_provider.reset()
    return shared_provider
