package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/hearsay-cache/hearsay/bench/internal/contestant"
	"github.com/hearsay-cache/hearsay/bench/internal/report"
	"github.com/hearsay-cache/hearsay/bench/internal/subject"
)

// race is one throughput table.
type race struct {
	table *report.Table
	names []string
	// setUp leaves the child ready for Measure.
	setUp func(c *subject.Child, name string)
}

// run fills the race's table, and returns another of the allocations per request.
func (b *bench) run(ctx context.Context, r race) (allocs *report.Table, err error) {
	r.table.Unit, r.table.Versus = "M/s", true
	turn, names := b.turn(400*time.Millisecond), r.names
	var children []*subject.Child
	for _, name := range names {
		c, err := subject.Start(ctx)
		if err != nil {
			return nil, err
		}
		defer c.Close()
		r.setUp(c, name)
		subject.Call[subject.Rate](c, "Measure", turn/2)
		if err := cmp.Or(b.profile(c, r.table.ID, name), c.Err()); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		c.Pause()
		children = append(children, c)
	}
	allocs = new(report.Table)
	return allocs, b.alternate(len(names), func(i int) error {
		c := children[i]
		c.Resume()
		rate := subject.Call[subject.Rate](c, "Measure", turn)
		c.Pause()
		allocs.Add(names[i], rate.AllocsPerOp)
		r.table.Add(names[i], rate.PerSecond/1e6).Note = describe(rate)
		return c.Err()
	})
}

func describe(rate subject.Rate) string {
	notes := []string{fmt.Sprintf("%.2f allocs", rate.AllocsPerOp)}
	if rate.MissShare >= 0.0005 {
		notes = append(notes, fmt.Sprintf("%.1f%% of reads missed", 100*rate.MissShare))
	}
	if rate.RefusedShare >= 0.0005 {
		notes = append(notes, fmt.Sprintf("%.1f%% of writes refused", 100*rate.RefusedShare))
	}
	return strings.Join(notes, ", ")
}

func (b *bench) data(size int) subject.Data {
	return subject.Data{Keys: max(b.keys*headlineSize/max(size, headlineSize), 16), Size: size}
}

// roomFor returns a contestant that holds all of the data, with room to spare.
func roomFor(name string, data subject.Data) contestant.Spec {
	entry := subject.KeySize + data.Size
	spec := contestant.Spec{Name: name, EntrySize: entry, Chunked: entry >= 60<<10, Bytes: max(2*int64(data.Keys)*int64(entry+64), 64*mib)}
	if spec.Chunked {
		// Chunks of 64 KiB fill fastcache's buckets unevenly.
		spec.Bytes *= 2
	}
	return spec
}

// workloads returns every pattern at the first size, and every size in the first pattern.
func (b *bench) workloads(patterns []string, writeEvery int) (all []subject.Workload) {
	for i, size := range b.sizes {
		for j, pattern := range patterns {
			if i == 0 || j == 0 {
				all = append(all, subject.Workload{Data: b.data(size), Pattern: pattern, WriteEvery: writeEvery, Workers: b.workers})
			}
		}
	}
	return all
}

func workloadTable(id, title string, w subject.Workload) *report.Table {
	keys := map[string]string{subject.Zipf: "Zipf keys", subject.Uniform: "uniform keys", subject.Hot: "one hot key", subject.New: "new keys"}
	return &report.Table{
		ID:    fmt.Sprintf("%s/%d/%s", id, w.Size, w.Pattern),
		Title: fmt.Sprintf("%s: %s values, %s", title, humanize.IBytes(uint64(w.Size)), keys[w.Pattern]),
	}
}

func isHeadline(w subject.Workload) bool { return w.Size == headlineSize && w.Pattern == subject.Zipf }

// checkRatio sets Hearsay against the best of some peers.
func checkRatio(t *report.Table, target float64, peers ...string) {
	name := "times " + peers[0]
	if len(peers) > 1 {
		name = "times the best of " + strings.Join(peers, ", ")
	}
	t.Check(name, t.Median(contestant.Hearsay)/t.Highest(peers...), report.AtLeast, target)
}

// filled returns a set-up that writes the data so many times over.
func filled(w subject.Workload, passes int) func(*subject.Child, string) {
	return func(c *subject.Child, name string) {
		subject.Do(c, "Open", roomFor(name, w.Data))
		subject.Do(c, "Fill", w.Data)
		// Rings write into untouched pages until they wrap, which is not their steady state.
		if name == contestant.Bigcache || name == contestant.Fastcache {
			for range passes - 1 {
				subject.Do(c, "Fill", w.Data)
			}
		}
		subject.Do(c, "Prepare", w)
	}
}

func (b *bench) reads(ctx context.Context) error {
	for _, w := range b.workloads(b.patterns, 0) {
		t := workloadTable("reads", "Reads", w)
		allocs, err := b.run(ctx, race{t, b.among(append(inProcess(), contestant.Redis)...), filled(w, 1)})
		if err != nil {
			return err
		}
		if isHeadline(w) {
			checkRatio(t, 1.0, contestant.Fastcache)
			checkRatio(t, 1.3, contestant.Otter)
			checkRatio(t, 1.8, contestant.Bigcache)
			// The count is the whole process's, so it includes the collection of metrics.
			t.Check("allocations a read", allocs.Median(contestant.Hearsay), report.Under, 0.01)
		}
		b.publish(t)
	}
	return nil
}

func (b *bench) mixed(ctx context.Context) error {
	for _, w := range b.workloads(b.patterns, 4) {
		t := workloadTable("mixed", "25% writes", w)
		if _, err := b.run(ctx, race{t, b.among(append(inProcess(), contestant.Redis)...), filled(w, 3)}); err != nil {
			return err
		}
		if isHeadline(w) {
			checkRatio(t, 1.3, inProcess()[1:]...)
		}
		b.publish(t)
	}
	return nil
}

func (b *bench) evicting(ctx context.Context) error {
	for _, w := range b.workloads([]string{subject.New}, 1) {
		t := workloadTable("evicting", "Writes into a full cache", w)
		_, err := b.run(ctx, race{t, b.among(inProcess()...), func(c *subject.Child, name string) {
			spec := roomFor(name, w.Data)
			spec.Bytes = max(int64(w.Keys)*int64(spec.EntrySize), 32*mib)
			subject.Do(c, "Open", spec)
			subject.Do(c, "Fill", subject.Data{Keys: int(spec.Bytes) / spec.EntrySize * 5 / 4, Size: w.Size})
			subject.Do(c, "Prepare", w)
		}})
		if err != nil {
			return err
		}
		if w.Size == headlineSize {
			checkRatio(t, 1.0, contestant.Otter, contestant.Ristretto, contestant.Bigcache)
		}
		b.publish(t)
	}
	return nil
}

// typedCapacity is how many values the typed caches hold decoded.
const typedCapacity = 10_000

func (b *bench) typed(ctx context.Context) error {
	for _, pattern := range b.patterns {
		// Half full, so that every read is a hit whatever a policy admits.
		w := subject.Workload{Data: subject.Data{Keys: typedCapacity / 2, Size: headlineSize}, Pattern: pattern, Workers: b.workers}
		t := workloadTable("typed", "Typed first-level hits", w)
		_, err := b.run(ctx, race{t, b.among(contestant.Hearsay, contestant.Otter), func(c *subject.Child, name string) {
			subject.Do(c, "PrepareTyped", subject.Typed{Workload: w, Name: name, Capacity: typedCapacity})
		}})
		if err != nil {
			return err
		}
		if isHeadline(w) {
			checkRatio(t, 1.0, contestant.Otter)
		}
		b.publish(t)
	}
	return nil
}
