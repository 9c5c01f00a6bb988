package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"path/filepath"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/hearsay-cache/hearsay/bench/internal/contestant"
	"github.com/hearsay-cache/hearsay/bench/internal/report"
	"github.com/hearsay-cache/hearsay/bench/internal/subject"
	"github.com/hearsay-cache/hearsay/node"
)

func traceName(path string) string {
	name, _, _ := strings.Cut(filepath.Base(path), ".")
	return name
}

func distinctKeys(path string) (int, error) {
	keys := map[string]struct{}{}
	err := subject.ReadTrace(path, func(key []byte) error {
		keys[string(key)] = struct{}{}
		return nil
	})
	return len(keys), err
}

func (b *bench) hitsByCount(ctx context.Context) error {
	names := b.among(contestant.Hearsay, contestant.HearsayLRU, contestant.Otter, contestant.LRU)
	sums := map[string]float64{}
	for _, path := range b.traces {
		keys, err := distinctKeys(path)
		if err != nil {
			return err
		}
		for _, capacity := range []int{max(keys/100, 1), max(keys/10, 1)} {
			t := &report.Table{
				ID: fmt.Sprintf("hits/%s/%d", traceName(path), capacity), Unit: "%",
				Title: fmt.Sprintf("Hit ratio on %s with %s objects", traceName(path), humanize.Comma(int64(capacity))),
			}
			for _, name := range names {
				if err := b.replayCapped(ctx, t, path, contestant.Spec{Name: name, Objects: capacity, Synchronous: true}); err != nil {
					return err
				}
				sums[name] += t.Median(name)
			}
			t.Check("points over LRU", t.Median(contestant.Hearsay)-t.Median(contestant.LRU), report.AtLeast, -1)
			b.publish(t)
		}
	}
	rows := 2 * len(b.traces)
	mean := &report.Table{ID: "hits/mean", Title: fmt.Sprintf("Hit ratio at equal object counts, mean of %d", rows), Unit: "%"}
	for _, name := range names {
		mean.Add(name, sums[name]/float64(rows))
	}
	if len(b.traces) == 4 {
		mean.Check("mean, if the traces are oltp, p3, scarab and web07", mean.Median(contestant.Hearsay), report.AtLeast, 45)
	}
	b.publish(mean)
	return nil
}

func (b *bench) replayCapped(ctx context.Context, t *report.Table, path string, spec contestant.Spec) error {
	return b.withSubject(ctx, t.ID, spec, func(c *subject.Child) error {
		t.Add(spec.Name, subject.Call[float64](c, "Replay", subject.Trace{Path: path, MeanSize: 32}))
		if spec.Name == contestant.Hearsay || spec.Name == contestant.HearsayLRU {
			if held := subject.Call[node.Stats](c, "Stats", subject.None{}).ObjectsCount; held > int64(spec.Objects) {
				return fmt.Errorf("it holds %d objects, over its cap of %d", held, spec.Objects)
			}
		}
		return nil
	})
}

// trial is one replay under a byte limit.
type trial struct{ limit, peakRSS, percent float64 }

func (r trial) addTo(t *report.Table, name string) {
	t.Add(name, r.percent).Note = fmt.Sprintf("peak RSS %.1f MiB, from a limit of %.1f MiB", r.peakRSS/mib, r.limit/mib)
}

func (b *bench) hitsByRSS(ctx context.Context) error {
	idle, err := idleRSS(ctx)
	if err != nil {
		return err
	}
	limit := float64(b.limit / 4)
	// What a peer needed on one trace is the first guess on the next.
	guesses := map[string]float64{contestant.Otter: limit / 2.5, contestant.Ristretto: limit / 2.5, contestant.Bigcache: limit * 0.8}
	for _, path := range b.traces {
		keys, err := distinctKeys(path)
		if err != nil {
			return err
		}
		// A tenth of the keys fill the limit, unless that takes values too large for fastcache's chunks.
		trace := subject.Trace{Path: path, MeanSize: min(max(int(limit)*10/keys, 16), 8<<10)}
		t := &report.Table{
			ID: "hits-rss/" + traceName(path), Unit: "%",
			Title: fmt.Sprintf("Hit ratio on %s at equal RSS, values of about %s", traceName(path), humanize.IBytes(uint64(trace.MeanSize))),
		}
		own, err := b.trial(ctx, t.ID, contestant.Hearsay, trace, limit)
		if err != nil {
			return err
		}
		own.addTo(t, contestant.Hearsay)
		lead := math.NaN()
		for _, name := range b.among(inProcess()[1:]...) {
			peer, err := matchRSS(own.peakRSS, idle, cmp.Or(guesses[name], limit), func(limit float64) (trial, error) {
				return b.trial(ctx, t.ID, name, trace, limit)
			})
			if err != nil {
				return err
			}
			guesses[name] = peer.limit
			peer.addTo(t, name)
			rival, err := catchUp(own, peer.peakRSS, func(limit float64) (trial, error) {
				return b.trial(ctx, t.ID, contestant.Hearsay, trace, limit)
			})
			if err != nil {
				return err
			}
			if rival != own {
				rival.addTo(t, contestant.Hearsay+" beside "+name)
			}
			if margin := rival.percent - peer.percent; math.IsNaN(lead) || margin < lead {
				lead = margin
			}
		}
		t.Check("points over the best peer", lead, report.Above, 0)
		b.publish(t)
	}
	return nil
}

// tolerance is how much more RSS than Hearsay a peer may have, and still count as equal.
const tolerance = 1.06

// catchUp is for a peer that grows in steps, so that no limit brought it near
// Hearsay's RSS. It returns a trial of Hearsay that is nearer, and still not above.
func catchUp(own trial, peerRSS float64, try func(limit float64) (trial, error)) (trial, error) {
	if peerRSS <= own.peakRSS*tolerance {
		return own, nil
	}
	r, err := try(own.limit + peerRSS/tolerance - own.peakRSS)
	if err != nil || r.peakRSS > peerRSS {
		return own, err
	}
	return r, nil
}

// matchRSS searches for the limit at which a peer's peak RSS is the target. Of
// its trials it returns the nearest that is not below, so that any error is in the peer's favour.
func matchRSS(target, idle, limit float64, try func(limit float64) (trial, error)) (trial, error) {
	const enough, most = 3, 8
	best := trial{peakRSS: math.Inf(1)}
	for attempt := 1; attempt <= most; attempt++ {
		r, err := try(limit)
		if err != nil {
			return r, err
		}
		if r.peakRSS >= target && r.peakRSS < best.peakRSS {
			best = r
		}
		if best.peakRSS <= target*tolerance || attempt >= enough && best.limit > 0 {
			return best, nil
		}
		limit *= min((target*(1+tolerance)/2-idle)/max(r.peakRSS-idle, 1), 2)
		if attempt == most {
			// It stays below the target whatever its limit: the whole trace fits.
			best = r
		}
	}
	return best, nil
}

func (b *bench) trial(ctx context.Context, table, name string, trace subject.Trace, limit float64) (trial, error) {
	r := trial{limit: limit}
	spec := contestant.Spec{Name: name, Bytes: int64(limit), EntrySize: trace.MeanSize, Synchronous: true}
	err := b.withSubject(ctx, table, spec, func(c *subject.Child) error {
		r.percent = subject.Call[float64](c, "Replay", trace)
		used, err := footprintOf(c.Process)
		r.peakRSS = used.peakRSS
		return err
	})
	return r, err
}
