package journal

import (
	"encoding/binary"
	"sort"

	"github.com/hearsay-cache/hearsay/cluster/internal/wire"
)

const (
	chunkSize = 4 << 10
	chunkCost = 64 // Beside its data.
)

type chunk struct {
	last    uint64 // The number of its last entry.
	entries uint64
	touched uint64 // What Append was last given.
	data    []byte
}

// Tape holds numbered entries, the first being 1, and forgets the oldest when
// told to. The zero value is empty.
type Tape struct {
	chunks []chunk
	last   uint64
	bytes  int64
}

// Last returns the number of the latest entry, whether or not it is still held.
func (t *Tape) Last() uint64 { return t.last }

// First returns the number of the oldest entry that is held, or of the next.
func (t *Tape) First() uint64 {
	if len(t.chunks) == 0 {
		return t.last + 1
	}
	return t.chunks[0].last - t.chunks[0].entries + 1
}

// Bytes returns the memory that the tape takes.
func (t *Tape) Bytes() int64 { return t.bytes }

// Append adds a copy of an entry. touched orders the chunks of several tapes by age.
func (t *Tape) Append(entry []byte, touched uint64) {
	if n := len(t.chunks); n == 0 || len(t.chunks[n-1].data)+len(entry)+binary.MaxVarintLen32 > chunkSize {
		var data []byte
		if n > 0 { // A tape that is seldom used stays small.
			data = make([]byte, 0, chunkSize)
		}
		t.chunks = append(t.chunks, chunk{data: data})
		t.bytes += chunkCost + int64(cap(data))
	}
	c := &t.chunks[len(t.chunks)-1]
	before := cap(c.data)
	c.data = append(binary.AppendUvarint(c.data, uint64(len(entry))), entry...)
	t.bytes += int64(cap(c.data) - before)
	t.last++
	c.last, c.touched = t.last, touched
	c.entries++
}

// Read returns entries from one that is held up to the end of its chunk, as a
// run, and how many they are. The bytes never change, so they can be used
// without the lock that guards the tape.
func (t *Tape) Read(from uint64) (run []byte, entries uint64) {
	c := &t.chunks[sort.Search(len(t.chunks), func(i int) bool { return t.chunks[i].last >= from })]
	run, entries = c.data, c.last-from+1
	for range c.entries - entries {
		_, run, _ = wire.Cut(run)
	}
	return run, entries
}

// DropOldest forgets the oldest chunk.
func (t *Tape) DropOldest() {
	t.bytes -= chunkCost + int64(cap(t.chunks[0].data))
	t.chunks[0] = chunk{}
	t.chunks = t.chunks[1:]
}

// DropThrough forgets the chunks with no entry after n.
func (t *Tape) DropThrough(n uint64) {
	for len(t.chunks) > 0 && t.chunks[0].last <= n {
		t.DropOldest()
	}
}
