package sim

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/internal/testbed"
	"github.com/hearsay-cache/hearsay/internal/testhook"
	"github.com/hearsay-cache/hearsay/node"
	"github.com/hearsay-cache/hearsay/telemetry"
)

func TestAnInvalidationInANodesFirstMomentIsNotLost(t *testing.T) {
	for _, wait := range []bool{true, false} {
		inWorld(t, 1, func(w *world) {
			a, _, _ := w.trio(10, 10)
			d := w.launch("d", w.newAddress(), nil)
			got, err := d.Invalidate(w.t.Context(), node.Invalidation{Tags: []string{"even"}, Wait: wait})
			if w.must(err); wait && len(got.Confirmed) != 4 {
				t.Errorf("only %v confirmed", got.Confirmed)
			}
			if w.stop(d); !onlyOdd(a, 10)() {
				t.Errorf("with wait %v, a holds %v", wait, held(a, 10))
			}
		})
	}
}

func TestNodesMeetThroughALoadBalancer(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		const balancer = "127.9.9.9:7946"
		w.configure = func(cfg *config.Config) { cfg.Join = []string{balancer} }
		lead := func(to string) { w.network.change(func() { w.network.endpoints[balancer] = w.network.endpoints[to] }) }
		// At first it leads each node to itself.
		addresses := []string{w.newAddress(), w.newAddress()}
		for i, address := range addresses {
			p := w.launch(strconv.Itoa(i), address, func(*config.Config, *testhook.Hooks) { lead(address) })
			w.must(p.WaitReady(w.t.Context()))
		}
		w.within(10*time.Second, "the two meet", w.meshed)
	})
}

func TestNoLogEndsWithAReplacementHavingFailed(t *testing.T) {
	for seed := range uint64(10) {
		inWorld(t, seed, func(w *world) {
			var logs testbed.Log
			w.logs = &logs
			_, _, c := w.trio(1, 1)
			w.crash(c, seed%2 == 0)
			time.Sleep(100 * time.Millisecond)
			w.launch("c", c.endpoint.address.String(), nil)
			time.Sleep(time.Minute)

			for observer, want := range map[string]string{"a": "member joined", "b": "member joined", "c": ""} {
				last := ""
				for line := range strings.Lines(logs.String()) {
					for _, message := range []string{"member joined", "member failed"} {
						if strings.Contains(line, fmt.Sprintf("msg=%q node=%s member=c ", message, observer)) {
							last = message
						}
					}
				}
				if last != want {
					t.Errorf("seed %d: the last that %s says of c is %q, not %q", seed, observer, last, want)
				}
			}
		})
	}
}

func TestOnlyAMistakeInJoinIsWarnedOf(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		var logs testbed.Log
		w.logs = &logs
		// Nobody is at the one address yet, and the other takes connections while its node is stopped.
		w.configure = func(cfg *config.Config) { cfg.Join = []string{"127.1.0.2", "127.1.0.3"} }
		_, b := w.start("a"), w.start("b")
		w.within(time.Second, "the two meet", w.meshed)
		w.crash(b, true)
		w.network.listen(b.endpoint.address.String())
		time.Sleep(time.Minute)
		if text := logs.String(); !strings.Contains(text, "does not answer") || strings.Contains(text, "refused a peer") || strings.Contains(text, "starting alone") {
			t.Errorf("the logs are:\n%s", text)
		}
	})
}

func TestJoiningABusyOldClusterIsNoGap(t *testing.T) {
	for seed := range uint64(5) {
		inWorld(t, seed, func(w *world) {
			a, b, _ := w.trio(100, 10)
			for i := range 2000 { // More than the log holds.
				w.must(a.Delete(w.t.Context(), "other", fmt.Sprintf("%0500d", i)))
				time.Sleep(200 * time.Microsecond)
			}
			d := w.launch("d", w.newAddress(), nil)
			began := time.Now()
			for i := 0; !d.Ready(); i++ {
				lease, err := b.Acquire(w.t.Context(), "busy", strconv.Itoa(i), node.LeaseOptions{Alone: true})
				w.must(err)
				w.must(lease.Store(w.t.Context(), nil, node.FillOptions{}))
				lease.Release()
				time.Sleep(200 * time.Microsecond)
			}
			if took := time.Since(began); took > 100*time.Millisecond || d.Stats().LogGaps > 0 || len(held(d, 100)) != 100 {
				t.Errorf("it was ready after %v, with %d gaps and %d of 100 objects", took, d.Stats().LogGaps, len(held(d, 100)))
			}
		})
	}
}

func TestWarmupGoesOnWhenItsOnlyLinkBreaks(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		w.fill(w.start("a"), 1000, 8000)
		w.network.change(func() { w.network.maxDelay = 20 * time.Millisecond })
		b := w.launch("b", w.newAddress(), nil)
		w.within(2*time.Second, "the warm-up begins", func() bool { return b.Stats().ObjectsCount > 0 })
		w.network.change(func() {
			for c := range b.endpoint.conns {
				c.closed = true
			}
		})
		if w.must(b.WaitReady(w.t.Context())); len(held(b, 1000)) != 1000 {
			t.Errorf("it is ready with %d of 1000", len(held(b, 1000)))
		}
	})
}

func TestAFullDonorHandsOverEverythingItHolds(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		w.configure = func(cfg *config.Config) { cfg.WarmupObjects, cfg.MemoryLimit = config.All, config.Bytes(4<<20) }
		a, _ := w.start("a"), w.start("b")
		const written = 40_000
		w.fill(a, written, 20)
		time.Sleep(5 * time.Second)
		before := a.Stats()
		c := w.launch("c", w.newAddress(), func(cfg *config.Config, _ *testhook.Hooks) { cfg.MemoryLimit = config.Bytes(16 << 20) })
		// Reads move objects within the order while it is being listed.
		for i := 0; !c.Ready(); i += 100 {
			for j := range 100 {
				_, _ = a.Get(w.t.Context(), "c", strconv.Itoa((i+j)*7919%written))
			}
			time.Sleep(time.Millisecond)
		}
		for _, i := range held(a, written) {
			if !holds(c, "c", strconv.Itoa(i)) {
				t.Fatalf("%d was not handed over", i)
			}
		}
		// The new link's buffers take 3% of so small a limit.
		if after := a.Stats(); before.Deleted[telemetry.LRUNuked] == 0 || after.ObjectsCount < before.ObjectsCount*95/100 {
			t.Errorf("the donor held %d objects, and holds %d", before.ObjectsCount, after.ObjectsCount)
		}
	})
}

func TestABurstOfLargeValuesArrivesWhole(t *testing.T) {
	inWorld(t, 1, func(w *world) {
		w.configure = func(cfg *config.Config) { cfg.MemoryLimit = config.Bytes(128 << 20) }
		a, b := w.start("a"), w.start("b")
		const n = 1500
		value := make([]byte, 66_000)
		for i := range n {
			w.must(a.Set(w.t.Context(), "c", strconv.Itoa(i), value, node.SetOptions{Wait: i == n-1}))
		}
		if got := b.Stats().ObjectsCount; got != n {
			t.Errorf("%d of %d arrived", got, n)
		}
	})
}
