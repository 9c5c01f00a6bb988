// Package demo runs a small cluster to look at: three hearsay processes that
// proxy a slow sample shop, and visitors for it. Everything is on loopback.
//
// Each node has a goroutine that replaces it when it ends. A node stops when
// its standard input does, so none outlives the demo, however the demo ends.
// The printer's lock is the only one.
package demo

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"
)

const (
	// SupervisedFlag is the flag of serve that makes it stop when its standard input ends.
	SupervisedFlag = "supervised"
	// DefaultDuration ends a demo that was forgotten.
	DefaultDuration = time.Hour

	nodeCount = 3
	maxRate   = 5000
	// replacementDelay is long enough to see on the dashboard that a node is gone.
	replacementDelay = 3 * time.Second
)

// Options shape the demo.
type Options struct {
	// APIPort and ProxyPort are each the first of three ports to prefer.
	APIPort, ProxyPort uint16
	// Rate is the visitors' requests a second.
	Rate     uint
	Duration time.Duration
}

type demo struct {
	origin, secret string
	mu             sync.Mutex
	out            io.Writer
}

// Run runs the demo until ctx ends or its time is up. A line on in replaces the third node.
func Run(ctx context.Context, options Options, in io.Reader, out io.Writer) error {
	if options.Rate > maxRate || options.Duration <= 0 {
		return fmt.Errorf("--rate must be at most %d, and --duration more than 0", maxRate)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	origin := &http.Server{Handler: shop(), ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = origin.Serve(listener) }() // It ends with Close.
	defer origin.Close()
	d := &demo{origin: "http://" + listener.Addr().String(), secret: rand.Text(), out: out}

	var running sync.WaitGroup
	defer running.Wait()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	defer time.AfterFunc(options.Duration, func() { stop(nil) }).Stop()

	var nodes []*process
	var seeds []string
	for i := range nodeCount {
		p, err := d.start(ctx, place{
			name: "node-" + strconv.Itoa(i+1), api: prefer(options.APIPort, i), proxy: prefer(options.ProxyPort, i),
			cluster: "127.0.0.1:0",
		}, seeds)
		if err != nil {
			stopAll(nodes)
			return failure(ctx, err)
		}
		nodes, seeds = append(nodes, p), append(seeds, p.cluster)
	}
	d.introduce(nodes, options)
	for i, p := range nodes {
		var replace <-chan struct{}
		if i == nodeCount-1 {
			replace = lines(in)
		}
		running.Go(func() { stop(d.supervise(ctx, p, seeds, replace)) })
	}
	running.Go(func() { visit(ctx, nodes, options.Rate) })
	<-ctx.Done()
	if err, ok := errors.AsType[*startError](context.Cause(ctx)); ok {
		return err
	}
	return nil
}

// failure is nil if the demo was merely interrupted.
func failure(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return nil
	}
	return err
}

// prefer returns the address at first+offset if it is free, and otherwise any.
func prefer(first uint16, offset int) string {
	if first != 0 {
		address := "127.0.0.1:" + strconv.Itoa(int(first)+offset)
		if listener, err := net.Listen("tcp", address); err == nil && listener.Close() == nil {
			return address
		}
	}
	return "127.0.0.1:0"
}

// lines signals each line of in. Its goroutine lasts as long as in, as a read cannot be interrupted.
func lines(in io.Reader) <-chan struct{} {
	entered := make(chan struct{}, 1)
	keepRunningInBackground()
	go func() {
		for scanner := bufio.NewScanner(in); scanner.Scan(); {
			select {
			case entered <- struct{}{}:
			default:
			}
		}
	}()
	return entered
}

// supervise keeps a node in p's place until ctx ends.
func (d *demo) supervise(ctx context.Context, p *process, seeds []string, replace <-chan struct{}) error {
	first := p.name
	for generation := 2; ; generation++ {
		select {
		case <-ctx.Done():
		case <-replace:
		case <-p.exited:
		}
		p.stop()
		// Ctrl-C reaches the nodes too, and one may be gone before ctx ends.
		if !pause(ctx, 100*time.Millisecond) {
			return nil
		}
		d.printf("%s has stopped. Its replacement starts in %s.\n", p.name, replacementDelay)
		if !pause(ctx, replacementDelay) {
			return nil
		}
		next := p.place
		next.name = first + "." + strconv.Itoa(generation)
		var err error
		if p, err = d.start(ctx, next, seeds); err != nil {
			return failure(ctx, err)
		}
		d.printf("%s (process %d) is ready, with %d objects from its peers. What they had cached is a hit there too:\n     curl -i http://%s/welcome\n",
			p.name, p.pid, objectsOf(ctx, p.api), p.proxy)
	}
}

func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

func (d *demo) introduce(nodes []*process, options Options) {
	d.printf(`Three Hearsay nodes are caching a slow shop, for about %[1]d requests a second.

  Dashboard:  http://%[2]s/

Try this in another terminal, and watch the Cache-Status header:

  1. A hit on another node. The first request takes a second; the second node already has it.
     curl -i http://%[3]s/welcome
     curl -i http://%[4]s/welcome

  2. A purge. It returns when all three have confirmed, and the page is then made anew.
     curl -d '{"tags":["welcome"]}' http://%[2]s/v1/invalidate
     curl -i http://%[5]s/welcome

  3. A node replaced. Press Enter here, or crash it. Its replacement starts warm.
     kill -9 %[6]d

Ctrl-C stops everything. It also stops by itself at %[7]s.

`, options.Rate, nodes[0].api, nodes[0].proxy, nodes[1].proxy, nodes[2].proxy, nodes[2].pid, time.Now().Add(options.Duration).Format("15:04"))
}

func (d *demo) printf(format string, args ...any) {
	d.mu.Lock()
	defer d.mu.Unlock()
	fmt.Fprintf(d.out, format, args...)
}
