// Package live holds the settings in force on a node, and runs the loops that follow them.
package live

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearsay-cache/hearsay/config"
)

type version struct {
	config   config.Config
	replaced chan struct{}
}

// Settings is safe for concurrent use.
type Settings struct {
	mu      sync.Mutex // Held for a change.
	current atomic.Pointer[version]
}

// New returns settings that start as cfg, which they own from then on.
func New(cfg config.Config) *Settings {
	s := new(Settings)
	s.current.Store(&version{cfg, make(chan struct{})})
	return s
}

// Get returns the settings in force. The caller must not change them.
func (s *Settings) Get() *config.Config { return &s.current.Load().config }

// Changed returns a channel that the next change closes.
func (s *Settings) Changed() <-chan struct{} { return s.current.Load().replaced }

// Change lets edit work on a copy of the settings, and puts the copy in force unless it fails.
func (s *Settings) Change(edit func(next *config.Config) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.current.Load()
	next := old.config.Clone()
	if err := edit(&next); err != nil {
		return err
	}
	s.current.Store(&version{next.Clone(), make(chan struct{})})
	close(old.replaced)
	return nil
}

// Every calls pass until ctx ends: after each interval, when the settings
// change, and when wake, which may be nil, delivers.
func (s *Settings) Every(ctx context.Context, interval func(*config.Config) time.Duration, wake <-chan struct{}, pass func()) {
	v := s.current.Load()
	timer := time.NewTimer(interval(&v.config))
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-v.replaced:
		case <-wake:
		}
		v = s.current.Load()
		pass()
		timer.Reset(interval(&v.config))
	}
}
