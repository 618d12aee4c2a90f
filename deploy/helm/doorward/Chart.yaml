apiVersion: v2
name: doorward
description: An authorization server for Envoy, Emissary, Istio and Envoy Gateway
type: application
version: 0.2.0
appVersion: 0.2.0
# gRPC probes are stable from here on.
kubeVersion: ">=1.27.0-0"
