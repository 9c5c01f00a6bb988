package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearsay-cache/hearsay/bench/internal/report"
	"github.com/hearsay-cache/hearsay/internal/testbed"
	"golang.org/x/sync/errgroup"
)

const (
	soakClients = 8
	soakSamples = 40
)

// soakRun is three servers behind a load balancer. The first is never
// restarted, so that a slow leak has the whole run to show.
type soakRun struct {
	*servers
	// mu is held for reading during a request, so that a server leaves the rotation with none in flight.
	mu       sync.RWMutex
	rotation testbed.Cluster

	answered, hits, purges, unconfirmed, restarts atomic.Int64
}

func (b *bench) soak(ctx context.Context) error {
	servers, err := b.newServers(3, b.limit)
	if err != nil {
		return err
	}
	cluster, err := servers.startFirst(ctx, 3)
	if err != nil {
		return err
	}
	defer cluster.Kill()
	run, survivor := &soakRun{servers: servers, rotation: slices.Clone(cluster)}, cluster[0]

	running, stop := context.WithCancel(ctx)
	defer stop()
	group, running := errgroup.WithContext(running)
	untilStopped := func(f func() error) {
		group.Go(func() error {
			if err := f(); running.Err() == nil {
				return err
			}
			return nil
		})
	}
	for id := range soakClients {
		untilStopped(func() error { return newSoakClient(run, id).run(running) })
	}
	untilStopped(func() error { return run.restartInTurn(running, cluster) })
	untilStopped(func() error { defer stop(); return run.watch(running, survivor) })
	return errors.Join(group.Wait(), ctx.Err())
}

// restartInTurn restarts the second and third servers, by SIGTERM and by SIGKILL.
func (r *soakRun) restartInTurn(ctx context.Context, cluster testbed.Cluster) error {
	start := time.Now()
	for n := 0; ; n++ {
		if err := sleep(ctx, time.Duration(n+1)*r.restartEvery-time.Since(start)); err != nil {
			return err
		}
		i, crash := 1+n%2, n/2%2 == 1
		r.setRotation(slices.Delete(slices.Clone(cluster), i, i+1))
		if crash {
			cluster[i].Kill()
		} else if err := cluster[i].Stop(); err != nil {
			return err
		}
		server, err := r.start(ctx, i)
		if err != nil {
			return err
		}
		cluster[i] = server
		if err := cluster.AwaitMesh(ctx); err != nil {
			return err
		}
		r.setRotation(slices.Clone(cluster))
		r.restarts.Add(1)
	}
}

func (r *soakRun) setRotation(servers testbed.Cluster) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.rotation = servers
}

// watch samples a server until the run's time is up, and publishes the results.
func (r *soakRun) watch(ctx context.Context, s *testbed.Server) error {
	length, start := r.turn(20*time.Minute), time.Now()
	rss := &report.Table{ID: "soak/rss", Title: "RSS of the node that was never restarted", Unit: "MiB", LowerIsBetter: true}
	goroutines := &report.Table{ID: "soak/goroutines", Title: "Goroutines of that node", Unit: "goroutines", LowerIsBetter: true}
	for i := range soakSamples {
		if err := sleep(ctx, length*time.Duration(i+1)/soakSamples-time.Since(start)); err != nil {
			return err
		}
		used, usedErr := footprintOf(s.Process)
		stats, statsErr := s.Stats(ctx)
		count, countErr := goroutinesOf(ctx, s)
		if err := errors.Join(usedErr, statsErr, countErr); err != nil {
			return s.Explain(err)
		}
		quarter := fmt.Sprint("quarter ", 1+4*i/soakSamples)
		rss.Add(quarter, used.rss/mib)
		goroutines.Add(quarter, count)
		fmt.Fprintf(r.out, "%7s  RSS %4.0f MiB  counted %4d MiB  goroutines %3.0f  objects %6d  members %d  requests %d\n",
			time.Since(start).Round(time.Second), used.rss/mib, stats.TotalMem/mib, count, stats.ObjectsCount, stats.Members, r.answered.Load())
	}
	// The first quarter fills the cache.
	for _, t := range []*report.Table{rss, goroutines} {
		t.Check("the last quarter over the second", t.Median("quarter 4")/t.Median("quarter 2"), report.AtMost, 1.1)
		r.publish(t)
	}
	traffic := &report.Table{ID: "soak/traffic", Title: "Traffic, with no wrong byte and no purged value served"}
	traffic.Add("requests", float64(r.answered.Load()))
	traffic.Add("hits checked", float64(r.hits.Load()))
	traffic.Add("confirmed purges", float64(r.purges.Load()))
	traffic.Add("waits that ran out", float64(r.unconfirmed.Load()))
	traffic.Add("restarts", float64(r.restarts.Load()))
	for _, row := range []string{"hits checked", "confirmed purges", "restarts"} {
		traffic.Check(row, traffic.Median(row), report.Above, 0)
	}
	r.publish(traffic)
	return nil
}

var goroutineMetric = regexp.MustCompile(`(?m)^go_goroutines (\S+)$`)

func goroutinesOf(ctx context.Context, s *testbed.Server) (float64, error) {
	text, err := s.Metrics(ctx)
	if err != nil {
		return 0, err
	}
	match := goroutineMetric.FindSubmatch(text)
	if match == nil {
		return 0, errors.New("/metrics has no go_goroutines")
	}
	return strconv.ParseFloat(string(match[1]), 64)
}
