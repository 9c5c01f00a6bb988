// Package store is one node's object table and miss table. It knows nothing of
// HTTP or peers.
//
// Objects, their index, their tags and their LRU rows live in an arena outside
// the Go heap, and callers only ever get copies. The table is split into shards
// by a seeded hash of cache name and key. A shard's lock guards everything in
// it; a reader holds it shared, and changes only an object's state word. No
// operation holds two shard locks, or one for more than a bounded step.
//
// Invariants:
//   - Every object has one index entry, one posting for each tag and URL, and
//     exactly one current row, in the LRU table that its state names.
//   - The slots of each size class are dense: removing one moves the last
//     into its place. Only a writer that evicts for itself leaves holes, a slab's worth at most.
//   - An invalidation is first noted for the load check and then applied, and a
//     checked insert checks and inserts under the shard's lock. So whichever
//     comes first, the object is gone when the invalidation returns.
//   - An invalidation too large to finish at once leaves a ban, which hides
//     the objects from readers until SweepExpired has removed them.
//
// Programs use package node. This package is one of its parts, and cannot be
// used alone.
package store

import (
	"hash/maphash"
	"math/bits"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearsay-cache/hearsay/internal/arena"
	"github.com/hearsay-cache/hearsay/store/internal/index"
	"github.com/hearsay-cache/hearsay/store/internal/misses"
	"github.com/hearsay-cache/hearsay/telemetry"
)

const (
	maxShards = 256
	// Each shard may waste half a slab for each size class, so a small limit gets few.
	bytesPerShard = 16 << 20
	// maxHot entries, of 8 bytes, still fit a processor's second-level cache.
	maxHot = 1 << 16
	// firstSeq leaves room below for the rows that a warm-up puts before all others.
	firstSeq = 1 << 48
)

// Observer hears of deleted objects. Its methods are called under a shard's lock.
type Observer interface {
	// Observed reports whether ObjectDeleted is worth the copy of a key.
	Observed() bool
	ObjectDeleted(cache, key string, reason telemetry.Reason)
}

// Options are what is fixed for a store's life.
type Options struct {
	// PlainLRU evicts in order of last use, with no protection from scans.
	PlainLRU bool
	// Aside returns how much of a limit another part of the node keeps for itself. It may be nil.
	Aside    func(limit int64) int64
	Observer Observer // May be nil.
	// Clock is what the store's clock reads at the start.
	Clock time.Duration
}

// Store is safe for concurrent use.
type Store struct {
	arena     *arena.Arena
	shards    []shard
	seed      maphash.Seed
	start     time.Time
	opts      Options
	hot       int // The entries in front of the shards' indexes.
	hall      hall
	largeFrom int64 // The number of objects from which the store is large.

	limit      atomic.Int64
	budget     atomic.Int64 // The limit's Budget, which the arena's limit comes down to.
	maxObjects atomic.Int64
	closed     atomic.Bool
	large      atomic.Bool
	stamps     atomic.Pointer[stamps] // nil until the first Stamp.
	backlog    chan struct{}

	_ [64]byte // What is above is read by every operation; what is below is written by many.
	// seq numbers rows and invalidations in the order that they happen.
	seq      atomic.Uint64
	objects  atomic.Int64
	_        [64]byte
	oldest   atomic.Uint64 // The number of the last row put before all others.
	turn     atomic.Uint32 // Where eviction looks next.
	reserved atomic.Int64
	balance  balance
	// newGuests says that guests have come since all of them were last found within their share.
	newGuests atomic.Bool

	// unshared is held shared by whoever touches the arena without a shard's lock, and by Close alone.
	unshared sync.RWMutex
	history  history
	marks    misses.Table
}

// New returns an empty store, which owns the arena from then on. The arena's
// limit is the first memory limit, and decides the number of shards.
func New(a *arena.Arena, opts Options) *Store {
	limit := a.Limit()
	s := &Store{
		arena: a, seed: maphash.MakeSeed(), start: time.Now().Add(-opts.Clock),
		opts: opts, backlog: make(chan struct{}, 1),
	}
	s.seq.Store(firstSeq)
	s.oldest.Store(firstSeq)
	s.balance.share.Store(firstShare)
	n := min(limit/bytesPerShard, int64(8*runtime.GOMAXPROCS(0)), maxShards)
	s.shards = make([]shard, 1<<(bits.Len64(uint64(max(n, 1)))-1))
	s.largeFrom = largeShard * int64(len(s.shards))
	s.hot = min(max(1<<bits.Len64(uint64(limit/8192)), 64), maxHot)
	for i := range s.shards {
		sh := &s.shards[i]
		sh.store, sh.arena, sh.number, sh.drained = s, s.arena, i, make(chan struct{}, 1)
		sh.index.Init(s.arena, s.hot/len(s.shards))
		sh.reset()
	}
	s.hall.init(len(s.shards))
	s.SetLimit(limit)
	return s
}

// Close frees everything. Afterwards reads miss and writes return ErrClosed.
func (s *Store) Close() {
	s.unshared.Lock()
	defer s.unshared.Unlock()
	if s.closed.Swap(true) {
		return
	}
	for i := range s.shards {
		sh := &s.shards[i]
		sh.lock()
		sh.reset()
		sh.unlock()
	}
	s.objects.Store(0)
	s.marks.SetBudget(0)
	s.arena.Close()
}

// now is the store's clock: monotonic nanoseconds.
func (s *Store) now() int64 { return int64(time.Since(s.start)) }

// name is a key with its hashes. It is passed by pointer: the compiler copies a
// struct of this size through memory, in a way that stalls the processor.
type name struct {
	cache, key string
	hash       uint64 // Its top 8 bits choose the shard, and some lower ones the stamp.
	short      uint32 // The hash within the shard, made of the bottom 32 bits.
}

// name is inlined, so its result stays on the caller's stack.
func (s *Store) name(cache, key string) *name {
	n := new(name)
	n.set(s.seed, cache, key)
	return n
}

func (n *name) set(seed maphash.Seed, cache, key string) {
	hash := maphash.String(seed, key) ^ bits.RotateLeft64(maphash.String(seed, cache), 17)
	n.cache, n.key, n.hash, n.short = cache, key, hash, index.Hash(uint32(hash))
}

func (s *Store) shard(n *name) *shard { return &s.shards[int(n.hash>>56)&(len(s.shards)-1)] }
