package cache

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
)

// GetMany is Get for each of keys, with at most Options.Concurrency at once. It
// returns a result for each key, in their order. One key's failure does not
// affect the others.
func (c *Cache[V]) GetMany(ctx context.Context, keys []string, load func(ctx context.Context, key string) (V, error), opts ...Option) []KeyResult[V] {
	b := c.newBulk(ctx, keys, load != nil, opts)
	b.each(func(r *request[V], res *KeyResult[V]) {
		r.load = func(ctx context.Context) (V, error) { return load(ctx, r.key) }
		res.Result, res.Err = c.read(ctx, r)
	})
	return b.finish()
}

// GetBatch is like GetMany, but puts the keys that need loading or refreshing
// in one call of load. Keys that someone else is loading are waited for instead.
//
// load may be called again, also while an earlier call runs: for keys whose
// other load left nothing, and for those whose turn to load came late, as on a
// busy machine. A call starts without them once no key has got its turn for 50 ms.
func (c *Cache[V]) GetBatch(ctx context.Context, keys []string, load BatchLoader[V], opts ...Option) []KeyResult[V] {
	b := c.newBulk(ctx, keys, load != nil, opts)
	if len(b.open) == 0 {
		return b.finish()
	}
	batch := c.newBatch(ctx, load, b.open)
	var waits sync.WaitGroup
	b.each(func(r *request[V], res *KeyResult[V]) {
		v, err := c.look(ctx, r)
		switch {
		case err != nil:
			res.Err = err
			r.seat.giveUp()
		case v.verdict(&r.Options) == mustLoad:
			waits.Go(func() { res.Result, res.Err = c.resolve(ctx, r, v) })
		default:
			res.Result, res.Err = c.resolve(ctx, r, v)
		}
	})
	batch.looked()
	waits.Wait()
	return b.finish()
}

// bulk is the bookkeeping of a read of many keys.
type bulk[V any] struct {
	results []KeyResult[V]
	first   map[string]int // where each key first occurs
	open    []*request[V]  // the distinct keys that L1 did not answer
}

func (c *Cache[V]) newBulk(ctx context.Context, keys []string, hasLoader bool, opts []Option) *bulk[V] {
	b := &bulk[V]{results: make([]KeyResult[V], len(keys)), first: make(map[string]int, len(keys))}
	for i, key := range keys {
		res := &b.results[i]
		res.Key = key
		if _, repeated := b.first[key]; repeated {
			continue
		}
		b.first[key] = i
		if !hasLoader {
			res.Err = errNoLoader()
		} else if h, now := c.hit(key, opts); h != nil {
			res.Result = h.result(now)
		} else if r, err := c.newRequest(key, nil, opts); err != nil {
			res.Err = err
		} else {
			b.open = append(b.open, r)
		}
	}
	return b
}

// each runs f for the open keys, a bounded number at once.
func (b *bulk[V]) each(f func(*request[V], *KeyResult[V])) {
	if len(b.open) == 0 {
		return
	}
	var next atomic.Int64
	work := func() {
		for i := next.Add(1) - 1; i < int64(len(b.open)); i = next.Add(1) - 1 {
			r := b.open[i]
			f(r, &b.results[b.first[r.key]])
		}
	}
	var workers sync.WaitGroup
	for range min(cmp.Or(b.open[0].Concurrency, defaultConcurrency), len(b.open)) - 1 {
		workers.Go(work)
	}
	work()
	workers.Wait()
}

// finish copies each key's result to its repetitions.
func (b *bulk[V]) finish() []KeyResult[V] {
	for i := range b.results {
		b.results[i] = b.results[b.first[b.results[i].Key]]
	}
	return b.results
}
