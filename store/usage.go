package store

import (
	"math"

	"github.com/hearsay-cache/hearsay/internal/arena"
	"github.com/hearsay-cache/hearsay/telemetry"
)

// SetLimit changes the memory limit. It evicts nothing: while the store holds
// more, writers shrink it only a little each, so that none of them has to do all
// the evicting. Call it again after evicting, to keep the ground gained.
func (s *Store) SetLimit(limit int64) {
	s.limit.Store(limit)
	s.marks.SetBudget(missShare(limit))
	budget := s.Budget(limit)
	s.budget.Store(budget)
	s.arena.SetLimit(max(budget, min(s.arena.Limit(), s.Used())))
}

// Budget returns what a limit leaves for Used. The miss table and the history
// get their shares first, whether or not they use them, so that no flood of
// misses or invalidations can push out an object.
func (s *Store) Budget(limit int64) int64 {
	aliases, purges := historyShare(limit)
	// Moving an object to another table takes a page without asking.
	slack := int64(len(s.shards)) * 2 * arena.Block.Cost()
	budget := limit - missShare(limit) - aliases - purges - min(slack+int64(s.hot)*8, limit/32) - arena.Slack(limit)
	if s.opts.Aside != nil {
		budget -= s.opts.Aside(limit)
	}
	return min(budget, arena.MaxLimit)
}

// Limit returns the memory limit.
func (s *Store) Limit() int64 { return s.limit.Load() }

// SetMaxObjects changes the most objects that are kept, and evicts down to it. 0 is no cap.
func (s *Store) SetMaxObjects(n int) {
	if s.maxObjects.Swap(int64(n)) != int64(n) {
		s.remeasure(s.objects.Load())
		for i := range s.shards {
			s.shards[i].lock()
			s.shards[i].report()
			s.shards[i].unlock()
		}
	}
	s.holdCount(math.MaxInt)
}

// Used returns the bytes that eviction can change: objects, index, tags and
// rows, and with them what was reserved or charged.
func (s *Store) Used() int64 { return s.arena.Used() }

// Held returns Used, the miss table and the history together.
func (s *Store) Held() int64 { return s.Used() + s.marks.Bytes() + s.history.bytes() }

// Resident returns all the memory that the store has from the system.
func (s *Store) Resident() int64 { return s.Held() + s.arena.Cached() }

// Charge counts memory that is held elsewhere toward the limit, without asking
// for room. A negative amount takes a charge back.
func (s *Store) Charge(bytes int64) { s.arena.Charge(bytes) }

// Objects returns the number of objects.
func (s *Store) Objects() (objects int64) {
	for i := range s.shards {
		s.shards[i].rlock()
		objects += int64(s.shards[i].count())
		s.shards[i].runlock()
	}
	return objects
}

// Trim gives freed memory back to the system, if there is more than keep.
func (s *Store) Trim(keep int64) {
	s.unshared.RLock()
	defer s.unshared.RUnlock()
	if !s.closed.Load() {
		s.arena.Trim(keep)
	}
}

// Claim takes from the quarter of the limit that buffers and unfinished
// transfers may hold together. A negative amount gives back, and always succeeds.
func (s *Store) Claim(bytes int64) bool {
	if s.reserved.Add(bytes) > s.limit.Load()/4 && bytes > 0 {
		s.reserved.Add(-bytes)
		return false
	}
	return true
}

// Reserve claims room for a buffer, counts it toward the limit and evicts for it.
func (s *Store) Reserve(bytes int64) bool {
	if !s.Claim(bytes) {
		return false
	}
	for !s.arena.TryCharge(bytes) {
		if !s.makeRoom(bytes) {
			s.Claim(-bytes)
			return false
		}
	}
	return true
}

// Unreserve undoes Reserve.
func (s *Store) Unreserve(bytes int64) {
	s.arena.Charge(-bytes)
	s.Claim(-bytes)
}

// Stats is what a store holds, and its counts since it started.
type Stats struct {
	telemetry.Usage
	Payload, MissMem      int64
	Hits, Misses, Inserts uint64
	Deleted               map[telemetry.Reason]uint64
}

// Stats adds up the shards, one after another.
func (s *Store) Stats() Stats {
	st := Stats{MissMem: s.marks.Bytes(), Deleted: make(map[telemetry.Reason]uint64, reasonCount)}
	for i := range s.shards {
		sh := &s.shards[i]
		sh.rlock()
		st.ObjectsMem += sh.pages + sh.index.Bytes() + sh.postings.Bytes()
		st.LRUMem += sh.ghosts.Bytes()
		for id := range sh.queues {
			q := &sh.queues[id]
			st.LRUMem += q.Bytes()
			st.ObjectsCount += int64(q.objects)
			st.Payload += q.bytes - int64(q.objects)*headerSize
		}
		st.Hits += sh.hitCount()
		st.Misses += sh.misses.Load()
		st.Inserts += sh.births - sh.marks
		for why, n := range sh.deleted {
			st.Deleted[reason(why).public()] += n
		}
		sh.runlock()
	}
	if !s.closed.Load() {
		st.TotalMem = s.Held()
	}
	return st
}

// Caches calls visit for each cache in each shard, under the shard's lock.
func (s *Store) Caches(visit func(name string, objects, payload int64)) {
	for i := range s.shards {
		sh := &s.shards[i]
		sh.rlock()
		for id, c := range sh.caches.counts {
			if c.objects > 0 {
				visit(sh.caches.byID[id].name, c.objects, c.payload)
			}
		}
		sh.runlock()
	}
}
