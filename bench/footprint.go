package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/hearsay-cache/hearsay/bench/internal/contestant"
	"github.com/hearsay-cache/hearsay/bench/internal/report"
	"github.com/hearsay-cache/hearsay/bench/internal/subject"
)

// idleRSS returns the RSS of a subject that has opened no contestant.
func idleRSS(ctx context.Context) (float64, error) {
	c, err := subject.Start(ctx)
	if err != nil {
		return 0, err
	}
	defer c.Close()
	subject.Do(c, "Collect", subject.None{})
	used, err := footprintOf(c.Process)
	return used.rss, errors.Join(c.Err(), err)
}

func (b *bench) overhead(ctx context.Context) error {
	t := &report.Table{ID: "overhead", Title: "Memory per object over its key and value", Unit: "bytes", LowerIsBetter: true, Versus: true}
	idle, err := idleRSS(ctx)
	if err != nil {
		return err
	}
	data := b.data(headlineSize)
	for _, name := range b.among(inProcess()...) {
		spec := roomFor(name, data)
		// A tenth more, because keys do not spread evenly over shards.
		spec.Expected = data.Keys * 11 / 10
		err := b.withSubject(ctx, t.ID, spec, func(c *subject.Child) error {
			subject.Do(c, "Fill", data)
			held := subject.Call[int](c, "Count", data)
			subject.Do(c, "Collect", subject.None{})
			used, err := footprintOf(c.Process)
			t.Add(name, (used.rss-idle)/float64(max(held, 1))-float64(spec.EntrySize)).Note = fmt.Sprintf("holds %d of %d", held, data.Keys)
			return err
		})
		if err != nil {
			return err
		}
	}
	t.Check("bytes per object", t.Median(contestant.Hearsay), report.AtMost, 80)
	b.publish(t)
	return nil
}

func (b *bench) peakRSS(ctx context.Context) error {
	t := &report.Table{
		ID: "rss", Title: "Peak RSS under a limit of " + humanize.IBytes(uint64(b.limit)),
		Unit: "times the limit", LowerIsBetter: true, Versus: true,
	}
	idle, err := idleRSS(ctx)
	if err != nil {
		return err
	}
	churn := subject.Churn{Count: int(3_000_000 * b.limit / (256 * mib)), MinSize: 64, MaxSize: 2064}
	for _, name := range b.among(inProcess()...) {
		spec := contestant.Spec{Name: name, Bytes: b.limit, EntrySize: subject.KeySize + (churn.MinSize+churn.MaxSize)/2}
		err := b.withSubject(ctx, t.ID, spec, func(c *subject.Child) error {
			subject.Do(c, "Churn", churn)
			used, err := footprintOf(c.Process)
			t.Add(name, used.peakRSS/float64(b.limit)).Note = fmt.Sprintf("%.1f MiB, of which an idle process has %.1f", used.peakRSS/mib, idle/mib)
			return err
		})
		if err != nil {
			return err
		}
	}
	t.Check("peak RSS over the limit", t.Median(contestant.Hearsay), report.AtMost, 1.1)
	b.publish(t)
	return nil
}
