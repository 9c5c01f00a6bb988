package subject

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/hearsay-cache/hearsay/bench/internal/contestant"
	"github.com/hearsay-cache/hearsay/bench/internal/report"
	"github.com/hearsay-cache/hearsay/internal/testbed"
	"github.com/hearsay-cache/hearsay/node"
)

const (
	readInterval = 50 * time.Microsecond
	// controlLength is how long a control lasts, which leaves the cache alone.
	controlLength = 3 * time.Second
)

// Disturbance is work on so many objects, during which another goroutine reads the data.
type Disturbance struct {
	Data
	Objects int
}

// Latency is how long reads took, in milliseconds from the moment that each
// was due. A stall thus counts for every read that it held up, not just for one.
type Latency struct {
	P50, P999, Max float64
	// InCalls is P999 without the time that the reader lost between two reads,
	// when the system ran something else. A stall in a read still counts for all that it held up.
	InCalls float64
	// PerCall is the 99.9th percentile of the calls' own durations, where a stall counts once.
	PerCall float64
	// Lasted is how long the disturbance took.
	Lasted time.Duration
}

// WhileQuiet reads with nothing else going on, which shows the machine's own noise.
func (s *Subject) WhileQuiet(d Disturbance, l *Latency) error {
	return s.watch(d.Data, l, func(func()) error { time.Sleep(controlLength); return nil })
}

// WhileBusy reads while another goroutine keeps a core busy, and leaves the cache alone.
func (s *Subject) WhileBusy(d Disturbance, l *Latency) error {
	return s.watch(d.Data, l, func(func()) error {
		for start := time.Now(); time.Since(start) < controlLength; {
			continue
		}
		return nil
	})
}

// WhileGrowing reads while the cache is filled to d.Objects.
func (s *Subject) WhileGrowing(d Disturbance, l *Latency) error {
	return s.watch(d.Data, l, func(func()) error {
		return s.Churn(Churn{d.Objects - int(s.next), d.Size, d.Size}, nil)
	})
}

// WhileSweeping reads while objects that expire at one moment are removed.
func (s *Subject) WhileSweeping(d Disturbance, l *Latency) error {
	before := s.node.Node.Stats().ObjectsCount
	expiry := time.Now().Add(time.Second + time.Duration(d.Objects)*5*time.Microsecond)
	err := s.add(d, func() node.SetOptions { return node.SetOptions{TTL: max(time.Until(expiry), 1)} })
	if err != nil {
		return err
	}
	if time.Now().After(expiry) {
		return errors.New("the objects to sweep expired before all were written: the machine is too busy")
	}
	return s.watch(d.Data, l, func(notYet func()) error {
		time.Sleep(time.Until(expiry))
		notYet()
		// The sweeper comes at its own interval.
		return s.awaitCount(before, func(left int64) {
			if left >= int64(d.Objects) {
				notYet()
			}
		})
	})
}

// WhileInvalidating reads while a tag is invalidated and its objects are removed.
func (s *Subject) WhileInvalidating(d Disturbance, l *Latency) error {
	before, tags := s.node.Node.Stats().ObjectsCount, []string{"tag"}
	if err := s.add(d, func() node.SetOptions { return node.SetOptions{TTL: contestant.TTL, Tags: tags} }); err != nil {
		return err
	}
	return s.watch(d.Data, l, func(func()) error {
		if _, err := s.node.Node.Invalidate(context.Background(), node.Invalidation{Cache: contestant.CacheName, Tags: tags}); err != nil {
			return err
		}
		return s.awaitCount(before, func(int64) {})
	})
}

func (s *Subject) add(d Disturbance, options func() node.SetOptions) error {
	value := valueOf(d.Size)
	for range d.Objects {
		if err := s.node.Node.Set(context.Background(), contestant.CacheName, KeyName(s.next), value, options()); err != nil {
			return err
		}
		s.next++
	}
	return nil
}

// awaitCount waits until the node is down to so many objects, and meanwhile tells progress how many more it has.
func (s *Subject) awaitCount(objects int64, progress func(left int64)) error {
	return testbed.Poll(context.Background(), 2*time.Minute, func() error {
		if left := s.node.Node.Stats().ObjectsCount - objects; left > 0 {
			progress(left)
			return fmt.Errorf("%d objects are not removed", left)
		}
		return nil
	})
}

// watch reads at a steady rate until disturb has returned. Reads that were due
// before its last call of notYet do not count: quiet time would thin out the tail.
func (s *Subject) watch(data Data, l *Latency, disturb func(notYet func()) error) error {
	pick, err := picker(Uniform, data.Keys, seeded(1))
	if err != nil {
		return err
	}
	keys, buf := makeKeys(1<<18, pick), make([]byte, data.Size)
	took, calls := make([]float64, 0, 1<<20), make([]float64, 0, 1<<20)
	var (
		from, to time.Duration // Set before done is.
		done     atomic.Bool
	)
	result := make(chan error, 1)
	start := time.Now()
	go func() {
		result <- disturb(func() { from = time.Since(start) })
		to = time.Since(start)
		done.Store(true)
	}()
	misses := 0
	for due := time.Duration(0); !done.Load() || due <= to; due += readInterval {
		// A sleep would wake too late by more than what is measured.
		began := time.Since(start)
		for began < due {
			began = time.Since(start)
		}
		if !hit(s.cache, keys.at(len(took)%keys.len()), buf) {
			misses++
		}
		ended := time.Since(start)
		took, calls = append(took, Milliseconds(ended-due)), append(calls, Milliseconds(ended-began))
	}
	took, calls, l.Lasted = took[from/readInterval:], calls[from/readInterval:], to-from
	l.InCalls, l.PerCall = report.Quantile(queued(calls), 0.999), report.Quantile(calls, 0.999)
	l.P50, l.P999, l.Max = report.Quantile(took, 0.5), report.Quantile(took, 0.999), report.Quantile(took, 1)
	if misses > 0 {
		return errors.Join(<-result, fmt.Errorf("%d reads of undisturbed keys missed", misses))
	}
	return <-result
}

// queued returns how long each read would have taken from when it was due, had only the calls taken time.
func queued(calls []float64) []float64 {
	took, behind := make([]float64, len(calls)), 0.0
	for i, call := range calls {
		took[i] = behind + call
		behind = max(took[i]-Milliseconds(readInterval), 0)
	}
	return took
}
