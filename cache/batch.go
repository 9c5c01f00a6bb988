package cache

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/hearsay-cache/hearsay/node"
)

// A BatchLoader reads many values from the source, under the same rules as a
// [Loader]. A key that it leaves out is absent. An error is that of every key.
// See [ForKey] for setting one key's TTL or tags.
type BatchLoader[V any] func(ctx context.Context, keys []string) (map[string]V, error)

// gatherPatience is how long the keys that have their leases wait for the next
// one. Without a bound, two batches that each hold a lease which the other
// wants would both stall until the lease timeout.
const gatherPatience = 50 * time.Millisecond

// A batch turns the loads of one GetBatch into as few calls as it can. Each key
// has an ordinary flight, which takes a seat in a group where it would run a loader.
type batch[V any] struct {
	cache   *Cache[V]
	ctx     context.Context // the caller's values
	load    BatchLoader[V]
	timeout time.Duration
	lookups chan struct{} // closed when every key has been looked up

	mu        sync.Mutex
	undecided int // the keys that have neither sat down nor given up their seat
	open      *group[V]
}

// seat is one key's place in a batch.
type seat[V any] struct {
	batch   *batch[V]
	key     string
	order   int
	decided bool // guarded by batch.mu
}

// group is the keys of one call of the loader.
type group[V any] struct {
	// Guarded by batch.mu while the group is open.
	seats      []*seat[V]
	directives directives
	waiting    int

	cancel   context.CancelCauseFunc
	progress chan struct{} // a key was decided
	complete chan struct{} // closed when the last one was
	done     chan struct{}
	values   map[string]V
	err      error
}

func (c *Cache[V]) newBatch(ctx context.Context, load BatchLoader[V], requests []*request[V]) *batch[V] {
	b := &batch[V]{
		cache: c, ctx: context.WithoutCancel(ctx), load: load, timeout: requests[0].loadTimeout(),
		lookups: make(chan struct{}), undecided: len(requests),
	}
	for i, r := range requests {
		r.seat = &seat[V]{batch: b, key: r.key, order: i}
	}
	return b
}

func (b *batch[V]) looked() { close(b.lookups) }

// giveUp tells the batch not to wait for this key. s may be nil.
func (s *seat[V]) giveUp() {
	if s != nil {
		s.batch.mu.Lock()
		defer s.batch.mu.Unlock()
		s.decide()
	}
}

func (s *seat[V]) decide() {
	if s.decided {
		return
	}
	s.decided = true
	b := s.batch
	b.undecided--
	switch {
	case b.open == nil:
	case b.undecided == 0:
		close(b.open.complete)
	default:
		select {
		case b.open.progress <- struct{}{}:
		default:
		}
	}
}

// load is the Loader of the seat's key.
func (s *seat[V]) load(ctx context.Context) (value V, err error) {
	g := s.sit(directivesOf(ctx))
	if g == nil {
		return value, node.ErrClosed
	}
	select {
	case <-g.done:
	case <-ctx.Done():
		s.batch.leave(g)
		return value, ctx.Err()
	}
	direct(ctx, func(w *wishes) { w.inherit(g.directives.collect()) })
	if g.err != nil {
		return value, g.err
	}
	value, found := g.values[s.key]
	if !found {
		return value, ErrNotFound
	}
	return value, nil
}

// sit adds the key to the open group, or to a new one. It returns nil if the storage is closed.
func (s *seat[V]) sit(d *directives) *group[V] {
	b := s.batch
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open == nil {
		ctx, cancel := context.WithCancelCause(b.ctx)
		g := &group[V]{
			directives: directives{byKey: map[string]*directives{}},
			cancel:     cancel,
			progress:   make(chan struct{}, 1),
			complete:   make(chan struct{}),
			done:       make(chan struct{}),
		}
		if !b.cache.host.Go(func(context.Context) { b.run(ctx, g) }) {
			cancel(nil)
			return nil
		}
		b.open = g
	}
	g := b.open
	g.seats = append(g.seats, s)
	g.directives.byKey[s.key] = d
	g.directives.outer = cmp.Or(g.directives.outer, d.outer) // A refresh has none.
	g.waiting++
	s.decide()
	return g
}

// leave ends g's load when the last of its keys no longer wants it.
func (b *batch[V]) leave(g *group[V]) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if g.waiting--; g.waiting == 0 {
		b.shut(g)
		g.cancel(context.Canceled)
	}
}

func (b *batch[V]) shut(g *group[V]) {
	if b.open == g {
		b.open = nil
	}
}

func (b *batch[V]) run(ctx context.Context, g *group[V]) {
	defer close(g.done)
	defer g.cancel(nil)
	if g.err = b.gather(ctx, g); g.err != nil {
		return
	}
	b.mu.Lock()
	b.shut(g)
	b.mu.Unlock()

	slices.SortFunc(g.seats, func(x, y *seat[V]) int { return cmp.Compare(x.order, y.order) })
	keys := make([]string, len(g.seats))
	for i, s := range g.seats {
		keys[i] = s.key
	}
	load := func(ctx context.Context) (map[string]V, error) { return b.load(ctx, keys) }
	g.values, g.err = runLoader(g.directives.attach(ctx), b.cache, b.timeout, load, attribute.Int("hearsay.keys", len(keys)))
}

// gather waits until no more keys are about to join g.
func (b *batch[V]) gather(ctx context.Context, g *group[V]) error {
	select {
	case <-b.lookups:
	case <-ctx.Done():
		return ctx.Err()
	}
	patience := time.NewTimer(gatherPatience)
	defer patience.Stop()
	for {
		select {
		case <-g.progress:
			patience.Reset(gatherPatience)
		case <-g.complete:
			return nil
		case <-patience.C:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
