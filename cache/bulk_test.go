package cache_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hearsay-cache/hearsay/cache"
	"github.com/hearsay-cache/hearsay/node"
)

func summary(results []cache.KeyResult[string]) string {
	var parts []string
	for _, res := range results {
		switch {
		case errors.Is(res.Err, cache.ErrNotFound):
			res.Value = "absent"
		case res.Err != nil:
			res.Value = "error"
		}
		parts = append(parts, res.Key+"="+res.Value)
	}
	return strings.Join(parts, " ")
}

func letters(s string) []string { return strings.Split(s, "") }

func TestGetManyBoundsItsConcurrency(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		load := func(_ context.Context, key string) (string, error) {
			time.Sleep(time.Second)
			switch key {
			case "b":
				return "", errDown
			case "c":
				return "", cache.ErrNotFound
			}
			return strings.ToUpper(key), nil
		}
		for concurrency, want := range map[int]time.Duration{0: 2 * time.Second, 1: 6 * time.Second, 9: time.Second} {
			must(r, errors.Join(r.c.Purge(r.ctx), r.c.Set(r.ctx, "k", "cached")))
			began := time.Now()
			results := r.c.GetMany(r.ctx, append(letters("abckdefa"), ""), load, cache.WithConcurrency(concurrency))
			equal(r, "results", summary(results), "a=A b=error c=absent k=cached d=D e=E f=F a=A =error")
			equal(r, "time", time.Since(began), want)
		}
		equal(r, "results for no keys", len(r.c.GetMany(r.ctx, nil, load)), 0)
	})
}

// batchSource knows every key but "x", takes a second, and notes its calls.
type batchSource struct {
	mu    sync.Mutex
	calls []string
}

func (s *batchSource) load(_ context.Context, keys []string) (map[string]string, error) {
	s.mu.Lock()
	s.calls = append(s.calls, strings.Join(keys, ""))
	s.mu.Unlock()
	time.Sleep(time.Second)
	values := map[string]string{}
	for _, key := range keys {
		values[key] = strings.ToUpper(key)
	}
	delete(values, "x")
	return values, nil
}

func (s *batchSource) called() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.Join(s.calls, " ")
}

func TestGetBatchLoadsAllMissesInOneCall(t *testing.T) {
	withAndWithoutL1(t, cache.Options{Grace: time.Hour}, func(r rig) {
		must(r, errors.Join(r.c.Set(r.ctx, "h", "hit"), r.c.Set(r.ctx, "s", "stale"), r.c.Delete(r.ctx, "s", cache.Soft())))
		r.start(r.ctx, slow("joined", time.Second))
		src, began := &batchSource{}, time.Now()
		results := r.c.GetBatch(r.ctx, letters("bhaxskb"), src.load)
		equal(r, "results", summary(results), "b=B h=hit a=A x=absent s=stale k=joined b=B")
		equal(r, "time", time.Since(began), time.Second)
		pass(0)
		equal(r, "again", summary(r.c.GetBatch(r.ctx, letters("axs"), src.load)), "a=A x=absent s=S")
		equal(r, "calls", src.called(), "baxs")
	})
}

func TestGetJoinsABatch(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		ctx, cancel := context.WithCancel(r.ctx)
		done := make(chan string)
		go func() { done <- summary(r.c.GetBatch(ctx, letters("ak"), (&batchSource{}).load)) }()
		pass(0)
		single := r.start(r.ctx, r.never)
		cancel()
		equal(r, "the cancelled batch", <-done, "a=error k=error")
		single.yields("K")
	})
}

func TestGetBatchIsNotHeldUpByAnothersLease(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		for _, key := range letters("cd") {
			lease, err := r.node.Acquire(r.ctx, "c", key, node.LeaseOptions{})
			must(r, err)
			time.AfterFunc(2*time.Second, lease.Release)
		}
		src := &batchSource{}
		equal(r, "results", summary(r.c.GetBatch(r.ctx, letters("abcd"), src.load)), "a=A b=B c=C d=D")
		equal(r, "calls", src.called(), "ab cd")
	})
}

func TestBatchLoaderDecidesPerKey(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		r.c.GetBatch(r.ctx, letters("abcd"), func(ctx context.Context, keys []string) (map[string]string, error) {
			cache.SetTTL(ctx, time.Minute)
			cache.SetTTL(cache.ForKey(ctx, "a"), time.Hour)
			cache.DoNotCache(cache.ForKey(ctx, "b"))
			cache.DoNotCache(cache.ForKey(ctx, "not asked for"))
			cache.AddTags(cache.ForKey(ctx, "c"), "t")
			values, _ := (&batchSource{}).load(ctx, keys)
			return values, r.c.InvalidateTags(ctx, []string{"t"})
		})
		for key, want := range map[string]time.Duration{"a": time.Hour, "b": 0, "c": 0, "d": time.Minute} {
			res, _ := r.c.Lookup(r.ctx, key)
			equal(r, key, res.Remaining, want)
		}
	})
}

func TestBatchFailureIsEveryKeys(t *testing.T) {
	withRig(t, resurrecting(), func(r rig) {
		r.goStale()
		results := r.c.GetBatch(r.ctx, letters("ak"), func(context.Context, []string) (map[string]string, error) { return nil, errDown })
		equal(r, "results", summary(results), "a=error k=old")
		results = r.c.GetBatch(r.ctx, letters("ab"), func(context.Context, []string) (map[string]string, error) { panic("boom") })
		equal(r, "results", summary(results), "a=error b=error")
		equal(r, "failed loads", r.c.Stats().LoadErrors, 2)
	})
}

func TestBatchLoaderThatWaitsForItselfIsAnError(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		results := r.c.GetBatch(r.ctx, letters("ak"), func(ctx context.Context, _ []string) (map[string]string, error) {
			_, err := r.c.Get(ctx, "k", r.never)
			return nil, err
		})
		names(r, results[0].Err, "its own key")

		_, err := r.c.Get(r.ctx, "k", func(ctx context.Context) (string, error) {
			return "", r.c.GetBatch(ctx, letters("b"), func(ctx context.Context, _ []string) (map[string]string, error) {
				_, err := r.c.Get(ctx, "k", r.never)
				return nil, err
			})[0].Err
		})
		names(r, err, "its own key")
	})
}

func TestMemoizedResultIsDeletedByItsArgument(t *testing.T) {
	type (
		name   string
		serial uint16
	)
	deletes(t, "ada", "ada")
	deletes(t, `"ada"`, `"ada"`)
	deletes(t, name("ada"), "ada")
	deletes(t, int64(math.MinInt64), "-9223372036854775808")
	deletes(t, serial(700), "700")
}

// deletes checks that arg is memoized under key.
func deletes[A any](t *testing.T, arg A, key string) {
	c, ctx := newCache[int](t, startNode(t, testConfig()), cache.Options{}), t.Context()
	calls := 0
	count := cache.Memoize(c, func(context.Context, A) (int, error) { calls++; return calls, nil }, nil)
	for want := 1; want <= 2; want++ {
		if got, err := count(ctx, arg); got != want {
			t.Errorf("%T %v: got %d, %v; want %d", arg, arg, got, err, want)
		}
		must(t, c.Delete(ctx, key))
	}
}

func TestMemoize(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		calls := 0
		spell := func(_ context.Context, n int) (string, error) { calls++; return fmt.Sprint(n), nil }
		plain := cache.Memoize(r.c, spell, nil, cache.WithTTL(time.Minute))
		byParity := cache.Memoize(r.c, spell, func(n int) string { return "parity " + strconv.Itoa(n%2) })
		for _, step := range []struct {
			f     func(context.Context, int) (string, error)
			arg   int
			want  string
			calls int
		}{{plain, 1, "1", 1}, {plain, 1, "1", 1}, {plain, 2, "2", 2}, {byParity, 3, "3", 3}, {byParity, 5, "3", 3}} {
			got, err := step.f(r.ctx, step.arg)
			must(r, err)
			equal(r, "value", got, step.want)
			equal(r, "calls", calls, step.calls)
		}
		res, _ := r.c.Lookup(r.ctx, "2")
		equal(r, "remaining", res.Remaining, time.Minute)
	})
}

func TestMemoizeNeverConfusesArguments(t *testing.T) {
	type pair struct{ a, b string }
	type ring struct{ next *ring }
	withRig(t, cache.Options{}, func(r rig) {
		calls := 0
		count := func(context.Context, any) (string, error) { calls++; return "", nil }
		memoized := cache.Memoize(r.c, count, nil)
		distinct := func() []any {
			return []any{
				nil, 1, uint(1), 1.5, "1", "", true, pair{"a", "b"}, pair{`a","b`, ""}, &pair{"a", "b"}, &pair{"a", "c"},
				[]int{1, 2}, []int{12}, map[string]int{"a": 1, "b": 2, "c": 3}, time.Unix(1, 0), time.Unix(2, 0),
			}
		}
		for _, arg := range append(distinct(), distinct()...) {
			_, err := memoized(r.ctx, arg)
			must(r, err)
		}
		equal(r, "calls", calls, len(distinct()))

		cycle := &ring{}
		cycle.next = cycle
		for _, arg := range []any{cycle, count, struct{ at time.Time }{}} {
			_, err := memoized(r.ctx, arg)
			names(r, err, "key function")
		}

		echo := cache.Memoize(r.c, func(_ context.Context, s string) (string, error) { return s, nil }, nil)
		for _, arg := range []string{"", `""`, "\x00", "\x00\x00", "k"} {
			got, err := echo(r.ctx, arg)
			must(r, err)
			equal(r, "echo", got, arg)
		}
		r.gets(r.never, "k")
	})
}
