package cache_test

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/hearsay-cache/hearsay/cache"
)

// goStale stores "old", and lets its TTL pass.
func (r rig) goStale(opts ...cache.Option) {
	r.Helper()
	must(r, r.c.Set(r.ctx, "k", "old", opts...))
	r.gets(r.never, "old")
	pass(r.c.Options().TTL)
}

func (r rig) getsStale(load cache.Loader[string], opts ...cache.Option) {
	r.Helper()
	equal(r, "stale", r.gets(load, "old", opts...).Stale, true)
}

func TestRefreshAhead(t *testing.T) {
	withAndWithoutL1(t, cache.Options{TTL: 100 * time.Second, RefreshAhead: 0.8}, func(r rig) {
		r.gets(yield("old"), "old")
		pass(79 * time.Second)
		r.gets(r.never, "old")
		pass(time.Second)
		r.gets(r.never, "old", cache.WithRefreshAhead(0))
		fresh := &source{value: "new", takes: time.Second}
		for range 10 {
			equal(r, "stale", r.gets(fresh.load, "old").Stale, false)
			pass(100 * time.Millisecond)
		}
		equal(r, "remaining", r.gets(r.never, "new").Remaining, 100*time.Second)
		equal(r, "refreshes", fresh.calls.Load(), 1)

		pass(10 * time.Second)
		r.gets(yield("newer"), "new", cache.WithRefreshAhead(0.1))
		r.gets(r.never, "newer")
	})
}

func TestFailedRefreshKeepsTheValueAndIsNotHammered(t *testing.T) {
	opts := cache.Options{TTL: 100 * time.Second, RefreshAhead: 0.5, ErrorTTL: time.Minute}
	withAndWithoutL1(t, opts, func(r rig) {
		r.gets(yield("good"), "good")
		pass(50 * time.Second)
		broken := &source{err: errDown}
		for range 30 {
			r.gets(broken.load, "good")
			pass(100 * time.Millisecond)
		}
		equal(r, "tries in three seconds", broken.calls.Load(), 3)
		r.gets(func(context.Context) (string, error) { panic("refresh") }, "good")
		r.gets(r.never, "good")
	})
}

func TestGraceServesTheOldValueWhileOneRefreshRuns(t *testing.T) {
	withAndWithoutL1(t, cache.Options{TTL: time.Minute, Grace: time.Minute}, func(r rig) {
		r.goStale()
		fresh := &source{value: "new", takes: time.Second}
		for range 5 {
			r.getsStale(fresh.load)
		}
		pass(time.Second)
		equal(r, "stale", r.gets(r.never, "new").Stale, false)
		stats := r.c.Stats()
		equal(r, "loads, refreshes and stale reads", [3]uint64{stats.Loads, stats.Refreshes, stats.Stale}, [3]uint64{1, 1, 5})

		pass(2 * time.Minute)
		r.getFails(fail(errDown), errDown)
	})
}

func TestGraceCanWaitForTheRefresh(t *testing.T) {
	withAndWithoutL1(t, cache.Options{TTL: time.Minute, Grace: time.Minute, WaitForRefresh: true}, func(r rig) {
		r.goStale()
		r.getFails(fail(errDown), errDown)
		r.getsStale(slow("new", time.Second), cache.WithWaitForRefresh(false))
		equal(r, "stale", r.gets(r.never, "new").Stale, false)
	})
}

func TestRefreshOutlivesItsRequestUnderItsOwnTimeout(t *testing.T) {
	withRig(t, cache.Options{TTL: time.Minute, Grace: time.Hour, LoadTimeout: 10 * time.Second}, func(r rig) {
		type requestID struct{}
		refreshTaking := func(d time.Duration) {
			ctx, cancel := context.WithCancel(context.WithValue(r.ctx, requestID{}, "new"))
			defer cancel()
			r.start(ctx, func(ctx context.Context) (string, error) {
				value, _ := ctx.Value(requestID{}).(string)
				return slow(value, d)(ctx)
			}).yields("old")
		}
		r.goStale()
		refreshTaking(11 * time.Second)
		pass(time.Minute)
		equal(r, "load errors", r.c.Stats().LoadErrors, 1)
		refreshTaking(9 * time.Second)
		pass(9 * time.Second)
		r.gets(r.never, "new")
	})
}

func TestBackgroundRefreshesAreBounded(t *testing.T) {
	withRig(t, cache.Options{Grace: time.Hour, MaxRefreshes: 2}, func(r rig) {
		fresh := &source{value: "new", takes: time.Second}
		for i := range 5 {
			must(r, r.c.Set(r.ctx, strconv.Itoa(i), "old"))
		}
		must(r, r.c.Purge(r.ctx, cache.Soft()))
		for _, want := range []int64{2, 4, 5} {
			for i := range 5 {
				_, err := r.c.Get(r.ctx, strconv.Itoa(i), fresh.load)
				must(r, err)
			}
			pass(time.Second)
			equal(r, "refreshes", fresh.calls.Load(), want)
		}
	})
}

func TestSetRegistersItsRefresher(t *testing.T) {
	withAndWithoutL1(t, cache.Options{Grace: time.Hour}, func(r rig) {
		finds := func(want string, stale bool, opts ...cache.Option) {
			r.Helper()
			res, err := r.c.Lookup(r.ctx, "k", opts...)
			must(r, err)
			equal(r, "value", res.Value, want)
			equal(r, "stale", res.Stale, stale)
			pass(time.Minute)
		}
		version := 0
		next := func(context.Context) (string, error) { version++; return strconv.Itoa(version), nil }
		must(r, r.c.SetWithRefresher(r.ctx, "k", "0", next, cache.WithTTL(time.Minute), cache.WithTags("t")))
		finds("0", false)
		finds("0", true)
		finds("2", false, cache.WithWaitForRefresh(true))
		must(r, r.c.InvalidateTags(r.ctx, []string{"t"}))
		r.lookupFails(cache.ErrMiss)

		must(r, r.c.Set(r.ctx, "k", "plain", cache.WithTTL(time.Minute)))
		finds("plain", false)
		finds("plain", true)
		finds("plain", true)
	})
}

func resurrecting() cache.Options {
	return cache.Options{TTL: time.Minute, Grace: time.Minute, WaitForRefresh: true, Resurrect: 40 * time.Second}
}

func TestResurrect(t *testing.T) {
	withAndWithoutL1(t, resurrecting(), func(r rig) {
		r.goStale()
		for range 2 { // The second period runs past the grace.
			broken := &source{err: errDown}
			r.getsStale(broken.load)
			equal(r, "tries", broken.calls.Load(), 1)
			pass(39 * time.Second)
			r.getsStale(r.never)
			pass(time.Second)
		}
		r.getFails(fail(errDown), errDown)

		r.goStale()
		r.getsStale(fail(errDown))
		r.gets(yield("new"), "new", cache.WithResurrect(0))
	})
}

func TestResurrectAfterTheWaitTimesOut(t *testing.T) {
	withAndWithoutL1(t, resurrecting(), func(r rig) {
		r.goStale()
		began := time.Now()
		for range 3 {
			r.getsStale(slow("new", 10*time.Second), cache.WithWaitTimeout(time.Second))
		}
		equal(r, "time spent waiting", time.Since(began), time.Second)
		pass(9 * time.Second)
		r.gets(r.never, "new")
	})
}

func TestRememberedErrorHoldsBackRefreshes(t *testing.T) {
	withRig(t, cache.Options{TTL: time.Minute, Grace: time.Hour, ErrorTTL: time.Minute}, func(r rig) {
		r.goStale()
		r.getsStale(fail(errDown))
		pass(59 * time.Second)
		r.getsStale(r.never)
		r.getFails(r.never, errDown, cache.WithWaitForRefresh(true))
		pass(time.Second)
		r.getsStale(yield("new"))
		r.gets(r.never, "new")
	})
}

func TestAbsenceReplacesAStaleValue(t *testing.T) {
	withAndWithoutL1(t, resurrecting(), func(r rig) {
		for _, ttl := range []time.Duration{time.Second, cache.Off} {
			r.goStale()
			r.getFails(fail(cache.ErrNotFound), cache.ErrNotFound, cache.WithNotFoundTTL(ttl))
			pass(time.Second)
			r.lookupFails(cache.ErrMiss)
		}
	})
}

func TestNothingStaleAfterAHardInvalidation(t *testing.T) {
	withAndWithoutL1(t, resurrecting(), func(r rig) {
		for _, invalidate := range []func() error{
			func() error { return r.c.Delete(r.ctx, "k") },
			func() error { return r.c.InvalidateTags(r.ctx, []string{"t"}) },
			func() error { return r.c.Purge(r.ctx) },
		} {
			r.goStale(cache.WithTags("t"))
			r.getsStale(fail(errDown))
			must(r, invalidate())
			r.getFails(fail(errDown), errDown)

			r.goStale(cache.WithTags("t"))
			failing := r.start(r.ctx, (&source{err: errDown, takes: 2 * time.Second}).load)
			timingOut := r.start(r.ctx, r.never, cache.WithWaitTimeout(time.Second))
			must(r, invalidate())
			timingOut.fails(cache.ErrTimeout)
			failing.fails(errDown)
			r.lookupFails(cache.ErrMiss)
		}
	})
}

func TestSoftInvalidationStartsTheGrace(t *testing.T) {
	withAndWithoutL1(t, cache.Options{Grace: time.Minute, Tags: []string{"t"}}, func(r rig) {
		r.goStale()
		must(r, errors.Join(r.c.InvalidateTags(r.ctx, []string{"t"}, cache.Soft()), r.c.InvalidateTags(r.ctx, nil)))
		pass(59 * time.Second)
		r.getsStale(fail(errDown))
		pass(time.Second)
		r.lookupFails(cache.ErrMiss)
	})
}

func TestRefresherRunsAheadByItsOwnFraction(t *testing.T) {
	withAndWithoutL1(t, cache.Options{TTL: time.Minute}, func(r rig) {
		must(r, r.c.SetWithRefresher(r.ctx, "k", "old", yield("new"), cache.WithRefreshAhead(0.5)))
		r.gets(r.never, "old")
		pass(30 * time.Second)
		for _, want := range []string{"old", "new"} {
			res, err := r.c.Lookup(r.ctx, "k")
			must(r, err)
			equal(r, "value", res.Value, want)
			pass(0)
		}
	})
}

func TestLaggingL1DoesNotRepeatAnothersRefresh(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		opts := cache.Options{TTL: time.Minute, RefreshAhead: 0.5, L1Size: 10, L1TTL: time.Hour}
		withoutStamps, other := unstamped{r.node}, r
		r.c, other.c = newCache[string](r, withoutStamps, opts), newCache[string](r, withoutStamps, opts)
		r.gets(yield("old"), "old")
		pass(30 * time.Second)
		other.gets(yield("new"), "old")
		r.gets(r.never, "old")
		r.gets(r.never, "new")
	})
}
