package cluster

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/hearsay-cache/hearsay/cluster/internal/wire"
	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/telemetry"
)

const (
	// meshTimeout is how long a joining node waits for links to all members,
	// and again to catch up with their logs, before it warms up from those that it has.
	meshTimeout = 2 * time.Second
	// settling is how long owners may keep changing before objects are moved.
	settling = time.Second
)

// warmupState is guarded by Cluster.mu.
type warmupState struct {
	// met means that the node has looked for its peers, and knows those that it
	// could find. caughtUp means that it has their records from before that too.
	met, caughtUp bool

	alone   bool // There was nobody to warm up from yet.
	cold    bool // The node has dropped everything.
	moved   bool // The owners have changed,
	urgent  bool // because a node is waiting to leave.
	running bool

	loaded, total int64
}

// ownersChanged has the hottest objects that are now this node's moved here.
func (c *Cluster) ownersChanged(urgent bool) {
	if c.self.Replicas > 0 || urgent {
		c.warmup.moved, c.warmup.urgent = true, c.warmup.urgent || urgent
		c.rewarm.send()
		c.progress()
	}
}

// warmLoop makes the node ready, and warms it up again whenever there is cause.
func (c *Cluster) warmLoop() {
	ctx, cancel := context.WithTimeout(c.serving, c.opts.Settings.Get().WarmupTimeout)
	c.until(ctx, func() bool { return c.dialer.seedsTried() || slices.ContainsFunc(c.links, (*link).warm) })
	c.mu.Lock()
	alone := len(c.links) == 0
	c.warmup.alone, c.warmup.met, c.warmup.caughtUp = alone, alone, alone
	if alone {
		c.explainSolitude()
	}
	c.progress()
	c.mu.Unlock()
	if !alone {
		c.warm(ctx, warming)
	}
	cancel()
	c.mu.Lock()
	if c.state == wire.Warming {
		c.setState(wire.Ready)
	}
	c.mu.Unlock()
	close(c.ready)

	for {
		select {
		case <-c.rewarm:
			c.warmAgain()
		case <-c.serving.Done():
			return
		}
	}
}

func (l *link) warm() bool { return l.greeted && l.peer.status.State == wire.Ready }

func (c *Cluster) warmAgain() {
	w := &c.warmup
	c.within(c.serving, settling, func() bool { return w.urgent || w.cold || !w.moved })
	c.mu.Lock()
	cold, moved := w.cold || w.alone && len(c.links) > 0, w.moved && c.self.Replicas > 0
	w.alone = w.alone && !cold
	w.cold, w.moved, w.urgent = false, false, false
	leavers := slices.DeleteFunc(slices.Clone(c.links), (*link).staying)
	c.mu.Unlock()

	ctx, cancel := context.WithTimeout(c.serving, c.opts.Settings.Get().WarmupTimeout)
	defer cancel()
	if cold {
		c.warm(ctx, warming)
	} else if moved {
		c.warm(ctx, rebalanced)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, l := range leavers {
		l.post(&wire.Frame{Drained: true})
	}
}

// warm fetches the hottest objects that this node lacks.
func (c *Cluster) warm(ctx context.Context, why purpose) {
	began := time.Now()
	most := int64(c.opts.Settings.Get().WarmupObjects)
	if most == config.All {
		most = math.MaxInt32
	}
	c.setWarming(true)
	defer c.setWarming(false)
	if why == warming {
		c.catchUp(ctx)
	}
	run := warmRun{cluster: c, purpose: why, left: most}
	run.run(ctx)
	if why == rebalanced {
		run.rescue(ctx, most)
	}
	if run.loaded == 0 && why == rebalanced || c.serving.Err() != nil {
		return
	}
	end := "complete"
	if run.full {
		end = "memory is full"
	} else if ctx.Err() != nil {
		end = "warmup_timeout passed"
	} else if run.stranded {
		end = "its donors were lost"
	}
	c.opts.Recorder.Pass("warmup", began, attribute.Int64("objects", run.loaded), attribute.String("end", end))
	c.opts.Recorder.Emit(telemetry.Event{Kind: telemetry.WarmupDone, Detail: fmt.Sprintf("%d objects; %s", run.loaded, end)})
	c.log(slog.LevelInfo, "warmed up", "objects", run.loaded, "end", end, "took", time.Since(began).Round(time.Millisecond))
}

func (c *Cluster) setWarming(running bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.warmup.running = running; running {
		c.warmup.loaded = 0
	}
	c.warmup.total = c.warmup.loaded
}

// catchUp waits until every member knows this node, so that their waits include
// it, and until it has their records, which would drop objects that came earlier.
func (c *Cluster) catchUp(ctx context.Context) {
	c.within(ctx, meshTimeout, func() bool {
		gossiped := len(c.links) == 0
		for _, p := range c.peers {
			if p.live() && (p.link == nil && !c.dialer.failed(p.address) || p.link != nil && !p.link.greeted) {
				return false
			}
			gossiped = gossiped || p.member
		}
		return gossiped && !c.dialer.introducing
	})
	var goal []wire.Progress
	c.mu.Lock()
	c.warmup.met = true
	c.progress()
	for _, l := range c.links {
		for _, progress := range l.view {
			if c.journal.Lacks(progress) {
				goal = append(goal, progress)
			}
		}
	}
	c.mu.Unlock()
	c.within(ctx, meshTimeout+despairUnlinked, func() bool {
		goal = slices.DeleteFunc(goal, func(p wire.Progress) bool { return !c.journal.Lacks(p) || c.missing[p.Origin] == nil })
		return len(goal) == 0
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	c.warmup.caughtUp = true
}
