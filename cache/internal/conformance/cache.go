package conformance

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearsay-cache/hearsay/cache"
)

// cache returns a new Cache on the shared name. Several stand for several processes.
func (f fixture) cache(opts cache.Options) *cache.Cache[string] {
	f.Helper()
	c, err := cache.New[string](f.Storage, name, opts)
	f.must(err)
	return c
}

func (f fixture) gets(c *cache.Cache[string], load cache.Loader[string], want string, stale bool) cache.Result[string] {
	f.Helper()
	res, err := c.GetDetailed(f.Context(), "k", load)
	if err != nil || res.Value != want || res.Stale != stale {
		f.Fatalf("got %+v, %v; want %q, stale %v", res, err, want, stale)
	}
	return res
}

func yield(value string, err error) cache.Loader[string] {
	return func(context.Context) (string, error) { return value, err }
}

func oneLoad(f fixture) {
	const callers = 90
	caches := []*cache.Cache[string]{f.cache(cache.Options{}), f.cache(cache.Options{}), f.cache(cache.Options{})}
	var loads atomic.Int64
	finish := make(chan struct{})
	var wg sync.WaitGroup
	for i := range callers {
		wg.Go(func() {
			got, err := caches[i%len(caches)].Get(f.Context(), "k", func(context.Context) (string, error) {
				loads.Add(1)
				<-finish
				return "v", nil
			})
			if got != "v" || err != nil {
				f.Errorf("got %q, %v", got, err)
			}
		})
	}
	f.eventually("all missed", func() bool {
		return caches[0].Stats().Misses+caches[1].Stats().Misses+caches[2].Stats().Misses == callers
	})
	close(finish)
	wg.Wait()
	if loads.Load() != 1 {
		f.Fatalf("%d loads", loads.Load())
	}
}

func invalidationMidLoad(f fixture) {
	c, other := f.cache(cache.Options{}), f.cache(cache.Options{})
	f.gets(c, func(ctx context.Context) (string, error) {
		cache.AddTags(ctx, "t")
		return "old", other.InvalidateTags(ctx, []string{"t"})
	}, "old", false)
	f.gets(c, yield("new", nil), "new", false)
}

func absenceAndErrors(f fixture) {
	opts := cache.Options{NotFoundTTL: time.Hour, ErrorTTL: time.Hour}
	c, other := f.cache(opts), f.cache(opts)
	for _, want := range []error{cache.ErrNotFound, errors.New("source down")} {
		_, err := c.Get(f.Context(), "k", yield("", want))
		f.fails(err, want)
		_, err = other.Get(f.Context(), "k", yield("v", nil))
		f.fails(err, want)
		f.must(other.Delete(f.Context(), "k"))
		_, err = c.Lookup(f.Context(), "k")
		f.fails(err, cache.ErrMiss)
	}
}

func staleness(f fixture) {
	c := f.cache(cache.Options{Grace: time.Hour})
	f.must(c.Set(f.Context(), "k", "old"))
	f.must(c.Delete(f.Context(), "k", cache.Soft()))
	f.gets(c, yield("new", nil), "old", true)
	f.eventually("the refresh landed", func() bool { return string(f.entry("k").Value) == "new" })

	c = f.cache(cache.Options{Grace: time.Hour, WaitForRefresh: true, Resurrect: time.Hour})
	f.must(c.Purge(f.Context(), cache.Soft()))
	f.gets(c, yield("", errors.New("source down")), "new", true)
	f.gets(c, yield("not asked for", nil), "new", true)
	f.must(c.Delete(f.Context(), "k"))
	f.gets(c, yield("newest", nil), "newest", false)
}

func ownWritesReachL1(f fixture) {
	ctx := f.Context()
	c := f.cache(cache.Options{L1Size: 10, L1TTL: time.Hour, Tags: []string{"t"}})
	f.gets(c, yield("first", nil), "first", false)
	for want, write := range map[string]func() error{
		"set":     func() error { return c.Set(ctx, "k", "set") },
		"deleted": func() error { return c.Delete(ctx, "k") },
		"tagged":  func() error { return c.InvalidateTags(ctx, []string{"t"}) },
		"purged":  func() error { return c.Purge(ctx) },
		"through": func() error {
			return c.WriteThrough(ctx, "k", "through", func(context.Context) error { return nil })
		},
	} {
		f.must(write())
		f.gets(c, yield(want, nil), want, false)
		if res := f.gets(c, yield("", nil), want, false); res.Source != cache.FromL1 {
			f.Fatalf("%s: the second read came from %v", want, res.Source)
		}
	}
}

func batch(f fixture) {
	c := f.cache(cache.Options{})
	f.must(c.Set(f.Context(), "a", "A"))
	keys := []string{"a", "b", "c"}
	results := c.GetBatch(f.Context(), keys, func(_ context.Context, keys []string) (map[string]string, error) {
		values := map[string]string{}
		for _, key := range keys {
			values[key] = "loaded " + strings.ToUpper(key)
		}
		return values, nil
	})
	for i, want := range []string{"A", "loaded B", "loaded C"} {
		if results[i].Value != want || string(f.entry(keys[i]).Value) != want {
			f.Fatalf("got %+v, want %q returned and stored", results[i], want)
		}
	}
}
