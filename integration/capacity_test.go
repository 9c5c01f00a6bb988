package integration

import (
	"strconv"
	"strings"
	"testing"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/internal/testbed"
)

const (
	capacityLimit = 16 << 20
	capacityValue = 8 << 10
)

// checkCapacity takes five nodes with two replicas. lose ends the last of them.
func checkCapacity(t *testing.T, nodes []instance, lose func()) {
	t.Helper()
	single := embed(t, "single", func(cfg *config.Config) { cfg.ClusterBind, cfg.MemoryLimit = "", config.Bytes(capacityLimit) })
	overflow := group{"overflow", 2 * capacityLimit / capacityValue, capacityValue}
	overflow.write(t, single)
	one := overflow.held(t, single)

	g := group{"spread", one * 205 / 100, capacityValue}
	for i := range g.count {
		must(t, g.set(t.Context(), nodes[i%len(nodes)], i, true))
	}
	five := g.held(t, nodes[0])
	lose()
	four := g.held(t, nodes[1])
	t.Logf("of %d objects five nodes hold %d, and %d after losing one; one node holds %d", g.count, five, four, one)
	if five < 2*one {
		t.Error("five nodes hold less than twice what one holds")
	}
	if 100*(five-four) >= five {
		t.Error("losing one node lost 1% or more")
	}
}

func TestCapacityGrowsAndSurvivesALeave(t *testing.T) {
	t.Parallel()
	members := embedCluster(t, 5, func(cfg *config.Config) { cfg.Replicas, cfg.MemoryLimit = 2, config.Bytes(capacityLimit) })
	var nodes []instance
	for _, m := range members {
		nodes = append(nodes, m)
	}
	checkCapacity(t, nodes, func() {
		must(t, members[4].node.Close())
		awaitMesh(t, members[:4]...)
	})
}

func TestCapacityGrowsAndSurvivesAKill(t *testing.T) {
	if testing.Short() {
		t.Skip("detecting a failure takes seconds")
	}
	t.Parallel()
	var (
		cluster testbed.Cluster
		nodes   []instance
	)
	addrs := freeAddrs(t, 5)
	for i, addr := range addrs {
		s := serve(t, testbed.Options{Name: "node-" + strconv.Itoa(i), Flags: []string{
			"--memory-limit", strconv.Itoa(capacityLimit), "--replicas", "2", "--cluster-bind", addr, "--join", strings.Join(addrs, ","),
		}})
		cluster, nodes = append(cluster, s), append(nodes, s)
	}
	must(t, cluster.AwaitMesh(t.Context()))
	checkCapacity(t, nodes, func() {
		cluster[4].Kill()
		must(t, cluster[:4].AwaitMesh(t.Context()))
	})
}
