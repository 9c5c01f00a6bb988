// Package loan lends out copies of a node's objects for as long as it takes to
// send them.
//
// A small object goes into a pooled buffer. A large one is counted toward the
// node's limit, and all who send it at the same time share one copy: a thousand
// slow downloads of a file cost its size once.
//
// Lender.mu guards the table of shared copies and each copy's fields. Nothing
// is called while it is held. A lock of Lender.turns is held across the lookup
// of a large object. The bytes of a copy never change.
package loan

import (
	"bytes"
	"context"
	"errors"
	"hash/maphash"
	"sync"
	"time"

	"github.com/hearsay-cache/hearsay/node"
)

const (
	// maxPooled is the largest object that is not counted and shared.
	maxPooled = 256 << 10
	// recheck is how often a shared copy is looked up again, so that its
	// object still counts as used.
	recheck = time.Second
)

// ErrNoRoom means that the node has the object, but no memory for a copy.
var ErrNoRoom = errors.New("no memory for a copy of the object")

// Lender lends the objects of one cache. It is safe for concurrent use.
type Lender struct {
	node  *node.Node
	cache string
	pool  sync.Pool
	seed  maphash.Seed
	turns [64]sync.Mutex

	mu     sync.Mutex
	shared map[string]*sharedCopy
}

type sharedCopy struct {
	key   string
	users int
	entry node.Entry
	stamp node.Stamp
	at    time.Time
}

// Loan is an entry whose Value is read-only, and valid until Return.
type Loan struct {
	node.Entry
	buf    *[]byte
	shared *sharedCopy
}

// New returns a Lender.
func New(n *node.Node, cache string) *Lender {
	l := &Lender{node: n, cache: cache, seed: maphash.MakeSeed(), shared: make(map[string]*sharedCopy)}
	l.pool.New = func() any { return new([]byte) }
	return l
}

// Borrow is Node.Lookup. It can also fail with ErrNoRoom.
func (l *Lender) Borrow(ctx context.Context, key string) (Loan, error) {
	var stamp node.Stamp
	var at time.Time // If it stays zero, nobody joins the copy before another lookup.
	if l.node.ValueSize(l.cache, key) > maxPooled {
		// Of a crowd that comes at once, one makes the copy and the others find it.
		turn := &l.turns[maphash.String(l.seed, key)%uint64(len(l.turns))]
		turn.Lock()
		defer turn.Unlock()
		if loan, ok := l.join(key); ok {
			return loan, nil
		}
		stamp, at = l.node.Stamp(l.cache, key), time.Now()
	}
	buf := l.pool.Get().(*[]byte)
	entry, err := l.node.Lookup(ctx, l.cache, key, *buf)
	if err == nil && len(entry.Value) <= maxPooled {
		if cap(entry.Value) > cap(*buf) {
			*buf = entry.Value[:0:min(cap(entry.Value), maxPooled)] // A large value must never land in it.
		}
		return Loan{Entry: entry, buf: buf}, nil
	}
	l.pool.Put(buf)
	if err != nil {
		return Loan{}, err
	}
	return l.share(&sharedCopy{key: key, users: 1, entry: entry, stamp: stamp, at: at})
}

// join lends the shared copy of key without a lookup, if it is surely current.
func (l *Lender) join(key string) (Loan, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.shared[key]
	if c == nil || !c.stamp.Current() {
		return Loan{}, false
	}
	entry, passed := c.entry, time.Since(c.at)
	left := entry.Remaining // until the entry changes by itself
	if entry.State == node.Stale {
		left += entry.Grace
	}
	if passed >= min(left, recheck) || len(entry.Mark) > 0 {
		return Loan{}, false
	}
	entry.Remaining -= passed
	c.users++
	return Loan{Entry: entry, shared: c}, true
}

// Unchanged reports whether nothing has removed or replaced what was lent.
func (l *Lender) Unchanged(ctx context.Context, key string, loan *Loan) bool {
	if c := loan.shared; c != nil {
		l.mu.Lock()
		current := !c.at.IsZero() && c.stamp.Current()
		l.mu.Unlock()
		if current {
			return true
		}
	}
	now, err := l.node.Peek(ctx, l.cache, key)
	return err == nil && bytes.Equal(now.Value, loan.Value)
}

// share lends the copy that others are sending if it is of the same version,
// and else the new one.
func (l *Lender) share(fresh *sharedCopy) (Loan, error) {
	if loan, ok := l.adopt(fresh, false); ok {
		return loan, nil
	}
	size := int64(len(fresh.entry.Value))
	if !l.node.Reserve(size) {
		return Loan{}, ErrNoRoom
	}
	loan, _ := l.adopt(fresh, true)
	if loan.shared != fresh {
		l.node.Unreserve(size)
	}
	return loan, nil
}

func (l *Lender) adopt(fresh *sharedCopy, reserved bool) (Loan, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c := l.shared[fresh.key]; c != nil && c.entry.Version == fresh.entry.Version {
		fresh.entry.Value = c.entry.Value
		c.entry, c.stamp, c.at = fresh.entry, fresh.stamp, fresh.at
		c.users++
		return Loan{Entry: c.entry, shared: c}, true
	}
	if !reserved {
		return Loan{}, false
	}
	l.shared[fresh.key] = fresh
	return Loan{Entry: fresh.entry, shared: fresh}, true
}

// Return ends a loan and empties it. Returning an empty Loan does nothing.
func (l *Lender) Return(loan *Loan) {
	if loan.buf != nil {
		l.pool.Put(loan.buf)
	}
	if c := loan.shared; c != nil {
		l.mu.Lock()
		c.users--
		last := c.users == 0
		if last && l.shared[c.key] == c {
			delete(l.shared, c.key)
		}
		l.mu.Unlock()
		if last {
			l.node.Unreserve(int64(len(loan.Value)))
		}
	}
	*loan = Loan{}
}
