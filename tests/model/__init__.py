"""Generated policies and requests, and a model of the manual to judge the server's answers by.

MODEL_SEED=7 MODEL_HOSTS=2000 tests/run tests/model --timeout=0    another search, and a longer one

To add a policy key, generate it in `policies`, give it its meaning in `reference`, say in `restrictions`
how it makes a policy stricter, and list it in `test_reach`. A new rule goes in `expressions`, and a new
authenticator, backend or lookup in `definitions`.
"""
