package cache

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hearsay-cache/hearsay/node"
)

// A keeper stores the result of one load.
type keeper[V any] struct {
	*Cache[V]
	trip   trip[V]
	grant  node.Lease
	wishes wishes
	tags   []string

	stored    bool // the lease took something
	overtaken bool // the lease refused it
}

func (k *keeper[V]) keep(ctx context.Context, value V, err error) outcome[V] {
	if badTags := checkTags(k.tags); badTags != nil {
		return outcome[V]{err: fmt.Errorf("the loader's tags: %w", badTags)}
	}
	switch {
	case err == nil:
		return k.keepValue(ctx, value)
	case errors.Is(err, ErrNotFound):
		return k.keepAbsence(ctx, err)
	default:
		return k.keepFailure(ctx, err)
	}
}

// keepValue stores value. Callers get it back from the codec, so that the one
// who loaded it sees the same as later readers and other instances.
func (k *keeper[V]) keepValue(ctx context.Context, value V) (out outcome[V]) {
	r := k.trip.request
	if !k.wishes.cacheable() {
		out.Value, out.err = k.transformed(value)
		return out
	}
	data, err := k.encode(value)
	if err == nil {
		value, err = k.decode(bytes.Clone(data))
	}
	if err != nil {
		return outcome[V]{err: err}
	}
	out.Value = value
	ttl := r.storedTTL(cmp.Or(k.wishes.ttl, r.TTL))
	err = k.grant.Store(ctx, data, node.FillOptions{TTL: ttl, Grace: r.Grace, Tags: k.tags})
	if k.note(ctx, err) {
		out.Remaining = cmp.Or(ttl, Forever)
		k.holdLoaded(ctx, r, data, value)
	} else if errors.Is(err, node.ErrTooLarge) || errors.Is(err, node.ErrNoRoom) {
		k.dropOld(ctx)
	}
	return out
}

func (k *keeper[V]) keepAbsence(ctx context.Context, err error) outcome[V] {
	out := outcome[V]{err: err}
	ttl := k.trip.request.notFoundTTL()
	if k.wishes.hasTTL && k.wishes.ttl != Forever {
		ttl = k.wishes.ttl
	}
	if !k.wishes.cacheable() || ttl <= 0 {
		k.dropOld(ctx)
	} else if k.mark(ctx, []byte{markAbsent}, ttl, node.DropObject) {
		out.Remaining = ttl
	}
	return out
}

func (k *keeper[V]) keepFailure(ctx context.Context, err error) outcome[V] {
	r, old := k.trip.request, &k.trip.seen
	if _, panicked := errors.AsType[*PanicError](err); panicked {
		return outcome[V]{err: err}
	}
	out := outcome[V]{err: err, failed: true}
	switch {
	case errors.Is(err, context.Canceled), old.found && !old.Stale:
	case old.found && r.Resurrect > 0:
		k.mark(ctx, []byte{markResurrect}, r.Resurrect, node.HoldObject)
	case r.ErrorTTL > 0 && !k.wishes.uncached && (r.RememberError == nil || r.RememberError(err)):
		if k.mark(ctx, errorMark(err), r.ErrorTTL, node.LeaveObject) {
			out.Remaining = r.ErrorTTL
		}
	}
	return out
}

// dropOld removes the key's old value, which the load has shown to be out of date.
func (k *keeper[V]) dropOld(ctx context.Context) {
	if k.trip.seen.found {
		k.mark(ctx, []byte{markNothing}, time.Millisecond, node.DropObject)
	}
}

func (k *keeper[V]) mark(ctx context.Context, data []byte, ttl time.Duration, effect node.MarkEffect) bool {
	stored := k.note(ctx, k.grant.Mark(ctx, node.Mark{Data: data, TTL: ttl, Tags: k.tags, Effect: effect}))
	if stored && effect == node.DropObject {
		k.forget(k.trip.request.key)
	}
	return stored
}

// note records how storing went, and reports whether it did.
func (k *keeper[V]) note(ctx context.Context, err error) bool {
	switch {
	case err == nil:
		k.stored = true
	case errors.Is(err, node.ErrInvalidated):
		k.overtaken = true
	case errors.Is(err, errUnavailable), errors.Is(err, node.ErrClosed):
	default:
		k.counts.storageErrors.Add(1)
		// Every read of such a key comes here, so one line a second stands for all.
		if now, next := k.now(), k.nextWarning.Load(); int64(now) >= next && k.nextWarning.CompareAndSwap(next, int64(now+time.Second)) {
			k.warn(ctx, true, "a loaded result was served, but not cached", err)
		}
	}
	return err == nil
}
