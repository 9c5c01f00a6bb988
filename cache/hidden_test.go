package cache_test

import (
	"context"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hearsay-cache/hearsay/cache"
	"github.com/hearsay-cache/hearsay/internal/testbed"
	"github.com/hearsay-cache/hearsay/node"
)

func TestErrorsThatNoCallerSeesAreLogged(t *testing.T) {
	failing := (&source{err: errDown, takes: 2 * time.Second}).load
	crashing := wishing(failing, func(context.Context) { time.Sleep(2 * time.Second); panic("boom") })
	const stack = "hidden_test.go"
	for name, test := range map[string]struct {
		run    func(rig)
		text   string
		logged bool
	}{
		"seen by its caller": {func(r rig) { r.getFails(failing, errDown) }, errDown.Error(), false},
		"in a refresh":       {func(r rig) { r.goStale(); r.getsStale(failing) }, errDown.Error(), true},
		"behind a resurrected value": {func(r rig) {
			r.goStale()
			r.getsStale(failing, cache.WithWaitForRefresh(true), cache.WithResurrect(time.Second))
		}, errDown.Error(), true},
		"after the wait timed out": {func(r rig) {
			r.getFails(failing, cache.ErrTimeout, cache.WithWaitTimeout(time.Second))
		}, errDown.Error(), true},
		"panic in a refresh": {func(r rig) { r.goStale(); r.getsStale(crashing) }, stack, true},
		"panic after the load timed out": {func(r rig) {
			r.getFails(crashing, cache.ErrTimeout, cache.WithLoadTimeout(time.Second))
		}, stack, true},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				log := new(testbed.Log)
				n := startNode(t, testConfig(), node.WithLogger(slog.New(slog.NewTextHandler(log, nil))))
				test.run(rig{T: t, c: newCache[string](t, n, cache.Options{TTL: time.Minute, Grace: time.Hour}), node: n, ctx: t.Context()})
				pass(time.Minute)
				equal(t, "logged", strings.Count(log.String(), test.text) > 0, test.logged)
			})
		})
	}
}

func TestResultsThatAreNotCachedDoNotFloodTheLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, cfg := new(testbed.Log), testConfig()
		cfg.MaxObjectSize = 1 << 10
		n := startNode(t, cfg, node.WithLogger(slog.New(slog.NewTextHandler(log, nil))))
		r, large := rig{T: t, c: newCache[string](t, n, cache.Options{}), node: n, ctx: t.Context()}, strings.Repeat("v", 2<<10)
		for range 20 {
			r.gets(yield(large), large)
			pass(100 * time.Millisecond)
		}
		equal(t, "lines in two seconds", strings.Count(log.String(), "not cached"), 2)
		equal(t, "storage errors", r.c.Stats().StorageErrors, 20)
	})
}
