package store

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// Taking a shard's lock, even shared, moves a line of memory between processors,
// which costs as much as the rest of a hit. So while a shard sees only reads, it
// is open: a reader announces itself in a seat of its own processor, and leaves
// the lock alone. A writer closes the shard, and waits for the seats to empty.

// quietHits is how many hits without a write open a shard.
const quietHits = 32

// seat is where one processor's readers of one shard count themselves.
type seat struct {
	readers atomic.Int64
	hits    atomic.Uint64
}

// row is a processor's seats, by shard. Processors may share one.
type row struct{ seats []seat }

// hall holds the rows.
type hall struct {
	rows []row
	next atomic.Uint32
	pool sync.Pool // Remembers which row a processor uses.
}

func (h *hall) init(shards int) {
	h.rows = make([]row, 2*runtime.GOMAXPROCS(0))
	for i := range h.rows {
		h.rows[i].seats = make([]seat, shards, max(shards, 8)) // No two rows share a line.
	}
	h.pool.New = func() any { return &h.rows[h.next.Add(1)%uint32(len(h.rows))] }
}

// enter is rlock for the read of one key. It returns the seat to leave by, which may be nil.
func (sh *shard) enter() *seat {
	if sh.open.Load() {
		h := &sh.store.hall
		r := h.pool.Get().(*row)
		h.pool.Put(r)
		s := &r.seats[sh.number]
		if s.readers.Add(1); sh.open.Load() {
			return s
		}
		s.readers.Add(-1)
	}
	sh.rlock()
	return nil
}

func (sh *shard) leave(s *seat) {
	if s != nil {
		s.readers.Add(-1)
	} else {
		sh.runlock()
	}
}

// hit counts a hit, between enter and leave.
func (sh *shard) hit(s *seat) {
	if s != nil {
		s.hits.Add(1)
	} else if sh.hits.Add(1) == sh.calm+quietHits {
		sh.open.Store(true)
	}
}

func (sh *shard) hitCount() uint64 {
	hits := sh.hits.Load()
	for _, r := range sh.store.hall.rows {
		hits += r.seats[sh.number].hits.Load()
	}
	return hits
}

// lock takes the shard for writing.
func (sh *shard) lock() {
	sh.rwlock.lock()
	sh.calm = sh.hits.Load()
	if !sh.open.Load() {
		return
	}
	sh.open.Store(false)
	for _, r := range sh.store.hall.rows {
		for i := 0; r.seats[sh.number].readers.Load() != 0; i++ {
			if i > spins {
				runtime.Gosched()
			}
		}
	}
}
