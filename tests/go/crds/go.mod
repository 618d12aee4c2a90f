// Not a program. These modules hold the CRDs that the shipped gateway files are checked against.
module doorward.test/crds

go 1.26.0

require (
	github.com/envoyproxy/gateway v1.9.1
	istio.io/api v1.32.0
)
