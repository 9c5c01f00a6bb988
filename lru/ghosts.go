package lru

import "github.com/hearsay-cache/hearsay/internal/arena"

const (
	ghostWays      = 7
	bucketSize     = 4 * (ghostWays + 1)
	bucketsPerPage = arena.BlockSize / bucketSize
)

// bucket holds references plus one; 0 is a free place.
type bucket struct {
	probation [ghostWays]uint32 // Youngest first.
	main      uint32
}

// Ghost is what is remembered of an object.
type Ghost uint8

// The two ghosts that have only just left stand for the same number of
// evictions, a seventh of the memory. So how often each comes back tells which
// table would gain more from growing.
const (
	Forgotten Ghost = iota
	LeftProbation
	JustLeftProbation
	JustLeftMain
)

// Ghosts is the memory of recent evictions. It is many short queues and not
// one long one, which keeps about the same objects in 4 bytes each, with no index.
type Ghosts struct {
	arena   *arena.Arena
	pages   []arena.Page
	buckets int
}

// NewGhosts returns a memory that holds nothing until it is sized.
func NewGhosts(a *arena.Arena) Ghosts { return Ghosts{arena: a} }

// Bytes returns what the memory counts toward the limit.
func (g *Ghosts) Bytes() int64 { return int64(len(g.pages)) * arena.Block.Cost() }

// Sized reports whether the memory can hold anything.
func (g *Ghosts) Sized() bool { return g.buckets > 0 }

// Fit sizes the memory for about n evictions from probation. A change of size forgets them all,
// so it is made only when n is far off. Without room for more pages, it waits
// for a later call.
func (g *Ghosts) Fit(n int) {
	buckets := (n + ghostWays - 1) / ghostWays
	if buckets*3/4 <= g.buckets && g.buckets <= buckets*3/2+min(buckets, 2) {
		return
	}
	pages := (buckets + bucketsPerPage - 1) / bucketsPerPage
	// Eviction is what sizes the memory, so there is never much room: it takes
	// what there is, and changes size when it has enough.
	for one := (arena.Need{Blocks: 1}); len(g.pages) < pages; {
		if !g.arena.Hold(one) {
			return
		}
		g.pages = append(g.pages, g.arena.Alloc(arena.Block))
		g.arena.Unhold(one)
	}
	for _, p := range g.pages[pages:] {
		g.arena.Free(arena.Block, p)
	}
	g.pages, g.buckets = g.pages[:pages], buckets
	for _, p := range g.pages {
		clear(g.arena.Bytes(p.Addr(), arena.BlockSize))
	}
}

func (g *Ghosts) addr(ref uint32) arena.Addr {
	i := uint64(ref*0x9e3779b1) * uint64(g.buckets) >> 32
	return g.pages[i/bucketsPerPage].Addr() + arena.Addr(i%bucketsPerPage*bucketSize)
}

func (g *Ghosts) bucket(ref uint32) *bucket { return arena.At[bucket](g.arena, g.addr(ref)) }

// Prefetch asks for the memory that Add or Take will need.
func (g *Ghosts) Prefetch(ref uint32) {
	if g.buckets > 0 {
		g.arena.Prefetch(g.addr(ref), bucketSize)
	}
}

// Add remembers an object that was evicted, from probation or else from the
// main table, and forgets an older one.
func (g *Ghosts) Add(ref uint32, probation bool) {
	if g.buckets == 0 {
		return
	}
	if b := g.bucket(ref); probation {
		copy(b.probation[1:], b.probation[:])
		b.probation[0] = ref + 1
	} else {
		b.main = ref + 1
	}
}

// Take returns what is remembered of an object, and forgets it.
func (g *Ghosts) Take(ref uint32) Ghost {
	if g.buckets == 0 {
		return Forgotten
	}
	b := g.bucket(ref)
	if b.main == ref+1 {
		b.main = 0
		return JustLeftMain
	}
	for i := range b.probation {
		if b.probation[i] == ref+1 {
			if b.probation[i] = 0; i == 0 {
				return JustLeftProbation
			}
			return LeftProbation
		}
	}
	return Forgotten
}
