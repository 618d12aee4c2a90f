"""deploy/envoy-gateway/module.yaml, as dynamicmodule.go in Envoy Gateway 1.9 translates it."""

import json
import re
from pathlib import PurePosixPath

import yaml

from support.envoy_module import manager_of, module_filter
from support.programs import ROOT, module_library
from support.serving import policy

PROXY, POLICY = (
    each["spec"] for each in yaml.safe_load_all((ROOT / "deploy/envoy-gateway/module.yaml").read_text())
)
[REGISTERED], [USED] = PROXY["dynamicModules"], POLICY["dynamicModule"]


def test_the_paths_are_in_the_mounted_volumes():
    deployment = PROXY["provider"]["kubernetes"]["envoyDeployment"]
    mounts = {mount["mountPath"]: mount["name"] for mount in deployment["container"]["volumeMounts"]}
    volumes = {volume["name"]: volume for volume in deployment["pod"]["volumes"]}
    library = PurePosixPath(REGISTERED["source"]["local"]["path"])
    image = volumes[mounts[str(library.parent)]]["image"]["reference"]

    stage = re.search(
        rf"--target (\S+) --tag {image} ", dockerfile := (ROOT / "deploy/Dockerfile").read_text()
    )[1]
    assert re.search(rf"AS {stage}\nCOPY \S+ \S+ /{library.name}\n", dockerfile)
    assert (library.name, USED["name"]) == (module_library().name, REGISTERED["name"])
    assert all("configMap" in volumes[mounts[path]] for path in USED["config"]["config"])


def test_the_translated_filter_refuses_a_request_without_a_token(lab):
    def translate(config):
        manager = manager_of(config)
        local = manager["http_filters"][0]["typed_config"]["filter_config"]["value"]
        assert local.keys() == USED["config"].keys()
        made = module_filter(json.dumps(local)) | {"disabled": True}
        source = {"local": {"filename": str(module_library())}}
        made["typed_config"]["dynamic_module_config"] = {
            "module": source,
            "do_not_close": REGISTERED["doNotClose"],
        }
        manager["http_filters"][0] = made
        enabled = {"@type": "type.googleapis.com/envoy.config.route.v3.FilterConfig", "config": {}}
        manager["route_config"]["virtual_hosts"][0]["routes"][0]["typed_per_filter_config"] = {
            made["name"]: enabled
        }

    issuer = lab.issuer()
    envoy = lab.module(policy(issuer), edit=translate)
    assert [envoy.request(token=token).status for token in (None, issuer.token())] == [401, 200]
