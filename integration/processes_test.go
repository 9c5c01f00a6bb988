//go:build unix

package integration

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/hearsay-cache/hearsay/internal/testbed"
	"github.com/hearsay-cache/hearsay/node"
)

func TestClusterOfProcesses(t *testing.T) {
	t.Parallel()
	ctx, addrs := t.Context(), freeAddrs(t, 4)
	start := func(i int) *testbed.Server {
		return serve(t, testbed.Options{
			Name:  "abcd"[i : i+1],
			Flags: []string{"--memory-limit", "128MiB", "--cluster-bind", addrs[i], "--join", strings.Join(addrs, ",")},
			Env:   []string{"HEARSAY_CLUSTER_SECRET=open sesame"},
		})
	}
	cluster := testbed.Cluster{start(2), start(0), start(1)}
	must(t, cluster.AwaitMesh(ctx))

	// What any of them stores reaches all, whatever its size.
	small, large, doomed := group{"small", 200, 100}, group{"large", 3, 3 << 20}, group{"doomed", 100, 5000}
	for i, g := range []group{small, large, doomed} {
		g.write(t, cluster[i])
		for _, s := range cluster {
			g.awaitOn(t, s)
		}
	}

	// A tag is gone everywhere when the call returns, and nothing else is.
	confirmation, err := cluster[0].InvalidateTag(ctx, doomed.tag)
	must(t, err)
	if got := slices.Sorted(slices.Values(confirmation.Confirmed)); !slices.Equal(got, []string{"a", "b", "c"}) {
		t.Errorf("confirmed by %v", got)
	}
	for _, s := range cluster {
		must(t, errors.Join(doomed.check(t, s, 0), small.check(t, s, small.count)))
	}

	// A fourth has everything the moment that it is ready.
	fourth := start(3)
	must(t, errors.Join(small.check(t, fourth, small.count), large.check(t, fourth, large.count), doomed.check(t, fourth, 0)))
	cluster = append(cluster, fourth)
	must(t, cluster.AwaitMesh(ctx))

	// SIGTERM hands over what was not waited for, and leaves: had the node only
	// died, the others would wait for its confirmation for seconds.
	leaver, rest := cluster[0], cluster[1:]
	for i := range small.count {
		must(t, leaver.Set(ctx, small.key(i), []byte("new"), node.SetOptions{}))
	}
	must(t, leaver.Stop())
	_, err = rest[0].InvalidateTag(ctx, large.tag)
	must(t, err)
	for _, s := range rest {
		for i := range small.count {
			if value, err := s.Get(ctx, small.key(i)); string(value) != "new" && !errors.Is(err, node.ErrMiss) {
				t.Fatalf("%s has %d old bytes under %s (%v)", s.Name, len(value), small.key(i), err)
			}
		}
	}
	must(t, rest.AwaitMesh(ctx))
}
