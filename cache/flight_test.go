package cache_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hearsay-cache/hearsay/cache"
	"github.com/hearsay-cache/hearsay/node"
)

func TestWaitersShareEveryKindOfResult(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		for i, want := range []error{nil, errDown, cache.ErrNotFound} {
			first := r.start(r.ctx, wishing((&source{value: "v", err: want, takes: time.Second}).load, cache.DoNotCache))
			for _, p := range []*pending{first, r.start(r.ctx, r.never), r.start(r.ctx, r.never)} {
				p.fails(want)
			}
			equal(r, "shared loads", r.c.Stats().SharedLoads, uint64(2*(i+1)))
		}
	})
}

func TestOneCallersCancellationFailsNoOther(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		ctx, cancel := context.WithCancel(r.ctx)
		first, second := r.start(ctx, slow("v", time.Second)), r.start(r.ctx, r.never)
		cancel()
		first.fails(context.Canceled)
		second.yields("v")
		r.start(ctx, r.never).yields("v")
	})
}

func TestLoaderThatUsesItsCallersContextFailsNoOther(t *testing.T) {
	withRig(t, cache.Options{ErrorTTL: time.Hour}, func(r rig) {
		ctx, cancel := context.WithTimeout(r.ctx, time.Second)
		defer cancel()
		first := r.start(ctx, func(context.Context) (string, error) { return slow("", time.Hour)(ctx) })
		r.start(r.ctx, yield("own")).yields("own")
		first.fails(context.DeadlineExceeded)
	})
}

func TestLoadEndsWithItsLastWaiter(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		ctx, cancel := context.WithCancel(r.ctx)
		var loading context.Context
		r.start(ctx, wishing(slow("v", time.Hour), func(ctx context.Context) { loading = ctx }))
		cancel()
		pass(0)
		fails(r, loading.Err(), context.Canceled)
		r.start(ctx, r.never).fails(context.Canceled)
		equal(r, "load errors", r.c.Stats().LoadErrors, 0)
	})
}

func TestPanicReachesEveryWaiterAndFreesTheKey(t *testing.T) {
	opts := resurrecting()
	opts.ErrorTTL = time.Hour
	withRig(t, opts, func(r rig) {
		for value, crash := range map[any]func(){"boom": func() { panic("boom") }, nil: runtime.Goexit} {
			r.goStale()
			first := r.start(r.ctx, wishing(r.never, func(context.Context) { time.Sleep(time.Second); crash() }))
			for _, p := range []*pending{first, r.start(r.ctx, r.never)} {
				<-p.done
				err, ok := errors.AsType[*cache.PanicError](p.err)
				if !ok || err.Value != value || !strings.Contains(string(err.Stack), "TestPanicReachesEveryWaiter") {
					r.Fatalf("got %#v", p.err)
				}
			}
			began := time.Now()
			r.gets(yield("v"), "v")
			equal(r, "wait", time.Since(began), 0)
		}
	})
}

func TestPanicInRememberErrorIsAnErrorToo(t *testing.T) {
	withRig(t, cache.Options{ErrorTTL: time.Hour, RememberError: func(error) bool { panic("boom") }}, func(r rig) {
		if _, err := r.c.Get(r.ctx, "k", fail(errDown)); err == nil || !strings.Contains(err.Error(), "boom") {
			r.Fatalf("got %v", err)
		}
		r.gets(yield("v"), "v")
	})
}

func TestCallerChoosesToWaitOrToLoad(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		began := time.Now()
		r.getFails(slow("slow", 30*time.Second), cache.ErrTimeout, cache.WithWaitTimeout(time.Second))
		r.getFails(r.never, cache.ErrTimeout, cache.WithWaitTimeout(time.Second))
		r.gets(wishing(yield("own"), cache.DoNotCache), "own", cache.WithLoadAlone(true))
		equal(r, "time", time.Since(began), 2*time.Second)
		r.gets(r.never, "slow")
	})
}

func TestLoaderThatIgnoresItsContextFreesTheKey(t *testing.T) {
	withRig(t, cache.Options{LoadTimeout: time.Second}, func(r rig) {
		stuck := make(chan struct{})
		err := r.getError(wishing(yield("late"), func(context.Context) { <-stuck }), cache.ErrTimeout)
		fails(r, err, context.DeadlineExceeded)
		r.gets(yield("v"), "v")
		close(stuck)
		pass(0)
		r.gets(r.never, "v")
	})
}

func TestSlowHolderIsWaitedForUntilTheDeadline(t *testing.T) {
	withRig(t, cache.Options{LeaseTimeout: 2 * time.Second}, func(r rig) {
		lease, err := r.node.Acquire(r.ctx, "c", "k", node.LeaseOptions{Timeout: time.Hour})
		must(r, err)
		defer lease.Release()
		began := time.Now()
		r.gets(yield("v"), "v")
		equal(r, "wait", time.Since(began), 2*time.Second)
	})
}

func TestLoaderThatWaitsForItselfIsAnError(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		names(r, r.getError(func(ctx context.Context) (string, error) {
			return r.c.Get(ctx, "other", func(ctx context.Context) (string, error) { return r.c.Get(ctx, "k", r.never) })
		}, cache.ErrInvalid), "its own key")
	})
}

func TestClosingTheNodeEndsLoads(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		began, p := time.Now(), r.start(r.ctx, slow("v", time.Hour))
		must(r, r.node.Close())
		p.fails(node.ErrClosed)
		equal(r, "wait", time.Since(began), 0)
		_, err := cache.New[int](r.node, "late", cache.Options{})
		fails(r, err, node.ErrClosed)
	})
}

func TestLateReaderNeverJoinsAnOvertakenLoad(t *testing.T) {
	byTag := func(r rig) error { return r.c.InvalidateTags(r.ctx, []string{"t"}) }
	tagFirst := wishing(slow("old", time.Second), withTag("t"))
	for name, test := range map[string]struct {
		load       cache.Loader[string]
		invalidate func(rig) error
		waits      time.Duration
	}{
		"key":   {tagFirst, func(r rig) error { return r.c.Delete(r.ctx, "k") }, 0},
		"soft":  {tagFirst, func(r rig) error { return r.c.Delete(r.ctx, "k", cache.Soft()) }, 0},
		"purge": {tagFirst, func(r rig) error { return r.c.Purge(r.ctx) }, 0},
		"tag":   {tagFirst, byTag, 0},
		"tag known only from the result": {func(ctx context.Context) (string, error) {
			defer cache.AddTags(ctx, "t")
			return slow("old", time.Second)(ctx)
		}, byTag, time.Second},
		"tag of an uncached result": {func(ctx context.Context) (string, error) {
			defer cache.AddTags(ctx, "t")
			return wishing(slow("old", time.Second), cache.DoNotCache)(ctx)
		}, byTag, time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, cache.Options{}, func(r rig) {
				began, early := time.Now(), r.start(r.ctx, test.load)
				must(r, test.invalidate(r))
				r.gets(yield("new"), "new")
				equal(r, "wait", time.Since(began), test.waits)
				early.yields("old")
				r.gets(r.never, "new")
			})
		})
	}
}

func TestKeyUnderConstantInvalidationStillAnswers(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		overtaken := func(ctx context.Context) (string, error) {
			time.Sleep(time.Second)
			cache.AddTags(ctx, "t")
			return "v", r.c.InvalidateTags(ctx, []string{"t"})
		}
		var wg sync.WaitGroup
		for range 50 {
			wg.Go(func() {
				began := time.Now()
				if _, err := r.c.Get(r.ctx, "k", overtaken); err != nil || time.Since(began) > 2*time.Second {
					r.Errorf("after %v: %v", time.Since(began), err)
				}
			})
			pass(100 * time.Millisecond)
		}
		wg.Wait()
	})
}

// downStorage is unavailable to reads.
type downStorage struct{ cache.Storage }

func (downStorage) Lookup(context.Context, string, string, []byte) (node.Entry, error) {
	return node.Entry{}, errDown
}

func (downStorage) Acquire(context.Context, string, string, node.LeaseOptions) (node.Lease, error) {
	return nil, errDown
}

func TestOutageStillSharesLoadsUntilAWrite(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		r.c = newCache[string](r, downStorage{r.node}, cache.Options{})
		r.lookupFails(cache.ErrMiss)
		r.lookupFails(errDown)
		r.start(r.ctx, slow("shared", time.Second))
		r.gets(r.never, "shared")

		early := r.start(r.ctx, slow("old", time.Second))
		must(r, r.c.Delete(r.ctx, "k"))
		r.gets(yield("new"), "new")
		early.yields("old")
	})
}

// Writers raise a key's generation in the source, invalidate it, and then
// announce it. No read may return less than was announced when it began.
func TestNoReadReturnsWhatWasInvalidatedBeforeIt(t *testing.T) {
	opts := cache.Options{
		TTL: 40 * time.Millisecond, RefreshAhead: 0.5, Grace: time.Second, Resurrect: 10 * time.Millisecond, L1Size: 2,
	}
	for seed := range uint64(10) {
		withRig(t, opts, func(r rig) {
			const keys = 3
			var truth, announced [keys]atomic.Int64
			caches := []*cache.Cache[int64]{newCache[int64](r, r.node, opts), newCache[int64](r, r.node, opts)}
			write := func(random *rand.Rand, k int) {
				generation, key, c := truth[k].Add(1), strconv.Itoa(k), caches[random.IntN(2)]
				switch random.IntN(3) {
				case 0:
					must(r, c.Delete(r.ctx, key))
				case 1:
					must(r, c.InvalidateTags(r.ctx, []string{key}))
				default:
					must(r, c.Purge(r.ctx))
				}
				announced[k].Store(generation)
			}
			read := func(random *rand.Rand, k int) {
				takes, fate := time.Duration(random.IntN(20))*time.Millisecond, random.IntN(10)
				least := announced[k].Load()
				got, err := caches[random.IntN(2)].Get(r.ctx, strconv.Itoa(k), func(ctx context.Context) (int64, error) {
					generation := truth[k].Load()
					time.Sleep(takes)
					cache.AddTags(ctx, strconv.Itoa(k))
					switch fate {
					case 0:
						return 0, errDown
					case 1:
						cache.DoNotCache(ctx)
					}
					return generation, nil
				}, cache.WithWaitForRefresh(fate%2 == 0), cache.WithLoadAlone(fate == 2), cache.WithWaitTimeout(15*time.Millisecond))
				if err == nil && got < least {
					r.Errorf("seed %d: read generation %d of key %d after %d was announced", seed, got, k, least)
				}
			}
			var wg sync.WaitGroup
			for worker := range 4 * keys {
				wg.Go(func() {
					random := rand.New(rand.NewPCG(seed, uint64(worker)))
					for range 150 {
						if worker < keys {
							write(random, worker)
							time.Sleep(time.Duration(random.IntN(60)) * time.Millisecond)
						} else {
							read(random, random.IntN(keys))
							time.Sleep(time.Duration(random.IntN(20)) * time.Millisecond)
						}
					}
				})
			}
			wg.Wait()
			pass(time.Second)
		})
	}
}
