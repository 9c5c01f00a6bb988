package cluster

import (
	"context"
	"slices"
	"time"

	"github.com/hearsay-cache/hearsay/cluster/internal/wire"
	"github.com/hearsay-cache/hearsay/internal/object"
	"github.com/hearsay-cache/hearsay/store"
)

// Leases only save work. Whatever goes wrong with them ends in a second load,
// and the load check does not depend on them.

const (
	// resultMemory is how long an owner sends askers to the node that has just
	// loaded a key, while the result is on its way to the owner itself.
	resultMemory = time.Second
	maxAsks      = 4
	maxWaiters   = 1024
	// bytesPerLease sets how many leases an owner keeps, by its memory limit.
	bytesPerLease = 16 << 10
)

// claimant is a node that holds a lease or waits for it.
type claimant struct {
	link    *link    // nil for this node,
	local   *request // which waits on this.
	id      uint64
	timeout time.Duration
}

// lease is what a key's owner knows of its load.
type lease struct {
	holder  claimant
	until   time.Time
	ticket  *store.Ticket // Tells whether the load has been overtaken.
	waiters []claimant
	result  uint64 // The node that has stored the result. The lease is over then.
}

// Lease waits until it is this node's turn to load a key, arrived reports true,
// or the time is up. remaining is how long what this node holds is still good
// for. If it returns a function, call that when the load has ended.
func (c *Cluster) Lease(ctx context.Context, cache, key string, remaining, timeout time.Duration, arrived func() bool) (release func(stored bool)) {
	timeout = min(timeout, object.MaxLifetime)
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	ask := wire.Ask{Key: wire.Key{Cache: cache, Key: key}, Timeout: timeout, Beyond: beyond(remaining)}
	if remaining == object.Forever {
		ask.Beyond = 0
	}
	for range maxAsks {
		owner, req := c.sendAsk(&ask)
		if req == nil {
			return nil
		}
		done := wire.Release{ID: ask.ID, Key: ask.Key}
		release = func(stored bool) {
			done.Stored = stored
			c.sendRelease(owner, done)
		}
		var closed chan struct{}
		if owner != nil {
			closed = owner.closed
		}
		select {
		case <-req.done:
		case <-closed:
			continue // The key has another owner now.
		case <-ctx.Done():
			release(false)
			return nil
		case <-c.serving.Done():
			release(false)
			return nil
		}
		if req.copy == 0 {
			return release
		}
		if arrived() || remaining != object.Forever && c.fetchFrom(ctx, req.copy, ask.Key, ask.Beyond, timeout) && arrived() {
			return nil
		}
		ask.Tried = req.copy
	}
	return nil
}

// sendAsk asks the key's owner, whose link is nil if it is this node.
func (c *Cluster) sendAsk(ask *wire.Ask) (owner *link, req *request) {
	id := owners(*c.ring.Load(), 1, ask.Key)[0]
	c.mu.Lock()
	defer c.mu.Unlock()
	if id == c.self.ID {
		req = &request{id: c.nextRequest(), done: make(chan struct{})}
		ask.ID = req.id
		c.ask(*ask, claimant{local: req})
		return nil, req
	}
	if owner = c.responsive(id); owner == nil {
		return nil, nil
	}
	if req = owner.request(request{}); req != nil {
		ask.ID = req.id
		owner.post(&wire.Frame{Asks: []wire.Ask{*ask}})
	}
	return owner, req
}

func (c *Cluster) sendRelease(owner *link, m wire.Release) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if owner == nil {
		c.release(m, nil)
	} else if owner.open() {
		delete(owner.requests, m.ID)
		owner.post(&wire.Frame{Releases: []wire.Release{m}})
	}
}

// answer grants the lease, or names the node that has a copy.
func (w claimant) answer(copy uint64) {
	if w.link != nil {
		w.link.post(&wire.Frame{Answers: []wire.Answer{{ID: w.id, Copy: copy}}})
		return
	}
	w.local.copy = copy
	close(w.local.done)
}

// holds reports whether this node has an object or mark that lasts beyond a time.
func (c *Cluster) holds(key wire.Key, beyond time.Duration) bool {
	if found, ok := c.store.Read(nil, key.Cache, key.Key, store.Want{}); ok && found.Remaining >= beyond {
		return true
	}
	mark, _, ok := c.store.ReadMark(key.Cache, key.Key)
	return ok && mark.Remaining >= beyond
}

// ask is the owner's side of an Ask.
func (c *Cluster) ask(m wire.Ask, from claimant) {
	from.id, from.timeout = m.ID, m.Timeout
	l := c.leases[m.Key]
	switch current := l != nil && l.ticket.Valid(nil, ""); {
	case m.Beyond > 0 && m.Tried != c.self.ID && c.holds(m.Key, m.Beyond):
		from.answer(c.self.ID)
	case m.Beyond > 0 && current && l.result != 0 && l.result != m.Tried:
		from.answer(l.result)
	case current && l.result == 0 && len(l.waiters) < maxWaiters:
		l.waiters = append(l.waiters, from)
	case l != nil:
		c.grant(m.Key, l, from) // Nobody waits for a load that has been overtaken.
	case int64(len(c.leases)) < min(max(c.store.Limit()/bytesPerLease, 256), 1<<16):
		c.leases[m.Key] = new(lease)
		c.grant(m.Key, c.leases[m.Key], from)
	default:
		from.answer(0)
	}
}

func (c *Cluster) grant(key wire.Key, l *lease, to claimant) {
	if l.ticket != nil {
		l.ticket.Close()
	}
	l.holder, l.result, l.until, l.ticket = to, 0, time.Now().Add(to.timeout), c.store.Watch(key.Cache, key.Key)
	to.answer(0)
}

// release is the owner's side of a Release. from is nil for this node.
func (c *Cluster) release(m wire.Release, from *link) {
	l := c.leases[m.Key]
	if l == nil || l.result != 0 {
		return
	}
	sender := func(w claimant) bool { return w.link == from && w.id == m.ID }
	switch {
	case !sender(l.holder):
		l.waiters = slices.DeleteFunc(l.waiters, sender)
	case !m.Stored:
		c.passOn(m.Key, l)
	default:
		if l.result = c.self.ID; from != nil {
			l.result = from.peer.id
		}
		for _, w := range l.waiters {
			w.answer(l.result)
		}
		if l.waiters, l.until = nil, time.Now().Add(resultMemory); from == nil || c.holds(m.Key, 1) {
			c.passOn(m.Key, l)
		}
	}
}

// passOn gives the lease to the next waiter, or ends it.
func (c *Cluster) passOn(key wire.Key, l *lease) {
	if len(l.waiters) == 0 {
		l.ticket.Close()
		delete(c.leases, key)
		return
	}
	next := l.waiters[0]
	l.waiters = l.waiters[1:]
	c.grant(key, l, next)
}

func (c *Cluster) expireLeases(now time.Time) {
	for key, l := range c.leases {
		if now.After(l.until) {
			c.passOn(key, l)
		}
	}
}

// abandonLeases takes a link's node out of every lease.
func (c *Cluster) abandonLeases(gone *link) {
	for key, l := range c.leases {
		l.waiters = slices.DeleteFunc(l.waiters, func(w claimant) bool { return w.link == gone })
		if l.holder.link == gone {
			c.passOn(key, l)
		}
	}
}
