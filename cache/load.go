package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/hearsay-cache/hearsay/node"
)

// maxTurns is how many loads of other instances a flight waits for before it
// loads alone. Loads that store nothing would otherwise queue without end.
const maxTurns = 4

// trip is a flight as its own goroutine sees it.
type trip[V any] struct {
	*flight[V]
	caller     context.Context // of the call that started it
	seen       view[V]         // the latest look at the key
	alone      bool
	background bool
}

// fly gets the turn to load the key and loads it, unless another's load
// settles the matter first.
func (c *Cache[V]) fly(ctx context.Context, t trip[V]) outcome[V] {
	r := t.request
	patience := cmp.Or(r.LeaseTimeout, node.DefaultLeaseTimeout)
	deadline := after(c.now(), patience)
	for turn := 0; ; turn++ {
		opts := node.LeaseOptions{Seen: t.seen.version, Timeout: patience}
		if turn > 0 {
			opts.Timeout = max(deadline-c.now(), 0)
		}
		opts.Alone = t.alone || turn >= maxTurns || opts.Timeout == 0
		lease, err := c.acquire(ctx, r.stored, opts)
		if lease != nil {
			return c.load(ctx, t, lease)
		}
		asOf, before := c.ticks.Add(1), t.seen.version
		if err == nil {
			if c.stamper == nil {
				c.forget(r.key) // L1 would hide what has just changed.
			}
			t.seen, err = c.look(ctx, r)
		}
		switch v := &t.seen; {
		case ctx.Err() != nil:
			return outcome[V]{}
		case err != nil:
			return outcome[V]{err: err, asOf: asOf}
		case v.found && !v.Stale && v.version != before, !v.found && v.mark.err != nil:
			res, err := v.answer()
			return outcome[V]{Result: res, err: err, asOf: asOf}
		case v.found && v.mark.kind != 0 && v.version != before:
			// Another's refresh failed. What follows depends on each waiter's options.
			return outcome[V]{}
		}
	}
}

// acquire is Storage.Acquire, with a stand-in while the storage is unavailable.
func (c *Cache[V]) acquire(ctx context.Context, stored string, opts node.LeaseOptions) (node.Lease, error) {
	lease, err := c.storage.Acquire(ctx, c.name, stored, opts)
	if err == nil {
		return lease, nil
	}
	if err := fatal(ctx, err); err != nil {
		return nil, err
	}
	c.counts.storageErrors.Add(1)
	return outageLease{writes: &c.writes, granted: c.writes.Load()}, nil
}

// load runs the loader under lease, and stores what came of it.
func (c *Cache[V]) load(ctx context.Context, t trip[V], lease node.Lease) outcome[V] {
	defer lease.Release()
	r := t.request
	c.mu.Lock()
	started := c.ticks.Add(1)
	t.lease, t.started = lease, started
	c.mu.Unlock()

	var value V
	var err error
	if loadCtx := t.directives.attach(ctx); r.seat != nil {
		value, err = r.seat.load(loadCtx)
	} else {
		value, err = runLoader(loadCtx, c, r.loadTimeout(), r.load, attribute.Bool("hearsay.background", t.background))
	}
	if err != nil && ctx.Err() != nil {
		return outcome[V]{} // Everyone left, or the storage closed.
	}
	if gone := t.caller.Err(); gone != nil && errors.Is(err, gone) && !errors.Is(err, ErrTimeout) {
		// The loader used its caller's context. The other waiters have loaders of their own.
		c.warn(ctx, t.background, "a refresh ended with its request: the loader must use the context that it is given", err)
		return outcome[V]{futile: true}
	}

	ctx = context.WithoutCancel(ctx)
	k := keeper[V]{Cache: c, trip: t, grant: lease, wishes: t.directives.collect()}
	k.tags = slices.Compact(slices.Sorted(slices.Values(t.knownTags())))
	checked := c.ticks.Add(1)
	out := k.keep(ctx, value, err)
	out.Source, out.asOf = FromLoader, started
	if k.stored || !k.overtaken && lease.Valid(ctx, k.tags, "") {
		out.asOf = checked
	}
	out.futile = !k.stored && !k.overtaken
	if out.err != nil && !errors.Is(out.err, ErrNotFound) {
		hidden := t.background || out.failed && t.seen.found && r.Resurrect > 0 || c.deserted(t.flight)
		c.warn(ctx, hidden, "a load failed, and its caller was not told", out.err)
	}
	return out
}

// warn logs an error if it is hidden from callers.
func (c *Cache[V]) warn(ctx context.Context, hidden bool, message string, err error) {
	if hidden {
		c.host.Logger().WarnContext(ctx, message, "cache", c.name, "error", err)
	}
}

// runLoader runs a user's loader in its span, and in a goroutine of its own, so
// that one that ignores its context holds up nobody.
func runLoader[T, V any](ctx context.Context, c *Cache[V], timeout time.Duration,
	load func(context.Context) (T, error), attr attribute.KeyValue,
) (T, error) {
	ctx, span := c.host.Tracer().Start(ctx, "hearsay.load", trace.WithAttributes(attribute.String("hearsay.cache", c.name), attr))
	defer span.End()
	timed, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()

	type reply struct {
		value T
		err   error
	}
	replies := make(chan reply, 1)
	c.counts.loads.Add(1)
	if !c.host.Go(func(context.Context) {
		var rep reply
		returned := false
		defer func() {
			if !returned {
				crash := newPanicError(recover())
				// Nobody may be waiting any more, and a caller seldom keeps the stack.
				c.host.Logger().ErrorContext(ctx, "a loader panicked", "cache", c.name, "error", crash, "stack", string(crash.Stack))
				rep.err = crash
			}
			replies <- rep
		}()
		rep.value, rep.err = load(timed)
		returned = true
	}) {
		replies <- reply{err: node.ErrClosed}
	}

	var rep reply
	select {
	case rep = <-replies:
	case <-timed.Done():
		rep.err = timed.Err()
	}
	if rep.err == nil || errors.Is(rep.err, ErrNotFound) {
		return rep.value, rep.err
	}
	if ctx.Err() == nil {
		c.counts.loadErrors.Add(1)
		if timed.Err() != nil {
			rep.err = fmt.Errorf("%w after loading for %v: %w", ErrTimeout, timeout, timed.Err())
		}
	}
	span.RecordError(rep.err)
	span.SetStatus(codes.Error, rep.err.Error())
	return rep.value, rep.err
}
