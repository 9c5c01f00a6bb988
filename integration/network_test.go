//go:build e2e && linux

package integration

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"github.com/hearsay-cache/hearsay/internal/testbed"
	"golang.org/x/sys/unix"
)

// host is a server in a network namespace of its own.
type host struct {
	*testbed.Server
	namespace, ip string
}

func command(t *testing.T, args ...string) {
	t.Helper()
	if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s(this test needs root, iproute2 and nftables)", strings.Join(args, " "), err, out)
	}
}

func addNamespace(t *testing.T, suffix string) string {
	t.Helper()
	name := fmt.Sprintf("hearsay-%d-%s", os.Getpid(), suffix)
	command(t, "ip", "netns", "add", name)
	t.Cleanup(func() { command(t, "ip", "netns", "delete", name) })
	return name
}

// threeHosts starts a cluster on a bridge. The bridge has a namespace too, so
// the machine's own network is untouched, and no packet can leave.
func threeHosts(t *testing.T, network string) (a, b, c host) {
	t.Helper()
	hub := addNamespace(t, network)
	command(t, "ip", "-n", hub, "link", "add", "name", "hub", "up", "type", "bridge")
	var (
		hosts   []host
		cluster testbed.Cluster
	)
	for i, name := range []string{"a", "b", "c"} {
		h := host{namespace: addNamespace(t, network+"-"+name), ip: fmt.Sprint("10.77.0.", i+1)}
		command(t, "ip", "-n", hub, "link", "add", "name", "to-"+name, "type", "veth", "peer", "name", "eth0", "netns", h.namespace)
		command(t, "ip", "-n", hub, "link", "set", "dev", "to-"+name, "master", "hub", "up")
		command(t, "ip", "-n", h.namespace, "address", "add", h.ip+"/24", "dev", "eth0")
		command(t, "ip", "-n", h.namespace, "link", "set", "eth0", "up")
		command(t, "ip", "-n", h.namespace, "link", "set", "lo", "up")
		h.nft(t, "add table ip faults; add chain ip faults incoming { type filter hook input priority 0; }")
		hosts = append(hosts, h)
	}
	for i := range hosts {
		h := &hosts[i]
		h.Server = serve(t, testbed.Options{
			Name:    "abc"[i : i+1],
			Flags:   []string{"--memory-limit", "128MiB", "--cluster-bind", h.ip + ":7946", "--join", "10.77.0.1:7946,10.77.0.2:7946,10.77.0.3:7946"},
			Env:     []string{"HEARSAY_CLUSTER_SECRET=" + passphrase},
			Wrapper: []string{"ip", "netns", "exec", h.namespace},
			Dial:    dialer(h.namespace),
		})
		cluster = append(cluster, h.Server)
	}
	must(t, cluster.AwaitMesh(t.Context()))
	return hosts[0], hosts[1], hosts[2]
}

func (h host) nft(t *testing.T, script string) {
	t.Helper()
	command(t, "ip", "netns", "exec", h.namespace, "nft", script)
}

// cut drops all packets between two hosts. It does so where they arrive, so
// the sender learns nothing, as with a real fault.
func cut(t *testing.T, x, y host) {
	t.Helper()
	x.nft(t, "add rule ip faults incoming ip saddr "+y.ip+" drop")
	y.nft(t, "add rule ip faults incoming ip saddr "+x.ip+" drop")
}

func heal(t *testing.T, hosts ...host) {
	t.Helper()
	for _, h := range hosts {
		h.nft(t, "flush chain ip faults incoming")
	}
}

// dialer connects from inside a namespace. A socket stays in the namespace
// where it was made, so the thread needs to be there for the dial only.
func dialer(namespace string) func(ctx context.Context, network, addr string) (net.Conn, error) {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		home, err := os.Open("/proc/thread-self/ns/net")
		if err != nil {
			return nil, err
		}
		defer home.Close()
		away, err := os.Open("/run/netns/" + namespace)
		if err != nil {
			return nil, err
		}
		defer away.Close()
		if err := unix.Setns(int(away.Fd()), unix.CLONE_NEWNET); err != nil {
			return nil, err
		}
		defer func() {
			if err := unix.Setns(int(home.Fd()), unix.CLONE_NEWNET); err != nil {
				panic(err)
			}
		}()
		return new(net.Dialer).DialContext(ctx, network, addr)
	}
}
