// Package sim tests whole clusters under fake time: real nodes and real
// memberlist, over an in-memory network that loses, delays and partitions.
//
// TestSimulation runs seeded random workloads and faults, and checks the history
// against the guarantees. A seed fixes the workload and the faults, but not the
// goroutines' schedule, so a failing seed may need several runs to fail again:
//
//	go test ./integration/sim -run TestSimulation -first 4711 -seeds 1 -count 50
package sim
