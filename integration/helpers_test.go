package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/internal/testbed"
	"github.com/hearsay-cache/hearsay/node"
	"go.uber.org/goleak"
)

// patience bounds every wait. It is no measure of speed: a busy machine must pass too.
const patience = 40 * time.Second

var (
	binaryDir string
	binary    = sync.OnceValues(func() (path string, err error) {
		if binaryDir, err = os.MkdirTemp("", "hearsay-integration-"); err != nil {
			return "", err
		}
		return testbed.Build(context.Background(), binaryDir)
	})
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.Cleanup(func(code int) {
		_ = os.RemoveAll(binaryDir)
		os.Exit(code)
	}))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, check func() error) {
	t.Helper()
	must(t, testbed.Poll(t.Context(), patience, check))
}

// serve starts the binary until the test ends.
func serve(t *testing.T, opts testbed.Options) *testbed.Server {
	t.Helper()
	var err error
	opts.Binary, err = binary()
	must(t, err)
	s, err := testbed.Serve(t.Context(), opts)
	must(t, err)
	t.Cleanup(func() {
		s.Kill()
		showLog(t, s.Name, &s.Log)
	})
	return s
}

func showLog(t *testing.T, name string, log *testbed.Log) {
	if text := log.String(); t.Failed() && text != "" {
		t.Logf("the log of %s ends:\n%s", name, text[max(0, len(text)-3000):])
	}
}

func freeAddrs(t *testing.T, count int) (addrs []string) {
	t.Helper()
	for range count {
		addr, err := testbed.FreeAddr()
		must(t, err)
		addrs = append(addrs, addr)
	}
	return addrs
}

// member is a node in this process.
type member struct {
	node *node.Node
	addr string
	// warnings is its log from the level of warnings up.
	warnings testbed.Log
}

// embed starts a node, with change applied to its settings, until the test ends.
func embed(t *testing.T, name string, change func(*config.Config), join ...*member) *member {
	t.Helper()
	cfg := config.Default()
	cfg.NodeName, cfg.ClusterBind, cfg.MemoryLimit = name, "127.0.0.1:0", config.Bytes(64<<20)
	for _, peer := range join {
		cfg.Join = append(cfg.Join, peer.addr)
	}
	if change != nil {
		change(&cfg)
	}
	m := new(member)
	var err error
	m.node, err = node.Start(t.Context(), cfg, node.WithLogger(slog.New(slog.NewTextHandler(&m.warnings, &slog.HandlerOptions{Level: slog.LevelWarn}))))
	must(t, err)
	t.Cleanup(func() {
		_ = m.node.Close()
		showLog(t, name, &m.warnings)
	})
	for _, listed := range m.node.Members() {
		if listed.Self {
			m.addr = listed.Address
		}
	}
	return m
}

// embedCluster starts nodes that all see each other.
func embedCluster(t *testing.T, size int, change func(*config.Config)) (members []*member) {
	t.Helper()
	for i := range size {
		members = append(members, embed(t, "node-"+strconv.Itoa(i), change, members...))
	}
	awaitMesh(t, members...)
	return members
}

func awaitMesh(t *testing.T, members ...*member) {
	t.Helper()
	var names []string
	for _, m := range members {
		names = append(names, m.node.Name())
	}
	for _, m := range members {
		eventually(t, func() error { return testbed.CheckMesh(m.node.Members(), names) })
	}
}

func (m *member) Get(ctx context.Context, key string) ([]byte, error) {
	return m.node.Get(ctx, testbed.CacheName, key)
}

func (m *member) Set(ctx context.Context, key string, value []byte, opts node.SetOptions) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return m.node.Set(ctx, testbed.CacheName, key, value, opts)
}

func (m *member) InvalidateTag(ctx context.Context, tag string) (node.Confirmation, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return m.node.Invalidate(ctx, node.Invalidation{Cache: testbed.CacheName, Tags: []string{tag}, Wait: true})
}

// instance is a member or a server.
type instance interface {
	Get(ctx context.Context, key string) ([]byte, error)
	Set(ctx context.Context, key string, value []byte, opts node.SetOptions) error
}

// group is so many objects of one size under one tag, whose values follow from their keys.
type group struct {
	tag         string
	count, size int
}

func (g group) key(i int) string { return g.tag + "/" + strconv.Itoa(i) }

func (g group) set(ctx context.Context, to instance, i int, wait bool) error {
	return to.Set(ctx, g.key(i), testbed.Value(g.key(i), g.size), node.SetOptions{TTL: time.Hour, Tags: []string{g.tag}, Wait: wait})
}

// write stores the group. It waits for the cluster now and then, so that no queue overflows.
func (g group) write(t *testing.T, to instance) {
	t.Helper()
	for i := range g.count {
		must(t, g.set(t.Context(), to, i, i%50 == 49 || i == g.count-1))
	}
}

// has reports whether an instance serves one object. Wrong bytes are an error.
func (g group) has(ctx context.Context, from instance, i int) (bool, error) {
	value, err := from.Get(ctx, g.key(i))
	switch {
	case errors.Is(err, node.ErrMiss):
		return false, nil
	case err == nil && !bytes.Equal(value, testbed.Value(g.key(i), g.size)):
		return false, fmt.Errorf("%s has the wrong bytes", g.key(i))
	}
	return err == nil, err
}

// held returns how many of the group's objects an instance serves.
func (g group) held(t *testing.T, from instance) (held int) {
	t.Helper()
	for i := range g.count {
		ok, err := g.has(t.Context(), from, i)
		if must(t, err); ok {
			held++
		}
	}
	return held
}

func (g group) check(t *testing.T, from instance, want int) error {
	t.Helper()
	if held := g.held(t, from); held != want {
		return fmt.Errorf("%d of the %d objects tagged %q are served, not %d", held, g.count, g.tag, want)
	}
	return nil
}

// awaitOn waits for the whole group to arrive: values may trail their confirmed records.
func (g group) awaitOn(t *testing.T, from instance) {
	t.Helper()
	eventually(t, func() error { return g.check(t, from, g.count) })
}
