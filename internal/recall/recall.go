// Package recall remembers, in bounded memory, when names were last
// invalidated. It is exact about what it still holds, and tells its owner when
// it forgets, so that the owner can doubt everything older.
package recall

// entryCost is about what Go's map spends on an entry, at its emptiest.
const entryCost = 40

// Table maps the hashes of names to numbers that only grow. It keeps two
// generations, and forgets the older when the newer is full. The zero value is
// ready. It is not safe for concurrent use.
type Table struct{ young, old map[uint64]uint64 }

// Put notes n for the name, in a table that may take budget bytes. If it
// reports true, it first forgot everything that was Put before the previous
// time that it reported true.
func (t *Table) Put(name, n uint64, budget int64) (turned bool) {
	if int64(len(t.young)) >= max(budget/entryCost/2, 16) {
		t.old, t.young = t.young, nil
		turned = true
	}
	if t.young == nil {
		t.young = make(map[uint64]uint64)
	}
	t.young[name] = n
	return turned
}

// Get returns the name's number, or 0.
func (t *Table) Get(name uint64) uint64 {
	if n, ok := t.young[name]; ok {
		return n
	}
	return t.old[name]
}

// Bytes returns about how much memory the table takes.
func (t *Table) Bytes() int64 { return int64(len(t.young)+len(t.old)) * entryCost }
