package cache

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/node"
)

// withBusyCache passes test a cache that has a horizon, and a read that reports whether it had to load.
func withBusyCache(t *testing.T, ttl time.Duration, test func(t *testing.T, c *Cache[int], loads func() bool)) {
	synctest.Test(t, func(t *testing.T) {
		n, err := node.Start(t.Context(), config.Default())
		if err != nil {
			t.Fatal(err)
		}
		defer n.Close()
		c, _ := New[int](n, "c", Options{TTL: ttl})
		loads := func() (loaded bool) {
			if _, err := c.Get(t.Context(), "k", func(context.Context) (int, error) { loaded = true; return 0, nil }); err != nil {
				t.Fatal(err)
			}
			return loaded
		}
		for i := 0; c.horizon.time() == Forever; i++ {
			if i == 1_000_000 {
				t.Fatal("a busy cache got no horizon")
			}
			loads()
			synctest.Wait()
		}
		test(t, c, loads)
	})
}

func TestExpiryIsExactInABusyCache(t *testing.T) {
	const ttl, step = 2 * time.Second, 5 * time.Millisecond
	withBusyCache(t, ttl, func(t *testing.T, c *Cache[int], loads func() bool) {
		for elapsed := step; elapsed <= ttl; elapsed += step {
			time.Sleep(step)
			for i := range 1000 {
				if want := elapsed == ttl && i == 0; loads() != want {
					t.Fatalf("read %d after %v: loading should be %v", i, elapsed, want)
				}
			}
		}
		time.Sleep(ttl)
		if c.horizon.kept.Load() || !loads() {
			t.Fatal("an idle cache kept its horizon")
		}
	})
}

func TestStalledHorizonIsSoonNoticed(t *testing.T) {
	withBusyCache(t, time.Minute, func(t *testing.T, c *Cache[int], loads func() bool) {
		stalled := c.horizon.at.Load()
		time.Sleep(time.Hour)
		c.horizon.at.Store(stalled)
		for range clockEvery * len(c.counts.stripes) {
			if loads() {
				return
			}
		}
		t.Fatal("an expired value is still served")
	})
}
