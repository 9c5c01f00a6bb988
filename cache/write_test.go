package cache_test

import (
	"context"
	"testing"
	"time"

	"github.com/hearsay-cache/hearsay/cache"
	"github.com/hearsay-cache/hearsay/node"
)

func TestWriteThroughWritesTheSourceFirst(t *testing.T) {
	withAndWithoutL1(t, cache.Options{}, func(r rig) {
		r.gets(yield("old"), "old")
		fails(r, r.c.WriteThrough(r.ctx, "k", "new", func(context.Context) error { return errDown }), errDown)
		ctx, cancel := context.WithCancel(r.ctx)
		must(r, r.c.WriteThrough(ctx, "k", "new", func(context.Context) error {
			r.gets(r.never, "old")
			cancel() // The source has the value now, so the cache must follow.
			return nil
		}))
		r.gets(r.never, "new")
	})
}

func TestOverlappingWriteThroughsLeaveNoValue(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		for _, other := range []*cache.Cache[string]{r.c, newCache[string](r, r.node, cache.Options{})} {
			// The source takes "first" and then "second", but the calls return the other way round.
			must(r, r.c.WriteThrough(r.ctx, "k", "first", func(ctx context.Context) error {
				return other.WriteThrough(ctx, "k", "second", func(context.Context) error { return nil })
			}))
			r.lookupFails(cache.ErrMiss)
		}
	})
}

// spyStorage lets a test step in before each write.
type spyStorage struct {
	*node.Node
	before func(wait bool)
}

func (s spyStorage) Set(ctx context.Context, cache, key string, value []byte, opts node.SetOptions) error {
	s.before(opts.Wait)
	return s.Node.Set(ctx, cache, key, value, opts)
}

func (s spyStorage) Invalidate(ctx context.Context, inv node.Invalidation) (node.Confirmation, error) {
	s.before(inv.Wait)
	return s.Node.Invalidate(ctx, inv)
}

func TestWriteThroughOvertakenAtTheLastMomentLeavesNoValue(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		writes := 0
		r.c = newCache[string](r, spyStorage{r.node, func(bool) {
			if writes++; writes == 1 {
				must(r, r.c.Set(r.ctx, "k", "second"))
			}
		}}, cache.Options{})
		must(r, r.c.WriteThrough(r.ctx, "k", "first", func(context.Context) error { return nil }))
		r.lookupFails(cache.ErrMiss)
	})
}

func TestWriteThroughLosesNoInvalidationAtTheLastMoment(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		for name, inv := range map[string]node.Invalidation{
			"its tag": {Tags: []string{"t"}}, "its cache": {Cache: "c", All: true}, "another tag": {Tags: []string{"other"}},
		} {
			writes := 0
			c := newCache[string](r, spyStorage{r.node, func(bool) {
				if writes++; writes == 1 { // Someone changed the source after the write-through did.
					_, err := r.node.Invalidate(r.ctx, inv)
					must(r, err)
				}
			}}, cache.Options{Tags: []string{"t"}})
			must(r, c.WriteThrough(r.ctx, "k", "v", func(context.Context) error { return nil }))
			_, err := c.Lookup(r.ctx, "k")
			equal(r, "cached after invalidating "+name, err == nil, name == "another tag")
		}
	})
}

func TestEveryWriteCanWaitForTheCluster(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		for _, wait := range []bool{true, false} {
			writes := 0
			c := newCache[string](r, spyStorage{r.node, func(got bool) {
				writes++
				equal(r, "wait", got, wait)
			}}, cache.Options{TTL: time.Minute, WaitForCluster: !wait})
			opt := cache.WithWaitForCluster(wait)
			must(r, c.Set(r.ctx, "k", "v", opt))
			must(r, c.SetWithRefresher(r.ctx, "k", "v", r.never, opt))
			must(r, c.WriteThrough(r.ctx, "k", "v", func(context.Context) error { return nil }, opt))
			must(r, c.Delete(r.ctx, "k", opt))
			must(r, c.InvalidateTags(r.ctx, []string{"t"}, opt))
			must(r, c.Purge(r.ctx, opt))
			equal(r, "writes", writes, 6)
		}
	})
}
