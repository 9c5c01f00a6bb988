package cluster

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/hearsay-cache/hearsay/cluster/internal/wire"
)

// memberlist never heals a partition, so this file keeps dialling: members
// without a link, the join list, and the addresses of peers that were lost.
// A link comes first, and memberlist is then pointed at the peer, because only
// the link's handshake can name the cause of a refusal.

const (
	retry = time.Second
	// A lost address is tried less often after a while, but for ever, unless later ones displace it.
	lostEagerly = 10 * time.Minute
	lostRetry   = 4 * time.Second
	aliasRetry  = 5 * time.Second
	maxLost     = 256
	maxSeeds    = 1024
	maxDials    = 64
	// Of two members, the one with the higher id gives the other this long to dial.
	deference      = 500 * time.Millisecond
	resolveTimeout = 2 * time.Second
	// Seeds are resolved before each round of tries, and less often while all are linked.
	resolveIdle = 5 * time.Second
)

// target is an address that is or may be dialled.
type target struct {
	node    uint64 // Who answered there last.
	next    time.Time
	lost    time.Time // Zero unless a peer was lost there.
	refused error     // Why the last try failed, if an operator has to mend it.
	seed    bool
	dialing bool
	tried   bool
}

type dialer struct {
	targets     map[string]*target
	dials       int
	resolved    bool // The join list has been resolved once.
	introducing bool
}

func (d *dialer) target(address string) *target {
	t := d.targets[address]
	if t == nil {
		t = new(target)
		d.targets[address] = t
	}
	return t
}

// hurry lets an address be dialled at once.
func (d *dialer) hurry(address string) {
	if t := d.targets[address]; t != nil {
		t.next = time.Time{}
	}
}

func (d *dialer) lose(address string, now time.Time) {
	d.target(address).lost = now
	var oldest *target
	lost := 0
	for _, t := range d.targets {
		if t.lost.IsZero() {
			continue
		}
		if lost++; oldest == nil || t.lost.Before(oldest.lost) {
			oldest = t
		}
	}
	if lost > maxLost {
		oldest.lost = time.Time{}
	}
}

// failed reports whether an address has been dialled without a link coming of it.
func (d *dialer) failed(address string) bool {
	t := d.targets[address]
	return t != nil && t.tried && t.node == 0
}

// seedsTried reports whether every address of the join list has had its first try.
func (d *dialer) seedsTried() bool {
	for _, t := range d.targets {
		if t.seed && !t.tried {
			return false
		}
	}
	return d.resolved
}

func (c *Cluster) reached(t *target) bool { return t.node == c.self.ID || c.linked(t.node) }

// settled reports whether dialling an address can bring nothing new for now.
// One that is not the own address of who answered may be a load balancer's, and
// lead to someone else next time.
func (c *Cluster) settled(address string, t *target, now time.Time) bool {
	if !c.reached(t) {
		return false
	}
	own := c.self.Address
	if t.node != c.self.ID {
		own = c.peers[t.node].address
	}
	return address == own || now.Before(t.next.Add(aliasRetry))
}

// dial starts the tries that are due.
func (c *Cluster) dial(now time.Time) {
	if c.parted {
		return
	}
	wanted := make(map[string]bool)
	for _, p := range c.peers {
		switch {
		case !p.gone.IsZero():
			if !p.member && p.link == nil && now.Sub(p.gone) > goneMemory {
				delete(c.peers, p.id)
			}
		case p.link != nil:
			c.introduce(p, now)
		case c.self.ID < p.id || c.state == wire.Warming || now.Sub(p.unlinked) >= deference:
			c.dialer.target(p.address)
			wanted[p.address] = true
		}
	}
	for address, t := range c.dialer.targets {
		switch {
		case t.dialing:
		case !wanted[address] && !t.seed && t.lost.IsZero():
			if now.After(t.next) { // Until then it paces a link that keeps breaking.
				delete(c.dialer.targets, address)
			}
		case !wanted[address] && (c.settled(address, t, now) || c.state == wire.Leaving):
			t.tried = true
		case !now.Before(t.next) && c.dialer.dials < maxDials:
			t.dialing, t.next = true, now.Add(retry/2+rand.N(retry/2))
			if !wanted[address] && !t.seed && now.Sub(t.lost) > lostEagerly {
				t.next = now.Add(lostRetry)
			}
			c.dialer.dials++
			c.wg.Go(func() { c.try(address, t) })
		}
	}
}

func (c *Cluster) try(address string, t *target) {
	node, err := c.connect(address)
	c.mu.Lock()
	defer c.mu.Unlock()
	var cause refusal
	switch t.refused = nil; {
	case errors.As(err, &cause):
		t.refused = cause
	case errors.Is(err, errMute) && t.seed && t.node == 0 && c.serving.Err() == nil:
		t.refused = errMute // No node has ever answered there.
	case err != nil:
		c.log(slog.LevelDebug, "dialling failed", "address", address, "error", err)
	}
	if t.refused != nil {
		c.refuse(address, t.refused)
	}
	c.dialer.dials--
	if t.dialing, t.tried = false, true; node != 0 {
		t.node = node
	}
	if err == nil || cause.stranger {
		t.lost = time.Time{}
	}
	c.progress()
	if c.dialer.dials == maxDials-1 {
		c.redial.send()
	}
}

// introduce has memberlist join a linked peer that it does not hold to be alive.
func (c *Cluster) introduce(p *peer, now time.Time) {
	if p.member || c.dialer.introducing || c.state == wire.Leaving || now.Sub(p.introduced) < 2*retry {
		return
	}
	// The end that was dialled leaves it to the other at first.
	if !p.link.dialed && now.Sub(p.link.opened) < retry {
		return
	}
	c.dialer.introducing, p.introduced = true, now
	c.wg.Go(func() {
		if _, err := c.gossip.Join([]string{p.address}); err != nil {
			c.log(slog.LevelDebug, "joining failed", "member", p.name, "error", err)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.dialer.introducing = false
		c.redial.send()
		c.progress()
	})
}

// resolveSeeds keeps the addresses of the join list current.
func (c *Cluster) resolveSeeds() {
	var failures limiter
	for {
		changed := c.opts.Settings.Changed()
		seeds, complete := c.lookUp(c.opts.Settings.Get().Join, &failures)
		c.mu.Lock()
		for _, t := range c.dialer.targets {
			t.seed = false
		}
		for _, address := range seeds {
			t := c.dialer.target(address)
			t.seed = true
			complete = complete && c.reached(t)
		}
		c.dialer.resolved = true
		c.dial(time.Now())
		c.progress()
		c.mu.Unlock()

		pause := retry
		if complete {
			pause = resolveIdle
		}
		select {
		case <-c.serving.Done():
			return
		case <-changed:
		case <-time.After(pause):
		}
	}
}

func (c *Cluster) lookUp(join []string, failures *limiter) (seeds []string, complete bool) {
	ctx, cancel := context.WithTimeout(c.serving, resolveTimeout)
	defer cancel()
	var (
		wg    sync.WaitGroup
		found = make([][]string, len(join))
	)
	for i, name := range join {
		wg.Go(func() {
			addresses, err := c.resolve(ctx, name)
			if err != nil && c.serving.Err() == nil && failures.allow(name, time.Now()) {
				c.log(slog.LevelWarn, "cannot resolve an entry of join; will keep trying", "entry", name, "error", err)
			}
			for _, address := range addresses {
				found[i] = append(found[i], address.String())
			}
		})
	}
	wg.Wait()
	seeds = slices.Concat(found...)
	return seeds[:min(len(seeds), maxSeeds)], !slices.ContainsFunc(found, func(f []string) bool { return f == nil })
}
