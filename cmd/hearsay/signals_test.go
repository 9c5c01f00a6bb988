//go:build unix

package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"syscall"
	"testing"
)

func TestReload(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	p := serve(t, nil, "--config", writeFile(t, dir, "h.yaml", "memory_limit: 64MiB\n"), "--max-objects", "9")
	reload := func(content string, logged ...string) {
		t.Helper()
		writeFile(t, dir, "h.yaml", content)
		p.signal(t, syscall.SIGHUP)
		p.line(t, logged...)
	}
	reload("memory_limit: 32MiB\naccess_log: true\nmax_objects: 1\n", "reloaded", `"memory_limit=32MiB access_log=true"`)
	reload("memory_limit: 16MiB\nwarmup_timeout: 20\n", "nothing changed", "h.yaml:2", "no unit")
	reload("memory_limit: 16MiB\neviction: lru\n", "nothing changed", "eviction: cannot change")
	wantHTTP(t, 200, `"memory_limit":33554432`, "GET", p.API+"/v1/stats")
	p.line(t, `"msg":"request"`, `"path":"/v1/stats"`, `"status":200`)
}

func TestSIGTERMDrainsAndLeaves(t *testing.T) {
	t.Parallel()
	arrived, finish := make(chan struct{}), make(chan struct{})
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		close(arrived)
		select {
		case <-finish:
			_, _ = io.WriteString(w, "whole")
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(origin.Close)
	stays := serve(t, nil, "--cluster-bind", "127.0.0.1:0")
	events := launch(t, os.Args[0], nil, "events", "--api", stays.API, "--json", "--kind", "memory,member_joined,member_left")
	events.line(t, "memory")
	leaves := serve(t, nil, "--node-name", "leaves", "--cluster-bind", "127.0.0.1:0", "--join", stays.Cluster,
		"--origin", origin.URL, "--listen", "127.0.0.1:0", "--shutdown-delay", "1s")
	events.line(t, "member_joined", "leaves")
	watcher := launch(t, os.Args[0], nil, "events", "--api", leaves.API)
	watcher.line(t, "Following")

	answered := make(chan string, 1)
	go func() {
		_, body := request(http.DefaultClient, "GET", leaves.Proxy, "")
		answered <- body
	}()
	<-arrived
	leaves.signal(t, syscall.SIGTERM)
	leaves.line(t, "stopping")
	wantHTTP(t, 503, "shutting down", "GET", leaves.API+"/readyz")
	watcher.wantExit(t, exitError)
	eventually(t, func() error {
		if response, _ := request(http.DefaultClient, "GET", leaves.API+"/healthz", ""); response.StatusCode != 0 {
			return fmt.Errorf("the API still answers %s", response.Status)
		}
		return nil
	})
	close(finish)
	if body := <-answered; body != "whole" {
		t.Errorf("the request in flight got %q", body)
	}
	leaves.wantExit(t, exitOK)
	events.line(t, "member_left", "leaves", `"detail":"left"`)
}

func TestPausedMemberIsReportedPending(t *testing.T) {
	t.Parallel()
	nodes := serveCluster(t, nil, "a", "b")
	nodes[0].cli(t, "", "set", "c", "k", "v", "--tag", "t").want(t, exitOK)
	nodes[0].cli(t, "", "purge", "--tag", "other").want(t, exitOK, "a confirmed", "b confirmed")
	nodes[1].signal(t, syscall.SIGSTOP)
	var status syscall.WaitStatus
	if _, err := syscall.Wait4(nodes[1].Process.Pid, &status, syscall.WUNTRACED, nil); err != nil {
		t.Fatal(err)
	}
	// All at once, to end before the pause is taken for a failure.
	set, deleted := make(chan result), make(chan result)
	go func() { set <- nodes[0].cli(t, "", "set", "c", "k2", "v") }()
	go func() { deleted <- nodes[0].cli(t, "", "delete", "c", "k3", "--json") }()
	nodes[0].cli(t, "", "purge", "--tag", "t").want(t, exitUnconfirmed, "a confirmed", "b pending")
	(<-set).want(t, exitUnconfirmed, "not yet confirmed by b")
	(<-deleted).want(t, exitUnconfirmed, `{"pending":["b"]}`)
}

// It follows the table in docs/operations.md, restarting each of two nodes three times.
func TestSecretRotationKeepsTheCache(t *testing.T) {
	t.Parallel()
	start := func(secret, accepted string, join ...string) *process {
		env := []string{"HEARSAY_CLUSTER_SECRET=" + secret, "HEARSAY_CLUSTER_ACCEPTED_SECRETS=" + accepted}
		return serve(t, env, "--cluster-bind", "127.0.0.1:0", "--join", strings.Join(join, ","))
	}
	const old, fresh = "old, with a comma", "new, with another"
	older := start(old, "")
	older.cli(t, "", "set", "c", "k", "kept").want(t, exitOK)
	newer := start(old, "", older.Cluster)
	for _, step := range [][2]string{{old, fresh}, {fresh, old}, {fresh, ""}} {
		for range 2 {
			older.signal(t, syscall.SIGTERM)
			older.wantExit(t, exitOK)
			older, newer = newer, start(step[0], step[1], newer.Cluster)
			newer.cli(t, "", "get", "c", "k").want(t, exitOK, "kept")
		}
	}
}

func TestHealthyBeforeReady(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0") // A seed that never answers holds up the warm-up.
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	p := launch(t, os.Args[0], nil, "serve", "--api", "127.0.0.1:0", "--log-format", "json",
		"--cluster-bind", "127.0.0.1:0", "--join", silent.Addr().String()).serving(t)
	wantHTTP(t, 503, "warming up", "GET", p.API+"/readyz")
	wantHTTP(t, 200, "ok", "GET", p.API+"/healthz")
	silent.Close()
	wantHTTP(t, 200, "ok", "GET", p.ready(t).API+"/readyz")
}

func TestDemo(t *testing.T) {
	t.Parallel()
	p := launch(t, os.Args[0], []string{"HEARSAY_API_TOKEN=not-for-the-demo"}, "demo", "--api-port", "0", "--proxy-port", "0", "--rate", "20")
	p.line(t, "Ctrl-C")
	var urls []string
	for word := range strings.FieldsSeq(p.output.String()) {
		if strings.HasPrefix(word, "http://") {
			urls = append(urls, word)
		}
	}
	dashboard, first, second, invalidate, third := urls[0], urls[1], urls[2], urls[3], urls[4]
	page := func(url string) string {
		_, body := request(http.DefaultClient, "GET", url, "")
		return body
	}
	wantHTTP(t, 200, "<title>Hearsay", "GET", dashboard)
	made := page(first)
	if got := page(second); got != made || !strings.HasPrefix(made, "Welcome") {
		t.Errorf("the first node has %q, and the second %q", made, got)
	}
	if _, body := request(http.DefaultClient, "POST", invalidate, `{"tags":["welcome"]}`); strings.Count(body, "node-") != 3 || !strings.Contains(body, `"pending":[]`) {
		t.Errorf("the purge gives %s", body)
	}
	remade := page(third)
	if remade == made {
		t.Errorf("after the purge the page is still %q", made)
	}

	_, _ = io.WriteString(p.stdin, "\n")
	p.line(t, "node-3.2", "is ready")
	if got := wantHTTP(t, 200, remade, "GET", third).Header.Get("Cache-Status"); !strings.Contains(got, "hit") {
		t.Errorf("the replacement's first request is %q", got)
	}
	p.signal(t, syscall.SIGINT)
	p.wantExit(t, exitOK)
	wantHTTP(t, 0, "", "GET", dashboard)
}

func TestReloadOfAnEmptiedFileKeepsTheLimit(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	p := serve(t, nil, "--config", writeFile(t, dir, "hearsay.yaml", "memory_limit: 64MiB\n"))
	writeFile(t, dir, "hearsay.yaml", "")
	p.signal(t, syscall.SIGHUP)
	p.line(t, "nothing changed", "no longer sets anything")
	wantHTTP(t, 200, `"memory_limit":"64MiB"`, "GET", p.API+"/v1/config")
}

func TestLogSaysWhatAPatchChanged(t *testing.T) {
	t.Parallel()
	p := serve(t, nil)
	request(http.DefaultClient, "PATCH", p.API+"/v1/config", `{"max_objects": 7}`)
	p.line(t, "through the API", `"changed":"max_objects=7"`)
}
