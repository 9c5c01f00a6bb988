package sim

import (
	"flag"
	"strconv"
	"testing"
	"time"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/node"
)

var restarts = flag.Int("restarts", 1000, "how many restarts, of a thousand writes each, the bounds are tested through")

func TestAHundredNodesConverge(t *testing.T) {
	size := 100
	if testing.Short() {
		size = 15
	}
	inWorld(t, 1, func(w *world) {
		for i := range size {
			w.launch(strconv.Itoa(i), w.newAddress(), nil)
			time.Sleep(10 * time.Millisecond)
		}
		w.within(30*time.Second, "every node has a link to every other", w.meshed)
		all := w.processes()
		for i, p := range all {
			w.must(p.Set(w.t.Context(), "c", strconv.Itoa(i), nil, node.SetOptions{Tags: []string{[]string{"even", "odd"}[i%2]}, Wait: i == size-1}))
		}
		time.Sleep(100 * time.Millisecond)
		for _, p := range all[:size/10] {
			w.sever(p, all[size/10:]...)
		}
		if got := w.dropEven(all[size-1]); len(got.Pending) != size/10 {
			t.Errorf("%v are pending", got.Pending)
		}
		w.crash(all[size-1], true)
		time.Sleep(time.Second)
		w.network.heal()
		for _, p := range w.processes() {
			w.within(5*time.Second, p.Name()+" drops exactly the even", onlyOdd(p, size))
		}
	})
}

func TestTheLogStaysBoundedThroughWritesAndRestarts(t *testing.T) {
	runs := *restarts
	if testing.Short() {
		runs = 20
	}
	inWorld(t, 1, func(w *world) {
		w.configure = func(cfg *config.Config) { cfg.MemoryLimit, cfg.WarmupObjects = config.Bytes(4<<20), 0 }
		a := w.start("a")
		w.fill(a, 100, 10)
		inv := node.Invalidation{Cache: "other", Keys: make([]string, 1000), Wait: true}
		var early, late int64
		for run := range runs {
			p := w.start("b")
			for i := range inv.Keys {
				inv.Keys[i] = strconv.Itoa(run*1000 + i)
			}
			_, err := p.Invalidate(w.t.Context(), inv)
			w.must(err)
			w.stop(p)
			// Stopped nodes are forgotten from about the 650th on.
			if memory := a.Stats().ClusterMem; run < 750 {
				early = max(early, memory)
			} else {
				late = max(late, memory)
			}
		}
		stats := a.Stats()
		t.Logf("the cluster took at most %d bytes in the first 750 of %d restarts, and %d later", early, runs, late)
		if late > early+5<<10 || early > 300<<10 {
			t.Error("the log or the vector keeps growing")
		}
		if len(held(a, 100)) != 100 || stats.LogGaps != 0 {
			t.Errorf("the node that stayed holds %d of its 100 objects", len(held(a, 100)))
		}
	})
}
