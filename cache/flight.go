package cache

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/hearsay-cache/hearsay/node"
)

// maxRounds is how many flights a caller shares in vain before it loads alone.
const maxRounds = 8

// A flight is one attempt to get a key's value, shared by all who wait for it.
//
// Sharing must not hand a caller a value from before an invalidation that had
// returned when the caller arrived:
//
//  1. A's loader reads the source.
//  2. A writer changes the source, and invalidates a tag.
//  3. B arrives. Nobody knows yet that A's result has that tag.
//  4. A's loader returns the old value. A may have it, and B may not.
//
// So arrivals and flights draw ticks from one counter, and an outcome carries
// the last tick at which it is known to have been current: the one before its
// loader started or, if the lease still vouched for it afterwards, the one
// before that check. B takes the outcome only if it arrived earlier, and else
// goes round again. Its next flight starts after it arrived, so however often
// the key is invalidated, two rounds are enough.
type flight[V any] struct {
	request    *request[V]
	directives directives
	cancel     context.CancelCauseFunc
	done       chan struct{}
	outcome    outcome[V] // set before done is closed

	// Guarded by Cache.mu.
	waiters      int
	detached     bool       // it goes on without waiters
	lease        node.Lease // nil until the loader starts
	started      uint64     // the tick before the loader started
	overdueUntil time.Duration
}

// outcome is how a flight ended. Nobody can use the zero outcome.
type outcome[V any] struct {
	Result[V]
	err    error
	asOf   uint64
	failed bool // a stale value may stand in for err
	futile bool // it left the cache as it was, and so would another try right now
}

// await gets r's value from a flight. v is what the caller found wanting.
func (c *Cache[V]) await(ctx context.Context, r *request[V], v view[V]) (Result[V], error) {
	arrived := c.ticks.Add(1)
	var timeout <-chan time.Time
	if r.WaitTimeout > 0 {
		timer := time.NewTimer(r.WaitTimeout)
		defer timer.Stop()
		timeout = timer.C
	}
	for round := 0; ; round++ {
		f, err := c.board(ctx, r, v, arrived, r.LoadAlone || round >= maxRounds)
		if err != nil {
			r.seat.giveUp()
			return Result[V]{}, err
		}
		select {
		case <-f.done:
		case <-ctx.Done():
			c.leave(f, nil)
			return Result[V]{}, ctx.Err()
		case <-timeout:
			c.leave(f, r.policy)
			c.counts.timeouts.Add(1)
			return c.fallBack(ctx, r, Result[V]{}, fmt.Errorf("%w after waiting %v for a load", ErrTimeout, r.WaitTimeout))
		}
		if out := &f.outcome; arrived < out.asOf {
			if f.request != r {
				c.counts.sharedLoads.Add(1)
			}
			if out.failed {
				return c.fallBack(ctx, r, out.Result, out.err)
			}
			return out.Result, out.err
		}
		if v, err = c.look(ctx, r); err != nil {
			return Result[V]{}, err
		}
		if res, answered, err := c.serve(ctx, r, v); answered {
			return res, err
		}
	}
}

// fallBack serves the old value in place of a failure, if r allows that. It
// looks again, because a hard invalidation may have come during the wait.
func (c *Cache[V]) fallBack(ctx context.Context, r *request[V], res Result[V], failure error) (Result[V], error) {
	if r.Resurrect == 0 {
		return res, failure
	}
	v, err := c.look(ctx, r)
	if err != nil || !v.found {
		return res, failure
	}
	if v.Stale {
		c.counts.stale.Add(1)
	}
	return v.answer()
}

// board joins the key's flight if that can still yield something for the
// caller, and otherwise starts one.
func (c *Cache[V]) board(ctx context.Context, r *request[V], v view[V], arrived uint64, alone bool) (*flight[V], error) {
	var overtaken *flight[V]
	for {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		c.mu.Lock()
		f := c.flights[r.key]
		if alone || f == nil || f == overtaken {
			f = &flight[V]{request: r, waiters: 1}
			f.directives.outer = directivesOf(ctx)
			run := c.prepare(ctx, f, v, alone)
			c.mu.Unlock()
			c.launch(f, run)
			return f, nil
		}
		if f.directives.encloses(ctx, r.key) {
			c.mu.Unlock()
			return nil, invalid("a loader of cache %q waits for its own key", c.name)
		}
		f.waiters++
		lease, early := f.lease, f.lease == nil || arrived < f.started
		c.mu.Unlock()

		// The caller's context has no say here: it would spoil the others' lease.
		if early || lease.Valid(context.WithoutCancel(ctx), f.knownTags(), "") {
			r.seat.giveUp()
			return f, nil
		}
		// The result can no longer be stored, so nobody should wait for the lease.
		lease.Release()
		c.leave(f, nil)
		overtaken = f
	}
}

func (f *flight[V]) knownTags() []string {
	return slices.Concat(f.request.Tags, f.directives.collect().tags)
}

// prepare makes f the key's flight unless it is alone, and returns its work.
// The caller holds c.mu, and must launch f after unlocking.
func (c *Cache[V]) prepare(caller context.Context, f *flight[V], v view[V], alone bool) func() outcome[V] {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(caller))
	f.cancel, f.done = cancel, make(chan struct{})
	if !alone {
		c.flights[f.request.key] = f
	}
	background := f.detached
	return func() (out outcome[V]) {
		out = c.fly(ctx, trip[V]{flight: f, caller: caller, seen: v, alone: alone, background: background})
		if background && out.futile {
			c.pauseRefresh(f.request, v)
		}
		return out
	}
}

func (c *Cache[V]) launch(f *flight[V], run func() outcome[V]) {
	launched := c.host.Go(func(life context.Context) {
		stop := context.AfterFunc(life, func() { f.cancel(node.ErrClosed) })
		defer stop()
		// Loaders are guarded on their own. This is for RememberError and the like.
		out := outcome[V]{err: &PanicError{}, asOf: c.ticks.Add(1)}
		defer func() { c.land(f, out) }()
		defer catch(&out.err)
		out = run()
	})
	if !launched {
		c.land(f, outcome[V]{err: node.ErrClosed, asOf: c.ticks.Add(1)})
	}
}

// land frees the key and wakes the waiters.
func (c *Cache[V]) land(f *flight[V], out outcome[V]) {
	c.mu.Lock()
	c.unlist(f)
	if f.detached {
		c.detached--
	}
	f.outcome = out
	close(f.done)
	c.mu.Unlock()
	f.cancel(nil)
	f.request.seat.giveUp()
}

func (c *Cache[V]) unlist(f *flight[V]) {
	if c.flights[f.request.key] == f {
		delete(c.flights, f.request.key)
	}
}

// leave takes a waiter off f, and ends f if that was the last. But if the
// waiter timed out, under the policy given, the load goes on for later readers.
func (c *Cache[V]) leave(f *flight[V], timedOut *policy) {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case <-f.done:
		return
	default:
	}
	f.waiters--
	if timedOut != nil {
		f.overdueUntil = max(f.overdueUntil, after(c.now(), timedOut.Resurrect))
		c.detach(f)
	}
	if f.waiters == 0 && !f.detached {
		c.unlist(f)
		f.cancel(context.Canceled)
	}
}

// detach lets f go on without waiters, if there is room. The caller holds c.mu.
func (c *Cache[V]) detach(f *flight[V]) bool {
	if !f.detached && c.detached < cmp.Or(c.settings.Load().MaxRefreshes, defaultMaxRefreshes) {
		f.detached = true
		c.detached++
	}
	return f.detached
}

// deserted reports whether nobody waits for f.
func (c *Cache[V]) deserted(f *flight[V]) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return f.waiters == 0
}

// overdue reports whether a wait for key's flight timed out within the resurrect period.
func (c *Cache[V]) overdue(key string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.flights[key]
	return f != nil && c.now() < f.overdueUntil
}
