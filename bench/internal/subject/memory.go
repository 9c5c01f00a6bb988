package subject

import (
	"runtime"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/node"
)

// Churn is writes of new keys, whose values have sizes spread evenly over a range.
type Churn struct{ Count, MinSize, MaxSize int }

// Churn writes new keys.
func (s *Subject) Churn(c Churn, _ *None) error {
	value, r := valueOf(c.MaxSize), seeded(int(s.next))
	for range c.Count {
		s.cache.Load(keyOf(s.next), value[:c.MinSize+r.IntN(c.MaxSize-c.MinSize+1)])
		s.next++
	}
	s.cache.Settle()
	return nil
}

// Collect returns the heap's garbage to the system.
func (s *Subject) Collect(None, *None) error {
	runtime.GC()
	debug.FreeOSMemory()
	return nil
}

// CollectorWork returns the CPU time, in milliseconds, of each of so many collections.
func (s *Subject) CollectorWork(cycles int, work *[]float64) error {
	runtime.GC()
	for range cycles {
		var before, after syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &before); err != nil {
			return err
		}
		runtime.GC()
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &after); err != nil {
			return err
		}
		used := after.Utime.Nano() + after.Stime.Nano() - before.Utime.Nano() - before.Stime.Nano()
		*work = append(*work, Milliseconds(time.Duration(used)))
	}
	return nil
}

// Milliseconds returns d in milliseconds, with its fraction.
func Milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

// Stats returns the statistics of a Hearsay subject.
func (s *Subject) Stats(_ None, stats *node.Stats) error {
	*stats = s.node.Node.Stats()
	return nil
}

// SetLimit changes the memory limit of a Hearsay subject.
func (s *Subject) SetLimit(limit string, _ *None) error {
	return s.node.Node.Reconfigure(func(cfg *config.Config) (err error) {
		cfg.MemoryLimit, err = config.ParseLimit(limit)
		return err
	})
}
