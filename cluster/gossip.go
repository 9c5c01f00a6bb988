package cluster

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/hearsay-cache/hearsay/cluster/internal/port"
	"github.com/hearsay-cache/hearsay/config"
)

// listen opens the port, and starts memberlist on it. If it fails, nothing is left running.
func (c *Cluster) listen(ctx context.Context, cfg *config.Config) (err error) {
	defer func() {
		if err != nil {
			c.cancel()
			if c.port != nil {
				_ = c.port.Shutdown() // The first error is the one to tell.
			}
		}
	}()
	binds, err := c.resolve(ctx, cfg.ClusterBind)
	if err != nil {
		return fmt.Errorf("cluster_bind: %w", err)
	}
	bind := binds[0]
	logger := log.New(&gossipLog{cluster: c}, "", 0)
	transport := c.opts.Hooks.Transport
	if c.bound = bind.Port(); transport == nil {
		sockets, err := port.Listen(bind, logger)
		if err != nil {
			return fmt.Errorf("cluster_bind: %w", err)
		}
		transport, c.bound = sockets, uint16(sockets.GetAutoBindPort())
	}
	c.port = port.New(transport, c.accept, func(from net.Addr) { c.refuse(from.String(), errGarbage) })

	mc := memberlist.DefaultLANConfig()
	mc.Name = memberName(c.self.Name, c.self.ID)
	mc.Label, mc.Transport, mc.Logger, mc.Events = cfg.ClusterName, c.port, logger, (*gossipEvents)(c)
	mc.TCPTimeout = port.Timeout
	// Gossip is a few dozen bytes a message, and the compressor allocates 64 KiB for each.
	mc.EnableCompression = false
	mc.DNSConfigPath = "" // It is given only addresses.
	if c.keys != nil {
		if mc.Keyring, err = memberlist.NewKeyring(c.keys.Gossip, c.keys.Gossip[0]); err != nil {
			return err
		}
	}
	switch {
	case cfg.ClusterAdvertise != "":
		advertised, err := c.resolve(ctx, cfg.ClusterAdvertise)
		if err != nil {
			return fmt.Errorf("cluster_advertise: %w", err)
		}
		mc.AdvertiseAddr, mc.AdvertisePort = advertised[0].Addr().String(), int(advertised[0].Port())
	case bind.Addr() == netip.IPv6Unspecified():
		return fmt.Errorf("cluster_bind is %v, which no peer can dial: set cluster_advertise", bind)
	}
	if c.gossip, err = memberlist.Create(mc); err != nil {
		return fmt.Errorf("starting the cluster (if this host has no private address, set cluster_advertise): %w", err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.log(slog.LevelInfo, "cluster port open", "address", c.self.Address, "cluster", cfg.ClusterName)
	return nil
}

// resolve returns the addresses of a host, with or without a port. IPv4 comes first.
func (c *Cluster) resolve(ctx context.Context, address string) ([]netip.AddrPort, error) {
	host, number := strings.Trim(address, "[]"), uint64(c.bound)
	if h, p, err := net.SplitHostPort(address); err == nil {
		if number, err = strconv.ParseUint(p, 10, 16); err != nil {
			return nil, fmt.Errorf("%q has no valid port", address)
		}
		host = h
	}
	if host == "" {
		host = "0.0.0.0"
	}
	texts := []string{host}
	if _, err := netip.ParseAddr(host); err != nil {
		lookup := c.opts.Hooks.Resolve
		if lookup == nil {
			lookup = net.DefaultResolver.LookupHost
		}
		if texts, err = lookup(ctx, host); err != nil {
			return nil, err
		}
	}
	var v4, v6 []netip.AddrPort
	for _, text := range texts {
		switch ip, err := netip.ParseAddr(text); {
		case err != nil:
		case ip.Unmap().Is4():
			v4 = append(v4, netip.AddrPortFrom(ip.Unmap(), uint16(number)))
		default:
			v6 = append(v6, netip.AddrPortFrom(ip, uint16(number)))
		}
	}
	if len(v4)+len(v6) == 0 {
		return nil, fmt.Errorf("%q has no address", host)
	}
	return append(v4, v6...), nil
}

// memberName is unique to each start, because memberlist ignores a known name at a new address.
func memberName(name string, id uint64) string { return fmt.Sprintf("%s/%016x", name, id) }

func parseMemberName(member string) (name string, id uint64, ok bool) {
	i := strings.LastIndexByte(member, '/')
	id, err := strconv.ParseUint(member[i+1:], 16, 64)
	return member[:max(i, 0)], id, i >= 0 && err == nil
}

// gossipEvents hears from memberlist, under its lock.
type gossipEvents Cluster

func (e *gossipEvents) NotifyJoin(n *memberlist.Node)  { (*Cluster)(e).gossiped(n, true) }
func (e *gossipEvents) NotifyLeave(n *memberlist.Node) { (*Cluster)(e).gossiped(n, false) }
func (e *gossipEvents) NotifyUpdate(*memberlist.Node)  {}

func (c *Cluster) gossiped(n *memberlist.Node, alive bool) {
	name, id, ok := parseMemberName(n.Name)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case !ok:
	case id == c.self.ID:
		if c.self.Address == "" { // This comes first, within memberlist.Create.
			c.self.Address = n.Address()
		}
	case alive && c.peers[id] == nil && n.Address() == c.self.Address:
		// An earlier run of this node, which the others have not given up on yet.
	case alive:
		c.change(c.peer(id, name, n.Address()), func(p *peer) { p.member = true })
		c.dialer.hurry(n.Address())
		c.redial.send()
	case c.peers[id] != nil:
		c.change(c.peers[id], func(p *peer) { p.member = false })
	}
}

// gossipLog passes memberlist's lines to slog. Anyone who can reach the port
// can cause warnings, so only a few a minute pass as such.
type gossipLog struct {
	cluster *Cluster
	limiter limiter
}

func (g *gossipLog) Write(line []byte) (int, error) {
	tag, text, _ := strings.Cut(strings.TrimSpace(string(line)), " ")
	text = strings.TrimPrefix(text, "memberlist: ")
	level := slog.LevelDebug
	const gist = 20
	if tag != "[DEBUG]" && tag != "[INFO]" && g.cluster.serving.Err() == nil && g.limiter.allow(text[:min(len(text), gist)], time.Now()) {
		level = slog.LevelWarn
	}
	g.cluster.log(level, "memberlist", "detail", text)
	return len(line), nil
}
