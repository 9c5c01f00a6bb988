package store

import (
	"sync/atomic"

	"github.com/hearsay-cache/hearsay/internal/arena"
	"github.com/hearsay-cache/hearsay/lru"
	"github.com/hearsay-cache/hearsay/store/internal/index"
	"github.com/hearsay-cache/hearsay/store/internal/postings"
	"github.com/hearsay-cache/hearsay/telemetry"
)

// reason indexes reasons.
type reason uint8

const (
	expired reason = iota
	nuked
	byKey
	byTag
	byURL
	purged
	reasonCount
)

func (r reason) public() telemetry.Reason {
	return [reasonCount]telemetry.Reason{
		telemetry.Expired, telemetry.LRUNuked, telemetry.KeyInvalidation,
		telemetry.AlternateKeyInvalidation, telemetry.URLInvalidation, telemetry.Purged,
	}[r]
}

type shard struct {
	rwlock
	hits, misses atomic.Uint64
	_            [80]byte // Keeps what readers write off the lines that they only read.

	contents

	watches map[uint64]*watch // The keys with loads in flight, by hash.
	inserts uint64
	deleted [reasonCount]uint64
	_       [64]byte
}

// contents is the part of a shard that Close throws away.
type contents struct {
	store    *Store
	arena    *arena.Arena
	index    index.Index
	caches   cacheTable
	bans     map[uint64][]*ban // By the hash of the tag or URL.
	postings postings.Set
	classes  [classCount]class
	queues   [queueCount]queue
	ghosts   lru.Ghosts
	// purged has the bits (see cacheBit) of the caches whose purge is not swept yet.
	purged uint64
	// sweeping is the same for the purges that the sweep under way is applying.
	sweeping uint64
	pages    int64 // What slabs and chains cost.
}

func (sh *shard) init(s *Store) {
	sh.store, sh.arena = s, s.arena
	sh.index, sh.postings, sh.ghosts = index.New(s.arena), postings.New(s.arena), lru.NewGhosts(s.arena)
	for i := range sh.queues {
		sh.queues[i].Table = lru.NewTable(s.arena)
	}
}

// find returns the object under a name, whatever its state.
func (sh *shard) find(n name) (item, bool) {
	probe := sh.index.Probe(n.short())
	for addr := probe.Next(); addr != 0; addr = probe.Next() {
		it := sh.item(addr)
		if int(it.keyLen) == len(n.key) && string(sh.key(it)) == n.key && sh.caches.byID[it.cache].name == n.cache {
			return it, true
		}
	}
	return item{}, false
}

func (sh *shard) count() int {
	return sh.queues[probation].objects + sh.queues[main].objects + sh.queues[guests].objects
}

// remove deletes an object, and reports it. Its row is outdated from then on.
// Another object may move, so items found earlier must be found again.
func (sh *shard) remove(it item, why reason) {
	sh.deleted[why]++
	if o := sh.store.opts.Observer; o != nil && o.Observed() {
		o.ObjectDeleted(sh.caches.byID[it.cache].name, string(sh.key(it)), why.public())
	}
	sh.index.Delete(it.hash, it.addr)
	sh.release(it)
	sh.store.objects.Add(-1)
}

// release frees all of an object but its index entry.
func (sh *shard) release(it item) {
	sh.queues[it.queue()].leave(it)
	sh.caches.release(sh.arena, it.cache, it.payload())
	if it.extended() {
		for _, alias := range sh.aliases(it).all {
			sh.postings.Delete(posting(sh.store.aliasHash(alias), it.hash))
		}
		if chain := sh.extension(it).chain; chain != 0 {
			sh.pages -= int64(sh.shape(it).blocks) * arena.Block.Cost()
			sh.arena.FreeChain(chain)
		}
	}
	sh.freeSlot(it)
}
