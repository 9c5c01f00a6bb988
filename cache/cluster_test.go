package cache_test

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hearsay-cache/hearsay/cache"
	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/node"
)

// startCluster returns the same cache on each of size real nodes, on loopback.
func startCluster(t *testing.T, size, replicas int, opts cache.Options) []*cache.Cache[string] {
	var nodes []*node.Node
	var caches []*cache.Cache[string]
	var join []string
	for i := range size {
		cfg := testConfig()
		cfg.NodeName, cfg.ClusterBind, cfg.Join, cfg.Replicas = "n"+strconv.Itoa(i), "127.0.0.1:0", slices.Clone(join), replicas
		n := startNode(t, cfg)
		for _, member := range n.Members() {
			if member.Self {
				join = append(join, member.Address)
			}
		}
		nodes, caches = append(nodes, n), append(caches, newCache[string](t, n, opts))
	}
	eventually(t, "the nodes met", func() bool {
		return !slices.ContainsFunc(nodes, func(n *node.Node) bool {
			members := n.Members()
			return len(members) < size || slices.ContainsFunc(members, func(m node.Member) bool { return m.State != "ready" })
		})
	})
	return caches
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("it never happened that %s", what)
		}
	}
}

func TestAThousandGetsOverFiveNodesLoadOnce(t *testing.T) {
	for _, replicas := range []int{config.All, 2} {
		t.Run(fmt.Sprint("replicas=", replicas), func(t *testing.T) {
			caches := startCluster(t, 5, replicas, cache.Options{LeaseTimeout: time.Minute, NotFoundTTL: time.Hour, ErrorTTL: time.Hour})
			reads := func() (total uint64) {
				for _, c := range caches {
					s := c.Stats()
					total += s.Misses + s.L1Hits + s.L2Hits + s.PeerHits
				}
				return total
			}
			for round := range 12 {
				const callers = 1000
				// In even rounds the load lasts until all wait for it; in odd ones it races with them.
				want, finish := []error{nil, cache.ErrNotFound, errDown}[round%3], make(chan struct{})
				var loads atomic.Int64
				load := func(context.Context) (string, error) {
					if loads.Add(1); round%2 == 0 {
						<-finish
					}
					return "v", want
				}
				errs, values := make([]error, callers), make([]string, callers)
				var wg sync.WaitGroup
				for i := range callers {
					wg.Go(func() { values[i], errs[i] = caches[i%5].Get(t.Context(), strconv.Itoa(round), load) })
				}
				eventually(t, "all arrived", func() bool { return reads() == uint64(callers*(round+1)) })
				close(finish)
				wg.Wait()
				for i, err := range errs {
					fails(t, err, want)
					equal(t, "got the value", values[i] == "v", want == nil)
				}
				equal(t, fmt.Sprint("loads in round ", round), loads.Load(), 1)
			}
		})
	}
}

func TestWaitedWritesReachEveryL1(t *testing.T) {
	caches, ctx := startCluster(t, 3, config.All, cache.Options{WaitForCluster: true, Tags: []string{"t"}}), t.Context()
	for i := range 60 {
		want, writer := strconv.Itoa(i), caches[i%3]
		must(t, []func() error{
			func() error { return writer.Set(ctx, "k", want) },
			func() error { return writer.Delete(ctx, "k") },
			func() error { return writer.InvalidateTags(ctx, []string{"t"}) },
			func() error { return writer.Purge(ctx) },
		}[i%4]())
		for _, c := range slices.Concat(caches, caches) {
			got, err := c.Get(ctx, "k", yield(want))
			must(t, err)
			equal(t, "value", got, want)
		}
	}
	if caches[0].Stats().L1Hits == 0 {
		t.Fatal("L1 was never used")
	}
}

func TestValueFromTheOwnerSaysSo(t *testing.T) {
	caches := startCluster(t, 3, 1, cache.Options{WaitForCluster: true})
	must(t, caches[0].Set(t.Context(), "k", "v"))
	fromPeer := 0
	for _, c := range caches {
		res, err := c.Lookup(t.Context(), "k")
		must(t, err)
		if res.Source == cache.FromPeer {
			fromPeer++
			equal(t, "peer hits", c.Stats().PeerHits, 1)
		}
	}
	if fromPeer == 0 {
		t.Fatal("with one replica among three nodes, nobody asked a peer")
	}
}
