package cache_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hearsay-cache/hearsay/cache"
	"github.com/hearsay-cache/hearsay/cache/internal/conformance"
	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/node"
)

var errDown = errors.New("source down")

func TestConformance(t *testing.T) {
	conformance.Run(t, func(t *testing.T, test func(*testing.T, cache.Storage)) {
		synctest.Test(t, func(t *testing.T) { test(t, startNode(t, testConfig())) })
	})
}

func testConfig() config.Config {
	cfg := config.Default()
	cfg.MemoryLimit = config.Bytes(32 << 20)
	return cfg
}

func startNode(t testing.TB, cfg config.Config, opts ...node.Option) *node.Node {
	t.Helper()
	n, err := node.Start(context.Background(), cfg, opts...)
	must(t, err)
	t.Cleanup(func() { n.Close() })
	return n
}

func newCache[V any](t testing.TB, s cache.Storage, opts cache.Options, typed ...cache.TypedOption[V]) *cache.Cache[V] {
	t.Helper()
	c, err := cache.New(s, "c", opts, typed...)
	must(t, err)
	return c
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fails(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

type result = cache.Result[string]

// rig is a cache of strings over its own node, under fake time. Its helpers work on the key "k".
type rig struct {
	*testing.T
	c    *cache.Cache[string]
	node *node.Node
	ctx  context.Context
}

func withRig(t *testing.T, opts cache.Options, test func(r rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		n := startNode(t, testConfig())
		test(rig{T: t, c: newCache[string](t, n, opts), node: n, ctx: t.Context()})
	})
}

// withAndWithoutL1 runs test twice: L1 must make no difference to it.
func withAndWithoutL1(t *testing.T, opts cache.Options, test func(r rig)) {
	t.Helper()
	t.Run("L1", func(t *testing.T) { withRig(t, opts, test) })
	opts.L1Size = cache.Off
	t.Run("NoL1", func(t *testing.T) { withRig(t, opts, test) })
}

// gets checks a read's value, and then lets background work come to rest.
func (r rig) gets(load cache.Loader[string], want string, opts ...cache.Option) result {
	r.Helper()
	res, err := r.c.GetDetailed(r.ctx, "k", load, opts...)
	must(r, err)
	equal(r, "value", res.Value, want)
	synctest.Wait()
	return res
}

func (r rig) getFails(load cache.Loader[string], want error, opts ...cache.Option) {
	r.Helper()
	_ = r.getError(load, want, opts...)
}

// getError is getFails for a closer look at the error.
func (r rig) getError(load cache.Loader[string], want error, opts ...cache.Option) error {
	r.Helper()
	_, err := r.c.Get(r.ctx, "k", load, opts...)
	fails(r, err, want)
	return err
}

func (r rig) lookupFails(want error) {
	r.Helper()
	_, err := r.c.Lookup(r.ctx, "k")
	fails(r, err, want)
}

// never is a loader that must not run.
func (r rig) never(context.Context) (string, error) {
	r.Error("a loader ran that should not have")
	return "", errDown
}

// pending is a Get in the background.
type pending struct {
	testing.TB
	done chan struct{}
	res  result
	err  error
}

// start begins a Get, and returns once it is blocked or done.
func (r rig) start(ctx context.Context, load cache.Loader[string], opts ...cache.Option) *pending {
	p := &pending{TB: r, done: make(chan struct{})}
	go func() {
		defer close(p.done)
		p.res, p.err = r.c.GetDetailed(ctx, "k", load, opts...)
	}()
	synctest.Wait()
	return p
}

func (p *pending) yields(want string) result {
	p.Helper()
	<-p.done
	must(p, p.err)
	equal(p, "value", p.res.Value, want)
	return p.res
}

func (p *pending) fails(want error) {
	p.Helper()
	<-p.done
	fails(p, p.err, want)
}

// source is a loader with a fixed answer that takes a fixed time.
type source struct {
	value string
	err   error
	takes time.Duration
	calls atomic.Int64
}

func (s *source) load(ctx context.Context) (string, error) {
	s.calls.Add(1)
	select {
	case <-time.After(s.takes):
		return s.value, s.err
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

func slow(value string, takes time.Duration) cache.Loader[string] {
	return (&source{value: value, takes: takes}).load
}

func yield(value string) cache.Loader[string] {
	return func(context.Context) (string, error) { return value, nil }
}

func fail(err error) cache.Loader[string] {
	return func(context.Context) (string, error) { return "", err }
}

// pass moves fake time on, and lets what is due by then happen.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}
