package cache_test

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/hearsay-cache/hearsay/cache"
	"github.com/hearsay-cache/hearsay/node"
)

func names(t testing.TB, err error, field string) {
	t.Helper()
	fails(t, err, cache.ErrInvalid)
	if !strings.Contains(err.Error(), field) {
		t.Fatalf("%q does not name %s", err, field)
	}
}

func TestBadDefaultsAreNamed(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		for field, opts := range map[string]cache.Options{
			"TTL": {TTL: -1}, "Jitter": {Jitter: 10}, "tag": {Tags: []string{""}}, "NotFoundTTL": {NotFoundTTL: -2},
			"RefreshAhead": {RefreshAhead: math.NaN()}, "Resurrect needs a Grace": {Resurrect: 1}, "L1Size": {L1Size: -2},
			"L1TTL": {L1TTL: -1}, "MaxRefreshes": {MaxRefreshes: -1}, "MaxRefreshers": {MaxRefreshers: -1},
			"HashKeysOver": {HashKeysOver: 1 << 20}, "Prefix": {Prefix: strings.Repeat("p", node.MaxKeySize)},
		} {
			_, err := cache.New[int](r.node, "c", opts)
			names(r, err, field)
			names(r, r.c.Reconfigure(func(o *cache.Options) { *o = opts }), field)
		}
		_, err := cache.New[int](r.node, "", cache.Options{})
		names(r, err, "name")
		_, err = cache.New[int]((*node.Node)(nil), "c", cache.Options{})
		names(r, err, "storage")
		_, err = cache.New(r.node, "c", cache.Options{}, cache.WithCodec[int](nil))
		names(r, err, "codec")
	})
}

func TestBadCallsFailOnHitsToo(t *testing.T) {
	withRig(t, cache.Options{}, func(r rig) {
		_, err := r.c.Get(r.ctx, "", r.never)
		names(r, err, "key")
		names(r, r.getError(nil, cache.ErrInvalid), "loader")
		r.gets(yield("v"), "v")
		for field, opt := range map[string]cache.Option{
			"TTL": cache.WithTTL(-1), "Jitter": cache.WithJitter(1), "tag": cache.WithTags(""),
			"NotFoundTTL": cache.WithNotFoundTTL(-2), "ErrorTTL": cache.WithErrorTTL(-1),
			"RefreshAhead": cache.WithRefreshAhead(-1), "Grace": cache.WithGrace(-1), "Resurrect": cache.WithResurrect(-1),
			"WaitTimeout": cache.WithWaitTimeout(-1), "LoadTimeout": cache.WithLoadTimeout(-1),
			"LeaseTimeout": cache.WithLeaseTimeout(-1), "Concurrency": cache.WithConcurrency(-1),
		} {
			names(r, r.getError(r.never, cache.ErrInvalid, opt), field)
			names(r, r.c.Set(r.ctx, "k", "other", opt), field)
			names(r, r.c.Delete(r.ctx, "k", opt), field)
			r.gets(r.never, "v")
		}
	})
}

func TestDefaultsChangeWhileRunningAndCallsOverrideThem(t *testing.T) {
	withRig(t, cache.Options{TTL: time.Minute}, func(r rig) {
		storedFor := func(want time.Duration, opts ...cache.Option) {
			r.Helper()
			must(r, r.c.Delete(r.ctx, "k"))
			r.gets(yield("v"), "v", opts...)
			equal(r, "remaining", r.gets(r.never, "v").Remaining, want)
		}
		storedFor(time.Second, cache.WithTTL(time.Second))
		storedFor(cache.Forever, cache.WithTTL(0))
		storedFor(time.Minute)
		must(r, r.c.Reconfigure(func(o *cache.Options) { o.TTL = time.Hour }))
		storedFor(time.Hour)

		names(r, r.c.Reconfigure(func(o *cache.Options) { o.TTL, o.Prefix = 1, "p" }), "Prefix")
		equal(r, "TTL after a refused change", r.c.Options().TTL, time.Hour)
		must(r, r.c.Reconfigure(func(o *cache.Options) { o.L1Size = cache.Off }))
		equal(r, "source", r.gets(r.never, "v").Source, cache.FromL2)
	})
}
