package cluster

import (
	"cmp"
	"log/slog"
	"slices"
	"time"

	"github.com/hearsay-cache/hearsay/cluster/internal/wire"
	"github.com/hearsay-cache/hearsay/telemetry"
)

// goneMemory is how long a node that is known to have stopped is kept from
// coming back as a member through gossip that is still under way.
const goneMemory = time.Minute

// peer is another run of a node, from when it is heard of until it is gone.
type peer struct {
	id            uint64
	name, address string
	since         time.Time

	member bool  // memberlist holds it to be alive.
	link   *link // May be nil.
	// unlinked is since when it has had no link, and introduced when memberlist was last pointed at it.
	unlinked, introduced time.Time
	// gone is when it was seen to have stopped for good: it said goodbye, or another run has its address.
	gone time.Time

	status wire.Status
	acked  Position
}

// live reports whether the peer counts as a member. A working link outweighs
// memberlist's opinion, and so does the knowledge that it has stopped.
func (p *peer) live() bool { return p.gone.IsZero() && (p.member || p.link != nil) }

// peer returns the peer with an id, new if need be.
func (c *Cluster) peer(id uint64, name, address string) *peer {
	p := c.peers[id]
	if p == nil {
		now := time.Now()
		p = &peer{id: id, name: name, address: address, since: now, unlinked: now}
		c.peers[id] = p
	}
	return p
}

func (c *Cluster) linked(id uint64) bool { return c.linkTo(id) != nil }

func (c *Cluster) linkTo(id uint64) *link {
	if p := c.peers[id]; p != nil {
		return p.link
	}
	return nil
}

// change edits what makes a peer live, and draws the consequences.
func (c *Cluster) change(p *peer, edit func(*peer)) {
	was := p.live()
	edit(p)
	switch is := p.live(); {
	case c.parted:
	case is && !was:
		c.log(slog.LevelInfo, "member joined", "member", p.name, "address", p.address)
		c.opts.Recorder.Emit(telemetry.Event{Kind: telemetry.MemberJoined, Member: p.name})
	case was && !is:
		how := "left"
		if p.status.State != wire.Leaving {
			how = "failed"
		}
		if p.gone.IsZero() {
			c.dialer.lose(p.address, time.Now())
		}
		who := "member "
		if c.replaced(p) {
			who = "an earlier run of a member "
		}
		c.log(slog.LevelInfo, who+how, "member", p.name, "address", p.address)
		c.opts.Recorder.Emit(telemetry.Event{Kind: telemetry.MemberLeft, Member: p.name, Detail: how})
	}
	if !p.live() && p.gone.IsZero() {
		delete(c.peers, p.id)
	}
	c.progress()
}

// replaced reports whether another live peer has this one's name and address.
func (c *Cluster) replaced(p *peer) bool {
	for _, other := range c.peers {
		if other != p && other.live() && other.name == p.name && other.address == p.address {
			return true
		}
	}
	return false
}

// supersede marks as gone the earlier runs at a peer's address.
func (c *Cluster) supersede(id uint64, address string, now time.Time) {
	for _, p := range c.peers {
		if p.id != id && p.address == address && p.link == nil && p.gone.IsZero() {
			c.change(p, func(p *peer) { p.gone = now })
		}
	}
}

// Member is a live node. Package node documents the fields.
type Member struct {
	Name, Address                  string
	Self                           bool
	State                          string
	Objects, TotalMem, MemoryLimit int64
	Lag                            uint64
	WarmupLoaded, WarmupTotal      int64
	Since                          time.Time
}

func describe(name, address string, since time.Time, s wire.Status) Member {
	state := "ready"
	switch s.State {
	case wire.Warming:
		state = "warming"
	case wire.Leaving:
		state = "leaving"
	case wire.Ready:
	}
	return Member{
		Name: name, Address: address, State: state, Since: since,
		Objects: s.Objects, TotalMem: s.Memory, MemoryLimit: s.Limit, WarmupLoaded: s.WarmupLoaded, WarmupTotal: s.WarmupTotal,
	}
}

// Members lists the live members by name, this node included.
func (c *Cluster) Members() []Member {
	c.mu.Lock()
	defer c.mu.Unlock()
	members := []Member{describe(c.self.Name, c.self.Address, c.started, c.status())}
	members[0].Self = true
	for _, p := range c.peers {
		if !p.live() {
			continue
		}
		m := describe(p.name, p.address, p.since, p.status)
		if m.Lag = c.lag(p); p.link == nil {
			m.State = "unreachable"
		}
		members = append(members, m)
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Address, b.Address)) })
	return members
}

func (c *Cluster) lag(p *peer) uint64 {
	last := c.journal.Applied(c.self.ID)
	return last - min(p.acked.seq, last)
}

func (c *Cluster) status() wire.Status {
	return wire.Status{
		State: c.state, Objects: c.store.Objects(), Memory: c.store.Held() + c.memory(), Limit: c.store.Limit(),
		WarmupLoaded: c.warmup.loaded, WarmupTotal: c.warmup.total,
	}
}

func (c *Cluster) sendStatus() {
	status := c.status()
	frame := wire.Frame{Status: &status, Clock: c.clock()}
	for _, l := range c.links {
		l.post(&frame)
	}
}

func (c *Cluster) memory() int64 { return c.journal.Bytes() + c.outbox.Bytes() }

// Stats are the cluster's figures. Package node documents them.
type Stats struct {
	Memory              int64
	Members             int
	Lag, Received, Gaps uint64
}

// Stats returns the cluster's figures.
func (c *Cluster) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := Stats{Memory: c.memory(), Members: 1, Received: c.received.Load(), Gaps: c.gaps.Load()}
	for _, p := range c.peers {
		if p.live() {
			s.Members++
			s.Lag = max(s.Lag, c.lag(p))
		}
	}
	return s
}
