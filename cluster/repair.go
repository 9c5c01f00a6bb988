package cluster

import (
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hearsay-cache/hearsay/cluster/internal/wire"
	"github.com/hearsay-cache/hearsay/internal/object"
	"github.com/hearsay-cache/hearsay/telemetry"
)

const (
	// stall is how long records may fail to come from one source before another is asked.
	stall = 2 * tick
	// When no linked peer has the missing records, the node gives other links
	// this long to come up, and longer while it knows of members without one.
	despair         = time.Second
	despairUnlinked = 3 * time.Second
	// maxDead is how many stopped nodes the vectors keep before retiring some.
	maxDead = 128
)

// missing is the repair of an origin in whose log some peer is further than this node.
type missing struct {
	applied  uint64    // How far this node was
	since    time.Time // at this time.
	source   *link     // Who was asked last.
	hopeless time.Time // Since when every peer that is further has lost the next record.
}

// subscribe asks the peer for its own records, from now on as it makes them.
func (l *link) subscribe() {
	l.subscribed = true
	l.pull(l.peer.id)
}

func (l *link) pull(origin uint64) {
	l.post(&wire.Frame{Pulls: []wire.Position{{Origin: origin, Seq: l.cluster.journal.Applied(origin) + 1}}})
}

// lost reports whether the peer has said that it no longer has the origin's next record.
func (l *link) lost(origin uint64) bool { return l.gaps[origin] > l.cluster.journal.Applied(origin) }

func (l *link) noteGap(gap wire.Position) {
	if len(l.gaps) < wire.MaxOrigins {
		l.gaps[gap.Origin] = gap.Seq
	}
	if gap.Origin == l.peer.id {
		l.subscribed = false
	}
	l.cluster.notice(l.view[gap.Origin])
}

// notice starts a repair, if a peer's progress shows that one is needed.
func (c *Cluster) notice(p wire.Progress) {
	if c.missing[p.Origin] == nil && c.journal.Lacks(p) {
		c.missing[p.Origin] = &missing{applied: c.journal.Applied(p.Origin), since: time.Now()}
	}
}

// repair asks for the records that are not coming by themselves.
func (c *Cluster) repair(now time.Time) {
	for origin, m := range c.missing {
		var ahead, sources []*link
		for _, l := range c.links {
			if c.journal.Lacks(l.view[origin]) {
				if ahead = append(ahead, l); !l.lost(origin) {
					sources = append(sources, l)
				}
			}
		}
		if applied := c.journal.Applied(origin); applied != m.applied {
			m.applied, m.since = applied, now
		}
		switch {
		case len(ahead) == 0:
			delete(c.missing, origin)
		case len(sources) > 0:
			m.hopeless = time.Time{}
			c.askForRecords(origin, m, sources, now)
		case m.hopeless.IsZero() && !c.littleToLose():
			m.hopeless = now
		case c.littleToLose() || now.Sub(m.hopeless) >= c.patience():
			c.skipTo(ahead[0])
			m.hopeless = time.Time{}
		}
	}
	for _, l := range c.links {
		if !l.subscribed && !l.lost(l.peer.id) {
			l.subscribe()
		}
		for origin := range l.gaps {
			if !l.lost(origin) {
				delete(l.gaps, origin)
			}
		}
	}
}

func (c *Cluster) askForRecords(origin uint64, m *missing, sources []*link, now time.Time) {
	stalled := now.Sub(m.since) >= stall
	if direct := c.linkTo(origin); direct != nil && direct.subscribed && !stalled {
		return
	}
	if stalled || !slices.Contains(sources, m.source) {
		m.source, m.since = sources[rand.N(len(sources))], now
	}
	m.source.pull(origin)
}

func (c *Cluster) littleToLose() bool { return !c.warmup.caughtUp || c.store.Objects() == 0 }

func (c *Cluster) patience() time.Duration {
	for _, p := range c.peers {
		if p.live() && p.link == nil {
			return despairUnlinked
		}
	}
	return despair
}

// skipTo gives up on the missing records. A node that holds nothing has in
// effect applied them all, so it drops everything, and takes over a peer's vector.
func (c *Cluster) skipTo(l *link) {
	c.dropEverything("it missed more records than its peers keep")
	for origin, progress := range l.view {
		if c.journal.Skip(progress) {
			c.applied(origin)
		}
	}
}

func (c *Cluster) dropEverything(why string) {
	// To a node that has only just started, this is no loss and no news.
	if c.warmup.caughtUp {
		c.gaps.Add(1)
		c.log(slog.LevelWarn, "dropping every object, and warming up again", "cause", why, "objects", c.store.Objects())
		c.opts.Recorder.Emit(telemetry.Event{Kind: telemetry.LogGap, Detail: why})
		c.warmup.cold = true
		c.rewarm.send()
	}
	c.store.Invalidate(object.Target{Kind: object.ByCache})
}

// retire keeps the vectors bounded. The linked node with the lowest id does it,
// for origins whose records every linked node has; if that does not happen,
// any node does it for any.
func (c *Cluster) retire() {
	most := maxDead
	if c.opts.Hooks.MaxDeadOrigins > 0 {
		most = c.opts.Hooks.MaxDeadOrigins
	}
	c.journal.Forget(4 * most)
	dead := c.journal.Dead(func(id uint64) bool { return c.peers[id] != nil && c.peers[id].live() })
	overdue := len(dead) > 2*most
	if len(dead) <= most || c.state != wire.Ready || !overdue && slices.Min(*c.ring.Load()) != c.self.ID {
		return
	}
	dead = slices.DeleteFunc(dead[:min(len(dead)-most/2, 2*maxDead)], func(last wire.Position) bool {
		return !overdue && slices.ContainsFunc(c.links, func(l *link) bool { return l.view[last.Origin].Seq != last.Seq })
	})
	if len(dead) > 0 {
		c.record(wire.Record{Retire: dead})
		c.wakeLinks()
	}
}
