// Not a program. These modules hold the CRDs that the shipped gateway files are checked against.
module doorward.test/crds

go 1.26.0

require (
	github.com/emissary-ingress/emissary/v3 v3.9.1
	github.com/envoyproxy/gateway v1.9.1
	github.com/prometheus-operator/prometheus-operator v0.85.0
	istio.io/api v1.32.0
)
