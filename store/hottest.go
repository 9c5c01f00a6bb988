package store

import (
	"context"
	"math"
	"math/bits"
	"slices"

	"github.com/hearsay-cache/hearsay/internal/arena"
	"github.com/hearsay-cache/hearsay/store/internal/index"
)

// rankRun is how many slabs a ranking reads under one hold of the shared lock.
const rankRun = 16

// Ranking lists the objects that were most recently used at one moment. The
// caller must Close it. It is not safe for concurrent use.
//
// It sorts by the time of use on each object, and does not follow the LRU
// tables, where a scan-resistant store leaves no row for a read.
type Ranking struct {
	store   *Store
	scratch arena.Scratch
	ranks   []uint64
}

// rank packs what orders an object above what finds it again: its idle time as
// a small float, its reads, its shard and its hash.
func rank(it item, shard int, now int64) uint64 {
	const mantissa = 20
	state := it.state.Load()
	age := uint64(idle(state, now))
	exponent := max(bits.Len64(age)-mantissa, 0)
	order := (uint64(exponent)<<mantissa|age>>exponent)<<2 | (readsMask - state&readsMask)
	return (order<<8|uint64(shard))<<index.HashBits | uint64(it.hash)
}

// Hottest ranks the n most recently used objects; fewer, if there is no room
// for the 8 bytes that each takes.
func (s *Store) Hottest(ctx context.Context, n int) *Ranking {
	r := &Ranking{store: s}
	objects := int(s.objects.Load())
	objects += objects/16 + 64 // Some arrive meanwhile.
	n = min(n, objects)
	size := min(2*n, objects+objects/16)
	for ; n > 0 && !s.Reserve(int64(size)*8); size /= 2 {
		n /= 2
	}
	if n == 0 {
		return r
	}
	var err error
	if r.scratch, err = arena.NewScratch(size); err != nil {
		s.Unreserve(int64(size) * 8)
		return r
	}

	ranks, worst, now := r.scratch.Words[:0], uint64(math.MaxUint64), s.now()
	var run []uint64
	for i := range s.shards {
		for id := range uint8(classCount) {
			for next := math.MaxInt; next >= 0 && ctx.Err() == nil; {
				run, next = s.shards[i].rankSlabs(run[:0], i, id, next, now)
				for _, rank := range run {
					if len(ranks) == size {
						slices.Sort(ranks)
						ranks = ranks[:min(n, size-1)]
						worst = r.scratch.Words[len(ranks)]
					}
					if rank < worst {
						ranks = append(ranks, rank)
					}
				}
			}
		}
	}
	slices.Sort(ranks)
	ranks = slices.Compact(ranks)
	r.ranks = ranks[:min(n, len(ranks))]
	return r
}

// rankSlabs appends the ranks in a run of slabs, from one downwards, and returns the next.
func (sh *shard) rankSlabs(dst []uint64, shard int, id uint8, from int, now int64) ([]uint64, int) {
	sh.rlock()
	defer sh.runlock()
	c := &sh.classes[id]
	i := min(from, len(c.slabs)-1)
	for stop := max(i-rankRun, -1); i > stop; i-- {
		for slot := range c.used(id, i) {
			dst = append(dst, rank(sh.item(slotAddr(c.slabs[i].page, id, slot)), shard, now))
		}
	}
	return dst, i
}

// Len returns how many places of the ranking are left.
func (r *Ranking) Len() int { return len(r.ranks) }

// Next takes the next place, and calls visit for the object there, if it is
// still held. Rarely, two objects share a place. visit runs under a shard's lock.
func (r *Ranking) Next(visit func(cache, key string)) {
	rank := r.ranks[0]
	r.ranks = r.ranks[1:]
	sh := &r.store.shards[uint8(rank>>index.HashBits)]
	sh.rlock()
	defer sh.runlock()
	probe := sh.index.Probe(uint32(rank % (1 << index.HashBits)))
	for addr := probe.Next(); addr != 0; addr = probe.Next() {
		it := sh.item(addr)
		visit(sh.caches.byID[it.cache].name, string(sh.key(it)))
	}
}

// Close frees the ranking.
func (r *Ranking) Close() {
	r.store.Unreserve(int64(len(r.scratch.Words)) * 8)
	r.ranks = nil
	r.scratch.Free()
}
