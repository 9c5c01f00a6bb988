package lru

import "github.com/hearsay-cache/hearsay/internal/arena"

const (
	ghostWays      = 8
	bucketsPerPage = arena.BlockSize / 4 / ghostWays
)

// bucket holds references plus one, youngest first; 0 is a free place.
type bucket [ghostWays]uint32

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

// Fit sizes the memory for about n objects. A change of size forgets them all,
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

func (g *Ghosts) bucket(ref uint32) *bucket {
	i := uint64(ref*0x9e3779b1) * uint64(g.buckets) >> 32
	return &arena.At[[bucketsPerPage]bucket](g.arena, g.pages[i/bucketsPerPage].Addr())[i%bucketsPerPage]
}

// Add remembers an evicted object, and forgets an older one.
func (g *Ghosts) Add(ref uint32) {
	if g.buckets == 0 {
		return
	}
	b := g.bucket(ref)
	copy(b[1:], b[:])
	b[0] = ref + 1
}

// Take reports whether the object was evicted recently, and forgets it.
func (g *Ghosts) Take(ref uint32) bool {
	if g.buckets == 0 {
		return false
	}
	b := g.bucket(ref)
	for i, r := range b {
		if r == ref+1 {
			copy(b[i:], b[i+1:])
			b[ghostWays-1] = 0
			return true
		}
	}
	return false
}
