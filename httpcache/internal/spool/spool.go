// Package spool collects a body at the origin's pace while one client reads it
// at its own, so that a slow client does not delay the moment at which the body
// is stored.
//
// A Spool has two users: the filler, which calls Fill and then Finish, and the
// client, which reads and closes it. Its buffer is counted against a budget
// until both are done. If the body outgrows the limit or the budget, the filler
// stops, and the client reads the rest straight from the source.
//
// Spool.mu guards every field below it. The filler writes to the buffer without
// it, but only past the end of what the client may read.
package spool

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"
)

const (
	firstSize = 16 << 10
	// holdBack is how long the last bytes of a body of known length wait for the
	// source to confirm its end. It lets the body be stored before the client
	// has it, and so before that client's next request.
	holdBack = 20 * time.Millisecond
)

// The reasons for which Fill stops early, besides its context and the source.
var (
	ErrTooLarge = errors.New("body is over the size limit")
	ErrNoRoom   = errors.New("no memory to buffer the body")
)

// Budget counts buffers toward a memory limit.
type Budget interface {
	Reserve(bytes int64) bool
	Unreserve(bytes int64)
}

// Size describes the buffer for a body.
type Size struct {
	// Length is the body's length, or -1. Limit is the most to collect.
	Length, Limit int64
	// Before and After are spare bytes around the body.
	Before, After int
}

// Spool is the buffer between a source and a client.
type Spool struct {
	budget Budget
	source io.ReadCloser
	size   Size

	mu       sync.Mutex
	changed  sync.Cond
	buf      []byte
	reserved int64
	offset   int   // of the client's next byte
	readable int   // the end of what the client may read
	err      error // what the client gets after that; nil to go on with the source
	finished bool
	closed   bool
}

// New takes over source, unless it returns ErrTooLarge or ErrNoRoom.
func New(budget Budget, source io.ReadCloser, size Size) (*Spool, error) {
	if size.Length > size.Limit {
		return nil, ErrTooLarge
	}
	s := &Spool{budget: budget, source: source, size: size, offset: size.Before, readable: size.Before}
	s.changed.L = &s.mu
	room := size.Length
	if room < 0 {
		room = min(firstSize, size.Limit)
	}
	if !s.grow(make([]byte, size.Before), room) {
		return nil, ErrNoRoom
	}
	return s, nil
}

// grow moves buf to a buffer with room for a body of that many bytes, and one
// more to find out that it is longer.
func (s *Spool) grow(buf []byte, room int64) bool {
	total := int64(s.size.Before) + room + 1 + int64(s.size.After)
	if !s.budget.Reserve(total - s.reserved) {
		return false
	}
	buf = append(make([]byte, 0, total), buf...)
	s.mu.Lock()
	s.buf, s.reserved = buf, total
	s.mu.Unlock()
	return true
}

// Fill reads the source to its end, and returns the body after Size.Before
// spare bytes. The caller may use the spare bytes until it calls Finish.
func (s *Spool) Fill(ctx context.Context) ([]byte, error) {
	var held *time.Timer
	for {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		got := int64(len(s.buf) - s.size.Before)
		if got > s.size.Limit {
			return nil, ErrTooLarge
		}
		if len(s.buf) == cap(s.buf)-s.size.After && !s.grow(s.buf, min(2*got, s.size.Limit)) {
			return nil, ErrNoRoom
		}
		n, err := s.source.Read(s.buf[len(s.buf) : cap(s.buf)-s.size.After])
		got += int64(n)
		if err == io.EOF && s.size.Length >= 0 && got != s.size.Length {
			err = io.ErrUnexpectedEOF
		}
		s.mu.Lock()
		s.buf, s.err = s.buf[:len(s.buf)+n], err
		s.mu.Unlock()
		switch {
		case err == io.EOF && got > s.size.Limit:
			return nil, ErrTooLarge
		case err == io.EOF && ctx.Err() != nil: // A source may end early, and quietly, when it is cancelled.
			return nil, context.Cause(ctx)
		case err == io.EOF:
			if held != nil {
				held.Stop()
			}
			return s.buf, nil
		case err != nil:
			return nil, err
		case got != s.size.Length:
			s.publish()
		case held == nil:
			held = time.AfterFunc(holdBack, s.publish)
		}
	}
}

func (s *Spool) publish() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.readable = len(s.buf)
	s.changed.Broadcast()
}

// Finish ends the filler's part, and lets the client see the end of the body.
func (s *Spool) Finish() {
	s.mu.Lock()
	s.finished, s.readable = true, len(s.buf)
	closed := s.closed
	s.changed.Broadcast()
	s.mu.Unlock()
	if closed {
		s.end()
	}
}

// Wait returns the whole body once the filler has finished, or false if there
// is none. The body is valid until Close.
func (s *Spool) Wait() ([]byte, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for !s.finished {
		s.changed.Wait()
	}
	return s.buf[s.size.Before:], s.err == io.EOF //nolint:errorlint // A wrapped io.EOF is a cut body, and not its end.
}

// Read is the client's.
func (s *Spool) Read(p []byte) (int, error) {
	s.mu.Lock()
	for s.offset >= s.readable && !s.finished && !s.closed {
		s.changed.Wait()
	}
	if s.closed {
		s.mu.Unlock()
		return 0, io.ErrClosedPipe
	}
	n := 0
	if s.offset < s.readable {
		n = copy(p, s.buf[s.offset:s.readable])
		s.offset += n
	}
	drained, err := s.finished && s.offset >= s.readable, s.err
	s.mu.Unlock()
	if !drained {
		return n, nil
	}
	s.free()
	if n > 0 || err != nil {
		return n, err
	}
	return s.source.Read(p)
}

// Close ends the client's part. It does not stop the filler.
func (s *Spool) Close() error {
	s.mu.Lock()
	last := s.finished && !s.closed
	s.closed = true
	s.changed.Broadcast()
	s.mu.Unlock()
	if last {
		s.end()
	}
	return nil
}

func (s *Spool) end() {
	s.free()
	_ = s.source.Close() // Nobody is left to tell.
}

func (s *Spool) free() {
	s.mu.Lock()
	reserved := s.reserved
	s.buf, s.reserved, s.readable = nil, 0, 0
	s.mu.Unlock()
	if reserved > 0 {
		s.budget.Unreserve(reserved)
	}
}
