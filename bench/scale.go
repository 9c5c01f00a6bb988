package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/hearsay-cache/hearsay/bench/internal/contestant"
	"github.com/hearsay-cache/hearsay/bench/internal/report"
	"github.com/hearsay-cache/hearsay/bench/internal/subject"
)

func (b *bench) scale(ctx context.Context) error {
	large, small := subject.Data{Keys: b.objects, Size: headlineSize}, subject.Data{Keys: b.objects / 10, Size: headlineSize}
	for _, name := range b.among(contestant.Hearsay) {
		err := b.withSubject(ctx, "scale", roomFor(name, large), func(c *subject.Child) error {
			return b.disturb(c, small, large)
		})
		if err != nil {
			return err
		}
	}
	return b.slowdown(ctx, small, large)
}

// disturb grows a node from small to large, and then removes small's count twice over.
func (b *bench) disturb(c *subject.Child, small, large subject.Data) error {
	const cycles = 9
	count := humanize.Comma(int64(large.Keys))
	collector := &report.Table{ID: "scale/gc", Title: "Collector work at " + count + " objects", Unit: "CPU ms a cycle", LowerIsBetter: true}
	collect := func(row string) {
		for _, work := range subject.Call[[]float64](c, "CollectorWork", cycles) {
			collector.Add(row, work)
		}
	}
	latency := &report.Table{ID: "scale/latency", Title: "Read p99.9 at " + count + " objects", Unit: "ms", LowerIsBetter: true}
	watch := func(row, method string, objects int) {
		l := subject.Call[subject.Latency](c, method, subject.Disturbance{Data: small, Objects: objects})
		latency.Add(row, l.P999).Note = fmt.Sprintf("median %.4f, slowest %.2f; it lasted %s", l.P50, l.Max, l.Lasted.Round(time.Millisecond))
	}

	collect("empty")
	subject.Do(c, "Fill", small)
	watch("growth", "WhileGrowing", large.Keys)
	collect("full")
	watch("quiet", "WhileQuiet", 0)
	watch("sweep", "WhileSweeping", small.Keys)
	watch("tag invalidation", "WhileInvalidating", small.Keys)
	if c.Err() != nil {
		return c.Err()
	}

	collector.Check("ms over an empty node's", collector.Median("full")-collector.Median("empty"), report.Under, 5)
	b.publish(collector)
	for _, row := range []string{"growth", "sweep", "tag invalidation"} {
		latency.Check("ms during "+row, latency.Median(row), report.Under, 1)
	}
	b.publish(latency)
	return nil
}

// slowdown compares how much slower reads get from small to large.
func (b *bench) slowdown(ctx context.Context, small, large subject.Data) error {
	const suffix = "-small"
	var names []string
	for _, name := range b.among(contestant.Hearsay, contestant.Fastcache) {
		names = append(names, name, name+suffix)
	}
	t := &report.Table{ID: "scale/reads", Title: fmt.Sprintf("Reads of %s keys at %s objects, and at a tenth of that", b.patterns[0], humanize.Comma(int64(large.Keys)))}
	all, err := lineUp(ctx, names, func(c *subject.Child, row string) int {
		if name, isSmall := strings.CutSuffix(row, suffix); isSmall {
			return fill(c, name, small)
		}
		return fill(c, row, large)
	})
	if err != nil {
		return err
	}
	defer all.close()
	if _, err := b.race(t, all, subject.Workload{Data: large, Pattern: b.patterns[0], Workers: b.workers}, false); err != nil {
		return err
	}
	growth := func(name string) float64 { return t.Median(name+suffix) / t.Median(name) }
	t.Check("growth of the read time over fastcache's", growth(contestant.Hearsay)/growth(contestant.Fastcache), report.AtMost, 1)
	b.publish(t)
	return nil
}
