package cache

import (
	"cmp"
	"context"
	"time"

	"github.com/hearsay-cache/hearsay/cache/internal/l1"
)

const (
	// defaultPause is the time between background refreshes of a key that
	// store nothing, unless Options.Resurrect gives one.
	defaultPause = time.Second
	maxPauses    = 4096
	// refreshRecheck is how long hits on a value that is due stay on the fast
	// path after one of them has seen to its refresh.
	refreshRecheck = 10 * time.Millisecond
)

// pause holds back the background refreshes of one value in one state.
type pause struct {
	version uint64
	stale   bool
	until   time.Duration
}

// refresher is what SetWithRefresher left for Lookup.
type refresher[V any] struct {
	load   Loader[V]
	policy *policy
}

// refresh starts a background load of r's key, unless one is running, paused
// or past the bound. It reports whether it did.
func (c *Cache[V]) refresh(ctx context.Context, r *request[V], v view[V]) bool {
	now := c.now()
	if h := v.held; h != nil {
		h.quietUntil.Store(int64(min(h.trustedUntil, now+refreshRecheck)))
	}
	if p := c.pauses.Get(r.key); p != nil && now < p.until && p.version == v.version && p.stale == v.Stale {
		return false
	}
	f := &flight[V]{request: r}
	c.mu.Lock()
	if c.flights[r.key] != nil || !c.detach(f) {
		c.mu.Unlock()
		return false
	}
	run := c.prepare(ctx, f, v, false)
	c.mu.Unlock()
	c.counts.refreshes.Add(1)
	c.launch(f, run)
	return true
}

func (c *Cache[V]) pauseRefresh(r *request[V], v view[V]) {
	e := l1.NewEntry[pause](r.key)
	e.Value = pause{version: v.version, stale: v.Stale, until: after(c.now(), cmp.Or(r.Resurrect, defaultPause))}
	c.pauses.Put(e, l1.Fence{})
}

// adoptRefresher gives r the loader and the options that its key was set with,
// if it has any. opts are the reader's own, and come on top.
func (c *Cache[V]) adoptRefresher(r *request[V], opts []Option) bool {
	registered := c.refreshers.Get(r.key)
	if registered == nil {
		return false
	}
	p, err := registered.policy.with(opts)
	if err != nil {
		return false
	}
	r.load, r.policy = registered.load, p
	return true
}
