package wire

import (
	"errors"
	"math"
	"time"

	"github.com/hearsay-cache/hearsay/internal/object"
)

// The limits on lists.
const (
	MaxOrigins = 1 << 14
	MaxKeys    = 1 << 10
)

// Hello is the first message each way.
type Hello struct {
	ID            uint64 // Random at each start, and the origin of the node's records.
	Name, Cluster string
	Address       string
	Replicas      int // 0 for all.
}

func (m *Hello) code(c *coder) {
	c.id(&m.ID)
	c.string(&m.Name)
	c.string(&m.Cluster)
	c.string(&m.Address)
	number(c, &m.Replicas, math.MaxInt32)
	c.check(func() error {
		if m.ID == 0 || max(len(m.Name), len(m.Cluster), len(m.Address)) > 255 {
			return errors.New("a hello has no id, or an overlong name")
		}
		return nil
	})
}

// State is where a node is in its life.
type State uint8

// The states.
const (
	Warming State = iota
	Ready
	Leaving
)

// Status is the heartbeat.
type Status struct {
	State                                             State
	Objects, Memory, Limit, WarmupLoaded, WarmupTotal int64
}

func (m *Status) code(c *coder) {
	number(c, &m.State, math.MaxUint8)
	for _, n := range []*int64{&m.Objects, &m.Memory, &m.Limit, &m.WarmupLoaded, &m.WarmupTotal} {
		number(c, n, math.MaxInt64)
	}
}

// Position is a record of one origin's log.
type Position struct{ Origin, Seq uint64 }

func (m *Position) code(c *coder) {
	c.id(&m.Origin)
	c.count(&m.Seq)
}

// Progress is how far a node has applied one origin's log.
type Progress struct {
	Position
	Retired bool
}

func (m *Progress) code(c *coder) {
	m.Position.code(c)
	c.flag(&m.Retired)
}

// Vector is the sender's version vector: all of it, or what changed since the
// last. Every value sent after it was read after the sender had got this far.
type Vector struct {
	Whole   bool
	Entries []Progress
}

func (m *Vector) code(c *coder) {
	c.flag(&m.Whole)
	list(c, &m.Entries, MaxOrigins, (*Progress).code)
}

// Run is consecutive records of one origin, from Seq on, each with its length before it.
type Run struct {
	Position
	Records []byte
}

func (m *Run) code(c *coder) {
	m.Position.code(c)
	c.bytes(&m.Records)
	c.check(func() error {
		for rest := m.Records; len(rest) > 0; {
			var ok bool
			if _, rest, ok = Cut(rest); !ok {
				return errors.New("a run ends within a record")
			}
		}
		return nil
	})
}

// Ack tells a peer how much of what it sent is dealt with.
type Ack struct {
	Seq    uint64 // Its own records.
	Pushed uint64 // Its pushes.
	Frames uint64 // The bytes of its frames that had values or a piece.
}

func (m *Ack) code(c *coder) {
	c.count(&m.Seq)
	c.count(&m.Pushed)
	c.count(&m.Frames)
}

// Key names an object.
type Key struct{ Cache, Key string }

func (m *Key) code(c *coder) {
	c.string(&m.Cache)
	c.string(&m.Key)
	c.check(func() error { return object.CheckKey(m.Cache, m.Key) })
}

// Form is how a Value comes.
type Form uint8

// The forms. A receiver ignores others.
const (
	Whole     Form = iota
	Announced      // Without its bytes, which the receiver may Want.
	Started        // Its bytes follow in Pieces.
	Mark
)

// Value is an object or a mark.
type Value struct {
	Request uint64 // The Want that it answers, or 0 if it is pushed.
	Form    Form
	Effect  object.Effect
	Size    int
	object.Object
}

func codeLife(c *coder, l *object.Life) {
	c.duration(&l.Remaining)
	c.duration(&l.TTL)
	c.duration(&l.Grace)
	c.check(func() error {
		const most = 2 * object.MaxLifetime
		if l.Remaining != object.Forever && l.Remaining.Abs() > most || l.TTL < 0 || l.Grace < 0 || max(l.TTL, l.Grace) > most {
			return errors.New("a lifetime is out of range")
		}
		return nil
	})
}

func (m *Value) code(c *coder) {
	c.count(&m.Request)
	number(c, &m.Form, math.MaxUint8)
	number(c, &m.Effect, math.MaxUint8)
	number(c, &m.Size, object.MaxValueSize)
	c.string(&m.Cache)
	c.string(&m.Key)
	list(c, &m.Tags, object.MaxTags, func(tag *string, c *coder) { c.string(tag) })
	c.string(&m.URL)
	codeLife(c, &m.Life)
	c.bytes(&m.Value)
	c.check(func() error {
		if (m.Form == Whole || m.Form == Mark) && m.Size != len(m.Value) || m.Form == Started && len(m.Value) > 0 {
			return errors.New("a value is not of the size it claims")
		}
		return m.Check()
	})
}

// Piece is the next bytes of the value that was Started. None ends it unfinished.
type Piece struct {
	// Life is as it is now: a soft invalidation may have come since the start.
	Life object.Life
	Data []byte
}

func (m *Piece) code(c *coder) {
	codeLife(c, &m.Life)
	c.bytes(&m.Data)
}

// Want asks for objects. Values answer it, and then a Done with its ID.
type Want struct {
	ID uint64
	// Reader means that someone waits for it: it goes first, counts as a use,
	// and a mark will do.
	Reader bool
	// Beyond, unless it is 0, asks only for what stays fresh at least that long.
	Beyond time.Duration
	Keys   []Key
}

func (m *Want) code(c *coder) {
	c.count(&m.ID)
	c.flag(&m.Reader)
	c.duration(&m.Beyond)
	list(c, &m.Keys, MaxKeys, (*Key).code)
}

// List asks for the next Page of the receiver's most recently used objects. A
// new ID starts a new list, and a Count of 0 ends it.
type List struct {
	ID    uint64
	Count int64
	// With Replicas, it lists only what the sender owns among Members.
	Replicas int
	Members  []uint64
}

func (m *List) code(c *coder) {
	c.count(&m.ID)
	number(c, &m.Count, math.MaxInt64)
	number(c, &m.Replicas, math.MaxInt32)
	list(c, &m.Members, MaxOrigins, func(id *uint64, c *coder) { c.id(id) })
}

// Listed is one object of a Page.
type Listed struct {
	Key
	Size int
	Idle time.Duration
}

func (m *Listed) code(c *coder) {
	m.Key.code(c)
	number(c, &m.Size, object.MaxValueSize)
	number(c, &m.Idle, 2*object.MaxLifetime)
}

// Page answers a List. Left is about how many more there are, and 0 at the end.
type Page struct {
	ID      uint64
	Left    int64
	Objects []Listed
}

func (m *Page) code(c *coder) {
	c.count(&m.ID)
	number(c, &m.Left, maxCount)
	list(c, &m.Objects, MaxKeys, (*Listed).code)
}

// Ask asks a key's owner for the lease. An Answer comes when it is the sender's
// turn, or when a node has a copy.
type Ask struct {
	ID uint64
	Key
	Timeout time.Duration
	// Beyond is how long a copy must stay fresh to be of use; 0 if none will do.
	Beyond time.Duration
	// Tried is the node, if any, whose copy the sender could not get.
	Tried uint64
}

func (m *Ask) code(c *coder) {
	c.count(&m.ID)
	m.Key.code(c)
	number(c, &m.Timeout, object.MaxLifetime)
	c.duration(&m.Beyond)
	c.id(&m.Tried)
}

// Answer grants the lease, or names the node that has a Copy.
type Answer struct{ ID, Copy uint64 }

func (m *Answer) code(c *coder) {
	c.count(&m.ID)
	c.id(&m.Copy)
}

// Release ends the lease of an Ask, or the wait for it.
type Release struct {
	ID uint64
	Key
	Stored bool
}

func (m *Release) code(c *coder) {
	c.count(&m.ID)
	m.Key.code(c)
	c.flag(&m.Stored)
}
