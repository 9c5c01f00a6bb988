package cluster

import (
	"maps"
	"slices"

	"github.com/hearsay-cache/hearsay/cluster/internal/wire"
)

const (
	// A frame carries about this much of records, and of each source of values.
	// So a record never waits behind more than one short frame on its way out,
	recordBytes = 16 << 10
	valueBytes  = 48 << 10
	// and behind no more than window bytes in the connection.
	window = 512 << 10
	// inlineSize is the largest value that goes whole. A larger one is
	// announced, and goes in pieces to the peers that want it.
	inlineSize = 64 << 10
	// maxValues bounds the values in a frame, however small.
	maxValues = 256
	// maxAnnounced is how many large values may be on offer. More wait in the outbox.
	maxAnnounced = maxFetching - 2*maxValues
)

// sender is the state of a link's writing goroutine.
type sender struct {
	*link
	frame    wire.Frame
	values   []byte // What the frame's values and piece point into.
	names    int    // The bytes of the frame's values that are not in there.
	out      []byte
	spare    []byte // The last control buffer, to swap with the link's.
	told     uint64 // The last Pushed sent.
	transfer *transfer
	// announced has, for each large value on offer, the push that confirms it.
	announced []uint64
	thrift    thrift
}

// round is the values that one frame may carry.
type round struct {
	pushes        []byte // A run of the outbox.
	pushed        uint64 // The entry before that run.
	readers, bulk []*want
	values        bool
}

func (l *link) write() {
	s := sender{link: l}
	if _, err := l.conn.Write(l.greeting); err != nil {
		l.fail(err)
		return
	}
	l.greeting = nil
	for {
		for s.fill() {
			if _, err := l.conn.Write(s.out); err != nil {
				l.fail(err)
				return
			}
			if s.thrift.spare(len(s.out), max(cap(s.out), cap(s.values), cap(s.spare))) {
				s.out, s.values, s.spare, s.frame = nil, nil, nil, wire.Frame{}
			}
		}
		select {
		case <-l.wake:
		case <-l.closed:
			_ = l.raw.Close()
			return
		}
	}
}

// fill puts in out what there is to send, and reports whether there is anything.
func (s *sender) fill() bool {
	c := s.cluster
	for {
		clear(s.frame.Values)
		s.frame = wire.Frame{Runs: s.frame.Runs[:0], Values: s.frame.Values[:0]}
		c.mu.Lock()
		if !s.open() {
			c.mu.Unlock()
			return false
		}
		r := s.plan()
		control := s.control
		s.control, s.spare = s.spare[:0], control
		c.mu.Unlock()

		// The values are read here: after the vector, and without the lock.
		if r.values {
			s.values, s.names = s.values[:0], 0
			s.serve(r.readers)
			r.pushed = s.push(r.pushes, r.pushed)
			s.serve(r.bulk)
		}
		if r.pushed != s.told {
			s.frame.Pushed, s.told = r.pushed, r.pushed
		}
		carries := len(s.frame.Values) > 0 || s.frame.Piece != nil
		if carries {
			s.frame.Clock = c.clock()
		}
		s.out = s.frame.Append(s.out[:0])
		if r.values {
			c.mu.Lock()
			s.pushed = r.pushed
			if carries {
				s.unacked.sent += uint64(len(s.out))
			}
			s.wants.tidy()
			c.mu.Unlock()
		}
		if s.out = append(s.out, control...); len(s.out) > 0 || !r.values {
			return len(s.out) > 0
		}
	}
}

// plan puts in the frame what needs the lock, and says which values may follow.
func (s *sender) plan() round {
	c := s.cluster
	caughtUp := s.addRecords()
	if s.ack != s.acked {
		s.acked = s.ack
		ack := s.ack
		s.frame.Ack = &ack
	}
	if skipped := c.outbox.First() - 1; skipped > s.pushed {
		c.opts.Gate.Shed(int(skipped - s.pushed))
		s.pushed = skipped
	}
	r := round{pushed: s.pushed}
	// A value must not overtake the record of its own Set, which would drop it.
	if caughtUp && s.unacked.sent-min(s.unacked.acked, s.unacked.sent) < window {
		s.announced = slices.DeleteFunc(s.announced, func(push uint64) bool { return push <= s.peer.acked.push })
		if s.pushed < c.outbox.Last() && len(s.announced) < maxAnnounced {
			r.pushes, _ = c.outbox.Read(s.pushed + 1)
		}
		r.readers, r.bulk = s.wants.readers, s.wants.bulk
		r.values = len(r.pushes)+len(r.readers)+len(r.bulk) > 0
	}
	if version := c.journal.Version(); version != s.vectorSent && (r.values || s.vectorDue || len(s.frame.Gaps) > 0) {
		s.frame.Vector, s.vectorSent = c.journal.Vector(s.vectorSent), version
	}
	s.vectorDue = false
	return r
}

// addRecords reports whether the peer will then have all of this node's own.
func (s *sender) addRecords() (caughtUp bool) {
	c := s.cluster
	caughtUp = s.addRuns(c.self.ID)
	if _, own := s.cursors[c.self.ID]; len(s.cursors) == 0 || own && len(s.cursors) == 1 {
		return caughtUp
	}
	for _, origin := range slices.Collect(maps.Keys(s.cursors)) {
		if len(s.frame.Runs) >= 2*recordBytes>>10 {
			break
		}
		// Others' records are relayed on request, as far as they go.
		if origin != c.self.ID && s.addRuns(origin) {
			delete(s.cursors, origin)
		}
	}
	return caughtUp
}

// addRuns reports whether it reached the end of the origin's records.
func (s *sender) addRuns(origin uint64) bool {
	next, asked := s.cursors[origin]
	for size := 0; asked && size < recordBytes; {
		run, records, ok := s.cluster.journal.Read(origin, next)
		if !ok {
			s.frame.Gaps = append(s.frame.Gaps, wire.Position{Origin: origin, Seq: next})
			delete(s.cursors, origin)
			return false
		}
		if records == 0 {
			return true
		}
		s.frame.Runs = append(s.frame.Runs, wire.Run{Position: wire.Position{Origin: origin, Seq: next}, Records: run})
		next, size = next+records, size+len(run)
		s.cursors[origin] = next
	}
	return false
}
