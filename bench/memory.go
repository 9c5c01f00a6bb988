package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/hearsay-cache/hearsay/bench/internal/contestant"
	"github.com/hearsay-cache/hearsay/bench/internal/report"
	"github.com/hearsay-cache/hearsay/bench/internal/subject"
	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/internal/testbed"
	"github.com/hearsay-cache/hearsay/node"
	"golang.org/x/sync/errgroup"
)

// The two ways to run a node.
const (
	embedded   = "embedded"
	standalone = "binary"
)

// host is a process with a node in it.
type host struct {
	name     string
	process  *testbed.Process
	write    func(subject.Churn) error
	stats    func() (node.Stats, error)
	setLimit func(limit string) error
}

func (b *bench) memory(ctx context.Context) error {
	for _, name := range b.among(embedded, standalone) {
		with := b.withEmbedded
		if name == standalone {
			with = b.withBinary
		}
		if err := errors.Join(with(ctx, "memory", b.shiftSizes), with(ctx, "idle", b.idle)); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

func (b *bench) withEmbedded(ctx context.Context, label string, measure func(context.Context, host) error) error {
	return b.withSubject(ctx, label, contestant.Spec{Name: contestant.Hearsay, Bytes: b.limit}, func(c *subject.Child) error {
		return measure(ctx, host{
			name: embedded, process: c.Process,
			write:    func(churn subject.Churn) error { subject.Do(c, "Churn", churn); return c.Err() },
			setLimit: func(limit string) error { subject.Do(c, "SetLimit", limit); return c.Err() },
			stats: func() (node.Stats, error) {
				stats := subject.Call[node.Stats](c, "Stats", subject.None{})
				return stats, c.Err()
			},
		})
	})
}

func (b *bench) withBinary(ctx context.Context, label string, measure func(context.Context, host) error) error {
	s, err := b.serve(ctx, label, "--memory-limit", strconv.FormatInt(b.limit, 10))
	if err != nil {
		return err
	}
	defer s.Kill()
	var next atomic.Uint64
	write := func(churn subject.Churn) error {
		const connections = 8
		value, end := testbed.Value("memory", churn.MaxSize), next.Load()+uint64(churn.Count)
		group, ctx := errgroup.WithContext(ctx)
		for range connections {
			group.Go(func() (err error) {
				for key := next.Add(1); key <= end && err == nil; key = next.Add(1) {
					size := churn.MinSize + rand.IntN(churn.MaxSize-churn.MinSize+1)
					err = s.Set(ctx, subject.KeyName(key), value[:size], node.SetOptions{TTL: contestant.TTL})
				}
				return err
			})
		}
		return group.Wait()
	}
	return s.Explain(measure(ctx, host{
		name: standalone, process: s.Process, write: write,
		stats:    func() (node.Stats, error) { return s.Stats(ctx) },
		setLimit: func(limit string) error { return s.Configure(ctx, "memory_limit", limit) },
	}))
}

// allowedRSS is the most that a process may use under a limit.
func allowedRSS(limit int64) float64 { return 1.1*float64(limit) + 40*mib }

// shiftSizes writes the limit ten times over, in sizes that go up and back down.
func (b *bench) shiftSizes(ctx context.Context, h host) error {
	t := &report.Table{
		ID: "memory/" + h.name, Unit: "MiB", LowerIsBetter: true,
		Title: fmt.Sprintf("RSS under a limit of %s, %s", humanize.IBytes(uint64(b.limit)), h.name),
	}
	defer b.publish(t)
	leastPayload := 100.0
	var used footprint
	for i, size := range []int{256, 1 << 10, 4 << 10, 32 << 10, 256 << 10, 1 << 20, 32 << 10, 4 << 10, 1 << 10, 256} {
		err := h.write(subject.Churn{Count: int(b.limit) / (subject.KeySize + size), MinSize: size / 2, MaxSize: size * 3 / 2})
		stats, statsErr := h.stats()
		var usedErr error
		used, usedErr = footprintOf(h.process)
		if err := errors.Join(err, statsErr, usedErr); err != nil {
			return err
		}
		payload := 100 * float64(stats.PayloadMem) / float64(b.limit)
		if stats.PayloadMem >= stats.ObjectsCount<<10 {
			leastPayload = min(leastPayload, payload)
		}
		t.Add(fmt.Sprintf("%2d: values of about %s", i+1, humanize.IBytes(uint64(size))), used.rss/mib).Note = fmt.Sprintf(
			"peak %.0f; %d objects, whose keys and values are %.1f%% of the limit", used.peakRSS/mib, stats.ObjectsCount, payload)
	}
	t.Check("peak MiB", used.peakRSS/mib, report.AtMost, float64(int(allowedRSS(b.limit)/mib)))
	t.Check("least % of the limit in keys and values that average 1 KiB or more", leastPayload, report.AtLeast, 75)
	return lowerLimit(ctx, t, h, b.limit/4)
}

func lowerLimit(ctx context.Context, t *report.Table, h host, limit int64) error {
	start := time.Now()
	if err := h.setLimit(strconv.FormatInt(limit, 10)); err != nil {
		return err
	}
	for {
		used, err := footprintOf(h.process)
		if err = errors.Join(err, sleep(ctx, 10*time.Millisecond)); err != nil {
			return err
		}
		if took := time.Since(start); used.rss <= allowedRSS(limit) || took > 20*time.Second {
			t.Add("limit lowered to "+humanize.IBytes(uint64(limit)), used.rss/mib)
			t.Check(fmt.Sprintf("seconds until RSS is %.0f MiB or less", allowedRSS(limit)/mib), took.Seconds(), report.AtMost, 2)
			return nil
		}
	}
}

// idle measures a full node that nobody calls. Its limit is the default, a
// fraction, so the cost of watching the system's memory is included.
func (b *bench) idle(ctx context.Context, h host) error {
	if err := h.setLimit(config.Default().MemoryLimit.String()); err != nil {
		return err
	}
	err := h.write(subject.Churn{Count: b.keys, MinSize: headlineSize, MaxSize: headlineSize})
	stats, statsErr := h.stats()
	if err := errors.Join(err, statsErr, sleep(ctx, time.Second)); err != nil {
		return err
	}
	window := b.turn(10 * time.Second)
	before, beforeErr := footprintOf(h.process)
	err = sleep(ctx, window)
	after, afterErr := footprintOf(h.process)
	if err := errors.Join(beforeErr, err, afterErr); err != nil {
		return err
	}
	t := &report.Table{ID: "idle/" + h.name, Title: "CPU of an idle node with " + humanize.Comma(stats.ObjectsCount) + " objects", Unit: "% of a core", LowerIsBetter: true}
	t.Add(h.name, 100*(after.cpu-before.cpu).Seconds()/window.Seconds())
	t.Check("% of a core", t.Median(h.name), report.Under, 1)
	b.publish(t)
	return nil
}
