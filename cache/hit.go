package cache

import "time"

const (
	// L2 does not see L1's hits, and would evict the hottest values first. So
	// a hit reads L2 if its entry has not for touchEvery, and its processor
	// has not for touchGap. The second bound caps the cost at any hit rate.
	touchEvery = time.Second
	touchGap   = time.Millisecond
)

// hit is the fast path. It returns key's value in L1 and the time, if serving
// that value is all there is to do.
func (c *Cache[V]) hit(key string, opts []Option) (*held[V], time.Duration) {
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
	now := c.now()
	if now >= quietUntil {
		return nil, 0
	}
	stripe := c.counts.stripe()
	stripe.hits[FromL1].Add(1)
	if c.stamper == nil {
		return h, now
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
