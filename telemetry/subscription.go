package telemetry

import "sync/atomic"

// Subscription delivers a node's events to one reader. It is safe for concurrent use.
type Subscription struct {
	events chan Event
	missed atomic.Uint64
	end    func()
}

// Events returns the channel of events. Closing the subscription or the node closes it.
func (s *Subscription) Events() <-chan Event { return s.events }

// Missed returns how many events were dropped because the channel was full.
func (s *Subscription) Missed() uint64 { return s.missed.Load() }

// Close ends the subscription. Further calls do nothing.
func (s *Subscription) Close() { s.end() }
