package cache

import (
	"context"
	"sync/atomic"
	"time"
)

const (
	// L2 does not see L1's hits, and would evict the hottest values first. So
	// a hit reads L2 if its entry has not for touchEvery, and its processor
	// has not for touchGap. The second bound caps the cost at any hit rate.
	touchEvery = time.Second
	touchGap   = time.Millisecond

	// A cache is busy while some processor makes lapHits hits within lapTime.
	lapHits = 33 * clockEvery
	lapTime = 10 * time.Millisecond

	horizonLead = time.Second
	horizonStep = 100 * time.Millisecond
	clockEvery  = 31
)

// hit is the fast path. It returns key's value in L1, if serving that value is
// all there is to do. With timed, it also returns the time.
func (c *Cache[V]) hit(key string, opts []Option, timed bool) (*held[V], time.Duration) {
	table := c.settings.Load().l1
	if table == nil {
		return nil, 0
	}
	h := table.Get(key)
	if h == nil || !h.stamp.Current() {
		return nil, 0
	}
	quietUntil := time.Duration(h.quietUntil.Load())
	for i := range opts {
		if opts[i].malformed || checkTags(opts[i].tags) != nil {
			return nil, 0
		}
		quietUntil = min(quietUntil, h.refreshAt(opts[i].refreshAhead))
	}
	stripe := c.counts.stripe()
	hits := &stripe.hits[FromL1]
	if !timed && quietUntil > c.horizon.time() && (hits.Load()+1)%clockEvery != 0 {
		hits.Add(1)
		return h, 0
	}

	now := c.now()
	if now >= c.horizon.time() {
		c.horizon.close()
	}
	if now >= quietUntil {
		return nil, 0
	}
	lapped := hits.Add(1)%lapHits == 0
	if c.stamper == nil {
		return h, now
	}
	if lapped && int64(now)-stripe.lapStart.Swap(int64(now)) < int64(lapTime) {
		c.keepHorizon()
	}
	if int64(now-touchEvery) >= h.touched.Load() && int64(now) >= stripe.nextTouch.Load() {
		stripe.nextTouch.Store(int64(now + touchGap))
		h.touched.Store(int64(now))
		buf := c.borrowBuffer()
		// Only its effect on L2's order is wanted, and never a wait for a peer.
		entry, _ := c.storage.Lookup(c.ended, c.name, h.stored, *buf)
		c.returnBuffer(buf, entry.Value)
	}
	return h, now
}

// A horizon is a time that has not come yet, or Forever. A value that lasts
// beyond it is served without reading the clock, which takes a third of a
// hit's time, and keeps the processor from starting on the next.
//
// Only a busy cache has one, which a goroutine keeps about horizonLead ahead.
// Values nearer to their end go by the clock, so expiry stays exact unless
// that goroutine stalls for the whole lead, as when the process is stopped.
// For that, each processor reads the clock on every clockEvery-th hit anyway,
// and closes a horizon that has passed.
type horizon struct {
	at   atomic.Int64
	busy atomic.Bool // the cache was busy since the last step
	kept atomic.Bool // the goroutine is running
}

func (h *horizon) time() time.Duration { return time.Duration(h.at.Load()) }
func (h *horizon) close()              { h.at.Store(int64(Forever)) }

// keepHorizon keeps a horizon until the cache has not been busy for a step.
func (c *Cache[V]) keepHorizon() {
	h := &c.horizon
	if h.busy.Load() {
		return
	}
	h.busy.Store(true)
	if h.kept.Swap(true) {
		return
	}
	c.host.Go(func(life context.Context) {
		step := time.NewTicker(horizonStep)
		defer step.Stop()
		for life.Err() == nil && h.busy.Swap(false) {
			h.at.Store(int64(c.now() + horizonLead))
			select {
			case <-step.C:
			case <-life.Done():
			}
		}
		h.close()
		h.kept.Store(false)
		h.busy.Store(false)
	})
}
