package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"
	"github.com/hearsay-cache/hearsay/bench/internal/contestant"
	"github.com/hearsay-cache/hearsay/bench/internal/report"
	"github.com/hearsay-cache/hearsay/bench/internal/subject"
	"github.com/hearsay-cache/hearsay/internal/testbed"
	"github.com/hearsay-cache/hearsay/node"
	"golang.org/x/sync/errgroup"
)

// replayValue returns 100 B to 200 KB, with every order of magnitude as likely as any other.
func replayValue(key string) []byte {
	share := float64(xxhash.Sum64String(key)>>11) / (1 << 53)
	return testbed.Value(key, int(100*math.Pow(2000, share)))
}

func replayTag(key string) string { return fmt.Sprint("group-", xxhash.Sum64String(key)%16) }

func (b *bench) replay(ctx context.Context) error {
	for _, path := range b.traces {
		var requests []string
		err := subject.ReadTrace(path, func(key []byte) error {
			if b.requests == 0 || len(requests) < b.requests {
				requests = append(requests, string(key))
			}
			return nil
		})
		if err == nil {
			err = b.replayOnServers(ctx, traceName(path), requests)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) replayOnServers(ctx context.Context, name string, requests []string) error {
	keys := latest(requests, len(requests))
	limit := 256 * mib
	for _, key := range keys {
		limit += len(replayValue(key)) * 3 / 2
	}
	if limit > 2<<30 {
		return fmt.Errorf("room for all of %s takes %d MiB on each of four nodes; shorten it with -requests", name, limit/mib)
	}
	t := &report.Table{ID: "replay/" + name, Title: fmt.Sprintf("Replay of %d requests of %s, every hit checked", len(requests), name), Unit: "% hits"}

	single, err := b.serve(ctx, "single", "--memory-limit", strconv.Itoa(limit))
	if err != nil {
		return err
	}
	alone, err := getOrPut(ctx, testbed.Cluster{single}, requests)
	if single.Kill(); err != nil {
		return err
	}
	t.Add("one node", alone)

	servers, err := b.newServers(4, int64(limit))
	if err != nil {
		return err
	}
	cluster, err := servers.startFirst(ctx, 3)
	if err != nil {
		return err
	}
	defer cluster.Kill()
	together, err := getOrPut(ctx, cluster, requests)
	if err != nil {
		return err
	}
	stats, err := cluster[0].Stats(ctx)
	if err != nil {
		return err
	}
	t.Add("three nodes in turn", together).Note = fmt.Sprintf("the first holds %d of %d keys, and shed %d", stats.ObjectsCount, len(keys), stats.ShedInserts)
	t.Check("points below one node", alone-together, report.AtMost, 1)

	fourth, err := servers.start(ctx, 3)
	if err != nil {
		return err
	}
	defer fourth.Kill()
	for _, hottest := range []struct {
		name string
		keys []string
	}{
		{"the 100 keys most asked for lately", commonest(requests[max(len(requests)-10_000, 0):], 100)},
		{"the latest 1,000 keys", latest(requests, 1000)},
	} {
		share, err := heldShare(ctx, fourth, hottest.keys)
		if err != nil {
			return err
		}
		t.Add("a new node, on "+hottest.name, share)
		t.Check("% that a new node holds of "+hottest.name, share, report.AtLeast, 99)
	}

	defer b.publish(t)
	return checkInvalidation(ctx, t, append(cluster[:3:3], fourth), keys)
}

// checkInvalidation invalidates the latest key's tag on one node, and at once looks on all.
func checkInvalidation(ctx context.Context, t *report.Table, cluster testbed.Cluster, keys []string) error {
	if err := cluster.AwaitMesh(ctx); err != nil {
		return err
	}
	tag := replayTag(keys[0])
	var tagged, others []string
	for _, key := range keys {
		if replayTag(key) == tag {
			tagged = append(tagged, key)
		} else if len(others) < 1000 {
			others = append(others, key)
		}
	}
	if _, err := cluster[0].InvalidateTag(ctx, tag); err != nil {
		return err
	}
	shares := make([]float64, len(cluster))
	var readers errgroup.Group
	for i, s := range cluster {
		readers.Go(func() (err error) {
			shares[i], err = heldShare(ctx, s, tagged)
			return err
		})
	}
	if err := readers.Wait(); err != nil {
		return err
	}
	t.Add("any node, on an invalidated tag", slices.Max(shares)).Note = fmt.Sprintf("%d keys", len(tagged))
	if slices.Max(shares) > 0 {
		return fmt.Errorf("the nodes still serve %.1f%% of an invalidated tag", shares)
	}
	kept, err := heldShare(ctx, cluster[1], others)
	t.Check("% of other keys kept", kept, report.AtLeast, 99)
	return err
}

// getOrPut sends each request to the next server, and returns the percentage of hits.
func getOrPut(ctx context.Context, cluster testbed.Cluster, requests []string) (float64, error) {
	hits := 0
	for i, key := range requests {
		s := cluster[i%len(cluster)]
		hit, err := checkedGet(ctx, s, key)
		if hit {
			hits++
		} else if err == nil {
			err = s.Set(ctx, key, replayValue(key), node.SetOptions{TTL: contestant.TTL, Tags: []string{replayTag(key)}})
		}
		if err != nil {
			return 0, s.Explain(err)
		}
	}
	return 100 * float64(hits) / float64(len(requests)), nil
}

func checkedGet(ctx context.Context, s *testbed.Server, key string) (hit bool, err error) {
	value, err := s.Get(ctx, key)
	switch {
	case errors.Is(err, node.ErrMiss):
		return false, nil
	case err == nil && !bytes.Equal(value, replayValue(key)):
		return false, fmt.Errorf("%s serves the wrong bytes for %s", s.Name, key)
	}
	return err == nil, err
}

func heldShare(ctx context.Context, s *testbed.Server, keys []string) (percent float64, err error) {
	held := 0
	for _, key := range keys {
		if hit, err := checkedGet(ctx, s, key); err != nil {
			return 0, err
		} else if hit {
			held++
		}
	}
	return 100 * float64(held) / float64(len(keys)), nil
}

// latest returns up to n distinct keys, the last requested first.
func latest(requests []string, n int) (keys []string) {
	seen := map[string]bool{}
	for _, key := range slices.Backward(requests) {
		if !seen[key] && len(keys) < n {
			seen[key], keys = true, append(keys, key)
		}
	}
	return keys
}

// commonest returns up to n distinct keys, the most requested first.
func commonest(requests []string, n int) []string {
	counts := map[string]int{}
	for _, key := range requests {
		counts[key]++
	}
	keys := slices.SortedFunc(maps.Keys(counts), func(a, b string) int { return cmp.Or(counts[b]-counts[a], cmp.Compare(a, b)) })
	return keys[:min(n, len(keys))]
}
