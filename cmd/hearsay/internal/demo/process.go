package demo

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/hearsay-cache/hearsay/node"
)

// A place is a node's name and its addresses, as host:port.
type place struct{ name, api, proxy, cluster string }

// A process is one running node.
type process struct {
	place
	pid    int
	stdin  io.Closer
	exited chan struct{}
	// complaint is its last line that was not a log record. It is set before exited is closed.
	complaint string
}

// startError means that a node did not start.
type startError struct {
	name  string
	cause error
}

func (e *startError) Error() string { return e.name + " did not start: " + e.cause.Error() }

// start runs a node at the given place, and returns when it is ready.
func (d *demo) start(ctx context.Context, at place, seeds []string) (*process, error) {
	p := &process{place: at, exited: make(chan struct{})}
	ready := make(chan struct{})
	if err := d.launch(p, seeds, ready); err != nil {
		return nil, &startError{at.name, err}
	}
	select {
	case <-ready:
		return p, nil
	case <-p.exited:
		return nil, &startError{at.name, errors.New(p.complaint)}
	case <-ctx.Done():
		p.stop()
		return nil, ctx.Err()
	}
}

func (d *demo) launch(p *process, seeds []string, ready chan<- struct{}) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.Command(self, "serve", "--"+SupervisedFlag, "--log-format=json", "--node-name="+p.name,
		"--api="+p.api, "--listen="+p.proxy, "--cluster-bind="+p.cluster, "--join="+strings.Join(seeds, ","),
		"--origin="+d.origin, "--public-host="+shopHost, "--memory-limit=32MiB", "--warmup-objects=all",
		"--keep=1s", "--shutdown-timeout=2s")
	// The user's own settings must not send a demo node into a real cluster.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "HEARSAY_") })
	cmd.Env = append(cmd.Env, "HEARSAY_CLUSTER_SECRET="+d.secret)
	if p.stdin, err = cmd.StdinPipe(); err != nil {
		return err
	}
	log, err := cmd.StderrPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	p.pid = cmd.Process.Pid
	go func() {
		defer close(p.exited)
		p.readLog(log, ready)
		_ = cmd.Wait() // However it ended, it is replaced.
	}()
	return nil
}

// readLog learns the node's addresses from its log, and then closes ready.
func (p *process) readLog(log io.Reader, ready chan<- struct{}) {
	defer func() { _, _ = io.Copy(io.Discard, log) }()
	for scanner := bufio.NewScanner(log); scanner.Scan(); {
		var record struct{ Msg, API, Proxy, Cluster string }
		switch err := json.Unmarshal(scanner.Bytes(), &record); {
		case err != nil:
			p.complaint = strings.TrimPrefix(scanner.Text(), "hearsay: ")
		case record.Msg == "serving":
			p.api, p.proxy = strings.TrimPrefix(record.API, "http://"), strings.TrimPrefix(record.Proxy, "http://")
			p.cluster = record.Cluster
		case record.Msg == "ready":
			close(ready)
			return
		}
	}
}

func (p *process) stop() {
	_ = p.stdin.Close() // It is closed already if the node has exited.
	<-p.exited
}

func stopAll(nodes []*process) {
	for _, p := range nodes {
		p.stop()
	}
}

// objectsOf returns how many objects the node at api holds, or 0 if it does not say.
func objectsOf(ctx context.Context, api string) int64 {
	var stats node.Stats
	client := newClient()
	defer client.CloseIdleConnections()
	if response, err := send(ctx, client, http.MethodGet, "http://"+api+"/v1/stats", ""); err == nil {
		defer response.Body.Close()
		_ = json.NewDecoder(response.Body).Decode(&stats)
	}
	return stats.ObjectsCount
}
