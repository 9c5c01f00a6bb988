package cluster

import (
	"log/slog"
	"slices"
	"time"

	"github.com/hearsay-cache/hearsay/cluster/internal/wire"
)

const (
	handoverTimeout = 3 * time.Second
	// drainTimeout bounds the wait for the new owners to fetch this node's objects.
	drainTimeout   = 10 * time.Second
	goodbyeTimeout = 250 * time.Millisecond
)

// Close hands over what the peers lack, leaves, and stops every goroutine.
// Call it once.
func (c *Cluster) Close() {
	c.within(c.ctx, handoverTimeout, func() bool { return c.warmup.met || c.journal.Applied(c.self.ID) == 0 })
	c.stopServing()
	c.mu.Lock()
	c.setState(wire.Leaving)
	c.mu.Unlock()

	if !c.within(c.ctx, handoverTimeout, c.handedOver) {
		c.log(slog.LevelWarn, "leaving before every member has confirmed this node's records; they will get them from any that has")
	}
	if c.self.Replicas > 0 {
		c.within(c.ctx, min(drainTimeout, c.opts.Settings.Get().WarmupTimeout), func() bool {
			return !slices.ContainsFunc(c.links, func(l *link) bool { return !l.drained && l.staying() })
		})
	}

	c.mu.Lock()
	c.parted = true
	for _, l := range c.links {
		l.post(&wire.Frame{Goodbye: true})
	}
	c.mu.Unlock()
	c.within(c.ctx, goodbyeTimeout, func() bool { return len(c.links) == 0 })
	// The linked peers know already. Any other learns from them, or by failure detection.
	_ = c.gossip.Leave(goodbyeTimeout)

	// Under mu, so that nobody starts a goroutine afterwards.
	c.mu.Lock()
	c.cancel()
	for len(c.links) > 0 {
		c.unlink(c.links[0], nil)
	}
	c.mu.Unlock()
	_ = c.gossip.Shutdown() // It returns no error.
	c.wg.Wait()
}

func (c *Cluster) setState(state wire.State) {
	c.state = state
	c.sendStatus()
	c.progress()
}

// handedOver reports whether every member has this node's records and values,
// and some member has the records that this node holds of origins that are gone.
func (c *Cluster) handedOver() bool {
	end := c.position(true)
	for _, p := range c.peers {
		if p.live() && p.status.State != wire.Leaving && !p.reached(end) {
			return false
		}
	}
	if !slices.ContainsFunc(c.links, (*link).staying) {
		return true
	}
	for _, last := range c.journal.Dead(c.linked) {
		if !slices.ContainsFunc(c.links, func(l *link) bool { return l.staying() && l.view[last.Origin].Seq >= last.Seq }) {
			return false
		}
	}
	return true
}
