package cache

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/hearsay-cache/hearsay/cache/internal/l1"
	"github.com/hearsay-cache/hearsay/node"
)

const maxPooledBuffer = 1 << 20

// held is a value in L1. Only its atomics change once it is there. The fields
// that a hit reads come first.
type held[V any] struct {
	quietUntil atomic.Int64 // until then, a hit has nothing else to do
	touched    atomic.Int64 // when L2 last saw a read of it
	stamp      node.Stamp
	value      V

	trustedUntil time.Duration // until then, a current stamp means that it is fresh
	expires      time.Duration
	ttl          time.Duration
	version      uint64
	stored       string
}

// refreshAt returns when a read is to start a refresh, or else when the value expires.
func (h *held[V]) refreshAt(ahead float64) time.Duration {
	return h.expires - max(refreshWindow(h.ttl, ahead), 0)
}

func (h *held[V]) result(now time.Duration) Result[V] {
	res := Result[V]{Value: h.value, Source: FromL1, Remaining: Forever}
	if h.expires != Forever {
		res.Remaining = h.expires - now
	}
	return res
}

func (c *Cache[V]) borrowBuffer() *[]byte {
	buf, _ := c.buffers.Get().(*[]byte)
	return buf
}

func (c *Cache[V]) returnBuffer(buf *[]byte, grown []byte) {
	if cap(grown) > cap(*buf) && cap(grown) <= maxPooledBuffer {
		*buf = grown
	}
	c.buffers.Put(buf)
}

// A permit allows one read of L2 to enter L1. It must be taken before the
// read, so that any change that the read missed shows in the stamp or the fence.
type permit[V any] struct {
	settings *settings[V]
	now      time.Duration
	stamp    node.Stamp
	fence    l1.Fence
}

func (c *Cache[V]) newPermit(r *request[V]) permit[V] {
	p := permit[V]{settings: c.settings.Load(), now: c.now()}
	switch {
	case p.settings.l1 == nil:
	case c.stamper != nil:
		p.stamp = c.stamper.Stamp(c.name, r.stored)
	default:
		p.fence = p.settings.l1.Fence(r.key)
	}
	return p
}

// hold puts the decoded value of entry in L1. A stale one is never served from
// there without asking L2, but need not be decoded again.
func (c *Cache[V]) hold(r *request[V], p *permit[V], entry *node.Entry, value V) {
	s := p.settings
	if s.l1 == nil {
		return
	}
	e := l1.NewEntry[held[V]](r.key)
	h := &e.Value
	h.stamp, h.value, h.ttl, h.version, h.stored = p.stamp, value, entry.TTL, entry.Version, r.stored
	h.touched.Store(int64(p.now))
	if entry.State == node.Fresh {
		h.expires = after(p.now, entry.Remaining)
		h.trustedUntil = h.expires
		if c.stamper == nil {
			h.trustedUntil = min(h.expires, after(p.now, cmp.Or(s.L1TTL, defaultL1TTL)))
		}
		quietUntil := min(h.trustedUntil, h.refreshAt(s.RefreshAhead))
		if registered := c.refreshers.Get(r.key); registered != nil {
			quietUntil = min(quietUntil, h.refreshAt(registered.policy.RefreshAhead))
		}
		h.quietUntil.Store(int64(quietUntil))
	}
	s.l1.Put(e, p.fence)
}

// look reads L1 and then L2, and brings L1 up to date.
func (c *Cache[V]) look(ctx context.Context, r *request[V]) (view[V], error) {
	p := c.newPermit(r)
	var old *held[V]
	if p.settings.l1 != nil {
		old = p.settings.l1.Get(r.key)
	}
	var scratch []byte
	var entry node.Entry
	if old != nil {
		if p.now < old.trustedUntil && old.stamp.Current() {
			return view[V]{Result: old.result(p.now), found: true, ttl: old.ttl, version: old.version, held: old}, nil
		}
		// Most likely only the version is needed.
		buf := c.borrowBuffer()
		defer func() { c.returnBuffer(buf, entry.Value) }()
		scratch = *buf
	}

	entry, err := c.storage.Lookup(ctx, c.name, r.stored, scratch)
	if err != nil && !errors.Is(err, ErrMiss) {
		if err := fatal(ctx, err); err != nil {
			return view[V]{}, err
		}
		c.counts.storageErrors.Add(1)
		return view[V]{outage: err}, nil
	}
	v := newView[V](&entry)
	switch {
	case entry.State == node.Missing:
	case old != nil && old.version == entry.Version:
		v.Value, v.Source, v.found = old.value, FromL1, true
	case old != nil:
		v.Value, v.found = c.decodeStored(ctx, bytes.Clone(entry.Value))
	default:
		v.Value, v.found = c.decodeStored(ctx, entry.Value)
	}
	switch {
	case !v.found && old != nil:
		p.settings.l1.Remove(r.key)
	case v.found && (!v.Stale || v.Source != FromL1):
		c.hold(r, &p, &entry, v.Value)
	}
	return v, nil
}

// decodeStored decodes what L2 held. What no longer decodes is a miss.
func (c *Cache[V]) decodeStored(ctx context.Context, data []byte) (V, bool) {
	value, err := c.decode(data)
	if err != nil {
		c.counts.decodeErrors.Add(1)
		c.host.Logger().DebugContext(ctx, "a stored value counts as a miss", "cache", c.name, "error", err)
	}
	return value, err == nil
}

// holdLoaded puts a value that was just stored as data in L1, if L2 still has
// it. Peek does not count as a use, which would make every key look popular.
func (c *Cache[V]) holdLoaded(ctx context.Context, r *request[V], data []byte, value V) {
	p := c.newPermit(r)
	if p.settings.l1 == nil {
		return
	}
	entry, err := c.storage.Peek(ctx, c.name, r.stored)
	if err == nil && entry.State == node.Fresh && bytes.Equal(entry.Value, data) {
		c.hold(r, &p, &entry, value)
	}
}
