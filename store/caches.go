package store

import (
	"strings"

	"github.com/hearsay-cache/hearsay/internal/arena"
)

const (
	// maxCaches is how many named caches can have objects in one shard at a time.
	maxCaches = 4096
	// cacheCost is about what a cache takes on the heap, beside its name.
	cacheCost = 128
)

// cacheTable gives small numbers to the names of the caches that have objects in a shard.
type cacheTable struct {
	byID   []cacheInfo
	byName map[string]uint16
	free   []uint16
	recent uint16
}

type cacheInfo struct {
	name string
	cutoff
	objects, payload int64
}

func (t *cacheTable) lookup(name string) (uint16, bool) {
	if int(t.recent) < len(t.byID) && t.byID[t.recent].name == name {
		return t.recent, true
	}
	id, ok := t.byName[name]
	return id, ok
}

func (t *cacheTable) full() bool { return len(t.byName) == maxCaches }

// retain counts one more object in a cache.
func (t *cacheTable) retain(a *arena.Arena, name string, payload int64) uint16 {
	id, ok := t.lookup(name)
	if !ok {
		if last := len(t.free) - 1; last >= 0 {
			id, t.free = t.free[last], t.free[:last]
		} else {
			id, t.byID = uint16(len(t.byID)), append(t.byID, cacheInfo{})
		}
		if t.byName == nil {
			t.byName = make(map[string]uint16)
		}
		name = strings.Clone(name) // It may be part of something large.
		t.byID[id].name, t.byName[name] = name, id
		a.Charge(int64(cacheCost + len(name)))
	}
	t.recent = id
	t.byID[id].objects++
	t.byID[id].payload += payload
	return id
}

func (t *cacheTable) release(a *arena.Arena, id uint16, payload int64) {
	c := &t.byID[id]
	c.payload -= payload
	if c.objects--; c.objects > 0 {
		return
	}
	a.Charge(-int64(cacheCost + len(c.name)))
	delete(t.byName, c.name)
	*c = cacheInfo{}
	t.free = append(t.free, id)
}
